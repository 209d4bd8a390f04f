//! Finding a frame for a page that is not resident.

use std::time::{Duration, Instant};

use super::Cache;
use crate::error::{Error, ErrorKind};
use crate::event::Ticket;
use crate::ids::{FrameId, Resident};
use crate::memory::state::{DIRTY, LATCHED, WRITE_FAILED, WRITING};
use crate::memory::{Claim, Standing};
use crate::policy::{Access, Replacer};
use crate::stats::Counter;
use crate::sync::thread;
use crate::writeback::Behind;

/// A search is no snapshot: in a small pool it can meet one moving guard in several frames. So it
/// is repeated until it has looked at about this many.
const FRAMES_TO_CONFIRM_PINNED: usize = 256;
/// A future may never come back for its page, but if futures took each other's at once, none might
/// ever finish. So one lets the executor go round this many times first.
const YIELDS_BEFORE_TAKING_A_REQUESTED_PAGE: u32 = 16;
/// Looking for a clean page is given up when fewer than one in this many might be.
const MOST_FRAMES_PER_CANDIDATE: usize = 1024;
/// Work that dirties pages faster than they can be written would push every clean page out of the
/// pool. So it waits for its own file's batch, unless that takes longer than a healthy one can.
const LONGEST_CATCH_UP: Duration = Duration::from_millis(40);
/// A larger page costs more to copy than a piece of a transfer does.
const LARGEST_MOVED_PAGE_BYTES: usize = 8 << 10;

pub(super) enum Shortage {
    /// Dirty victims must be written first.
    Dirty(Ticket),
    /// Transfers in flight will leave a frame.
    Busy(Ticket),
    /// Other futures have pages that they have yet to come back for.
    Yield,
    Failed(Error),
}

/// What a miss has been through while short of a frame.
#[derive(Default)]
pub(super) struct Patience {
    /// Write-back's count of failed victims at first.
    failures: Option<u64>,
    need: Need,
    outrun_since: Option<Instant>,
    yields: u32,
}

impl Patience {
    pub fn new(is_write: bool) -> Self {
        let need = if is_write { Need::Write } else { Need::Read };
        Self {
            need,
            ..Self::default()
        }
    }
}

/// What a frame is wanted for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Need {
    #[default]
    Read,
    Write,
    LookAhead,
}

/// Why no frame is at hand.
#[derive(PartialEq, Eq)]
pub(super) enum Lack {
    /// The miss's own file is behind, and should catch up before clean pages make way for it.
    Outrun,
    BacklogIsFull,
    NoVictim,
}

enum Search<'a> {
    Found(Claim<'a>),
    Dirty(Resident),
    /// Only victims that have failed to be written are left.
    Failed(Resident),
    Busy,
    Requested,
    /// A frame changed while it was being claimed.
    Again,
    AllPinned {
        guards: usize,
    },
}

impl Cache {
    /// An empty frame, or why there is none. Never blocks. `standing` says who asks.
    pub(super) fn allocate(
        &self,
        access: Access,
        standing: Standing,
        patience: &mut Patience,
    ) -> Result<Claim<'_>, Shortage> {
        if let Ok(claim) = self.try_allocate(access, patience.need) {
            return Ok(claim);
        }
        let mut frames_seen_pinned = 0;
        loop {
            let ticket = self.memory.room().listen();
            let lack = match self.try_allocate(access, patience.need) {
                Ok(claim) => return Ok(claim),
                Err(Lack::Outrun) => {
                    let since = patience.outrun_since.get_or_insert_with(Instant::now);
                    // The model checker has no clock, so there it gives up at once.
                    if since.elapsed() < LONGEST_CATCH_UP && !cfg!(shuttle) {
                        return Err(Shortage::Dirty(ticket));
                    }
                    self.writeback.note_stalled(access.key.file());
                    continue;
                }
                Err(lack) => lack,
            };
            let (frames, failures) = (self.memory.frame_count(), self.writeback.failed_victims());
            let failures = failures - *patience.failures.get_or_insert(failures);
            // Other threads can take failed pages back, and so supply such victims for ever.
            let hopeless = failures > frames as u64;
            if self.writeback.backlog() > 0 && !hopeless {
                let is_impatient = self.writeback.writes_in_background();
                let prefetched = is_impatient
                    .then(|| self.claim_oldest_prefetched())
                    .flatten();
                return prefetched
                    .map(|claim| self.recycle(claim))
                    .ok_or(Shortage::Dirty(ticket));
            } else if lack == Lack::BacklogIsFull && !hopeless {
                continue;
            }
            let spare_requested = standing == Standing::Requested
                && patience.yields < YIELDS_BEFORE_TAKING_A_REQUESTED_PAGE;
            match self.search_all_frames(spare_requested) {
                Search::Found(claim) => return Ok(claim),
                Search::Dirty(page) if !hopeless => self.evict_if_idle(page),
                Search::Failed(page) if failures == 0 => self.evict_if_idle(page),
                Search::Dirty(_) | Search::Failed(_) => {
                    return Err(Shortage::Failed(self.writeback.last_victim_error()));
                }
                Search::Again => {}
                Search::Busy => {
                    patience.yields = 0;
                    return Err(Shortage::Busy(ticket));
                }
                Search::Requested => {
                    patience.yields += 1;
                    return Err(Shortage::Yield);
                }
                Search::AllPinned { guards } if frames_seen_pinned >= FRAMES_TO_CONFIRM_PINNED => {
                    let message = format!("all {frames} frames are pinned, by {guards} guards");
                    let kind = ErrorKind::AllFramesPinned { frames, guards };
                    return Err(Shortage::Failed(Error::new(kind, message)));
                }
                Search::AllPinned { .. } => {
                    frames_seen_pinned += frames;
                    thread::yield_now();
                }
            }
        }
    }

    /// An empty frame, if one is at hand.
    pub(super) fn try_allocate(&self, access: Access, need: Need) -> Result<Claim<'_>, Lack> {
        loop {
            let reused = self.take_reusable(access);
            if let Some(claim) = reused.or_else(|| self.memory.claim_any_free()) {
                return Ok(claim);
            }
            let behind = self.writeback.files_behind();
            if !behind.is_empty() {
                let frames = self.memory.frame_count();
                let candidates = frames.saturating_sub(behind.dirty_pages);
                if !self.writeback.writes_in_background()
                    || candidates * MOST_FRAMES_PER_CANDIDATE < frames
                {
                    return Err(Lack::BacklogIsFull);
                }
                // An engine reads a page before it changes it. Where most are dirty, the few clean
                // ones are those in constant use, such as a tree's inner nodes.
                let adds_to_the_lag =
                    need == Need::Write || (need == Need::Read && 2 * candidates < frames);
                if adds_to_the_lag && behind.is_catching_up(access.key.file()) {
                    return Err(Lack::Outrun);
                }
            }
            let lack = if behind.is_empty() {
                Lack::NoVictim
            } else {
                Lack::BacklogIsFull
            };
            let (claim, in_line) = self.claim_victim(access, &behind).ok_or(lack)?;
            if !claim.state().has(DIRTY | WRITING) {
                return Ok(self.line_up(self.recycle(claim), in_line));
            }
            // It is left to write-back, and the policy is asked again.
            self.set_aside(claim, None);
        }
    }

    fn take_reusable(&self, access: Access) -> Option<Claim<'_>> {
        let reusable = self.memory.reusable();
        // No more than it holds now, because in a tiny pool a busy page can come straight back.
        for entry in std::iter::from_fn(|| reusable.pop()).take(reusable.len()) {
            let Some(state) = (self.memory.state_of(entry.page))
                .filter(|state| state.standing().is_unwanted() && !state.has(DIRTY | WRITING))
            else {
                continue;
            };
            let Some(claim) = self.memory.try_claim(entry.page.frame, state) else {
                self.let_age(&[entry.page]);
                continue;
            };
            // While victims are dirty, each one used is replaced, so that writes stay ahead of misses.
            if entry.was_dirty {
                self.evict_ahead(access, self.writeback.usual_backlog() - 1);
            }
            return Some(self.line_up(self.recycle(claim), entry.in_line));
        }
        None
    }

    /// Sets a victim aside, if there are fewer than `wanted` and no free frame.
    fn evict_ahead(&self, access: Access, wanted: usize) {
        let ahead = self.memory.reusable().len() + self.writeback.backlog();
        if ahead < wanted
            && self.memory.free_count() == 0
            && let Some((claim, in_line)) = self.claim_victim(access, &Behind::default())
        {
            self.set_aside(claim, in_line);
        }
    }

    /// Passes over the dirty pages of files that are `behind`.
    fn claim_victim(
        &self,
        access: Access,
        behind: &Behind,
    ) -> Option<(Claim<'_>, Option<FrameId>)> {
        // A victim is cold by nature. Fetched together, many cost the wait for memory of one.
        self.policy.foresee_victims(access.lane, |frame| {
            let key = self.memory[frame].key();
            self.memory.prefetch_bucket(key);
            self.policy.prefetch(key);
        });
        let mut claim = None;
        let victim = self.policy.evict(access, &mut |frame| {
            let state = self.memory[frame].state();
            let would_wait =
                state.has(DIRTY | WRITING) && behind.includes(self.memory[frame].key().file());
            if state.standing() == Standing::Tracked && !would_wait {
                claim = self.memory.try_claim(frame, state);
            }
            claim.as_ref().map(|claim| claim.page().key)
        })?;
        Some((claim?, victim.in_line))
    }

    /// Lets go of a page that the policy does not track, to be written if need be and then reused.
    fn set_aside(&self, claim: Claim<'_>, in_line: Option<FrameId>) {
        let page = claim.page();
        if claim.release(Some(Standing::Victim)).has(DIRTY | WRITING) {
            self.writeback.queue_victim(page);
        } else {
            self.memory.prefetch_lookups([page.key].into_iter());
            self.memory.offer(page, in_line, false);
        }
        self.memory.room().notify();
    }

    /// The last resort, when the policy and the lists have nothing: any idle page may go, even one
    /// that a stream has yet to reach.
    fn search_all_frames(&self, spare_requested: bool) -> Search<'_> {
        let (mut guards, mut busy, mut requested) = (0, false, false);
        let (mut dirty, mut failed) = (None, None);
        for frame in FrameId::each(0..self.memory.frame_count()) {
            let state = self.memory[frame].state();
            if state.keepers() > 0 || state.standing() == Standing::Retired {
                guards += state.keepers();
            } else if let Some(claim) = self.memory.claim_if_free(frame) {
                return Search::Found(claim);
            } else if state.standing() == Standing::Awaited || state.has(LATCHED | WRITING) {
                busy = true;
            } else if state.standing() == Standing::Requested && spare_requested {
                requested = true;
            } else if state.has(WRITE_FAILED) && state.standing() == Standing::Victim {
                failed = Some(self.memory.page_in(frame));
            } else if state.has(DIRTY) {
                dirty = Some(self.memory.page_in(frame));
            } else if let Some(claim) = self.memory.try_claim(frame, state) {
                self.untrack(&claim);
                return Search::Found(self.recycle(claim));
            } else {
                return Search::Again;
            }
        }
        match (dirty, failed) {
            (Some(page), _) => Search::Dirty(page),
            _ if busy => Search::Busy,
            _ if requested => Search::Requested,
            (_, Some(page)) => Search::Failed(page),
            _ => Search::AllPinned { guards },
        }
    }

    fn evict_if_idle(&self, page: Resident) {
        if let Some(state) = self.memory.state_of(page)
            && let Some(claim) = self.memory.try_claim(page.frame, state)
        {
            self.untrack(&claim);
            self.set_aside(claim, None);
        }
    }

    /// A disk, and above all a virtual one, charges for each separate piece of memory in a transfer.
    /// So a miss gets the frame after the last one, if the page there can move to the empty one.
    fn line_up<'a>(&'a self, empty: Claim<'a>, in_line: Option<FrameId>) -> Claim<'a> {
        let to = empty.page().frame;
        let source = in_line
            .filter(|_| self.memory.page_size() <= LARGEST_MOVED_PAGE_BYTES)
            .and_then(|from| {
                let state = self.memory[from].state();
                let may_move = state.standing() == Standing::Tracked && !state.has(DIRTY | WRITING);
                may_move.then(|| self.memory.try_claim(from, state))?
            });
        let Some(mut source) = source else {
            return empty;
        };
        let from = source.page().frame;
        source
            .move_to(empty, || self.policy.relocate(from, to))
            .err()
            .unwrap_or(source)
    }

    /// Empties a clean frame that the policy does not track.
    fn recycle<'a>(&self, mut claim: Claim<'a>) -> Claim<'a> {
        self.counters.add(Counter::Evictions, 1);
        self.empty(&mut claim);
        claim
    }

    pub(super) fn untrack(&self, claim: &Claim<'_>) {
        if claim.state().standing() == Standing::Tracked {
            self.policy.remove(claim.page().frame);
        }
    }

    pub(super) fn empty(&self, claim: &mut Claim<'_>) {
        if claim.state().standing() == Standing::Prefetched {
            self.counters.add(Counter::WastedPrefetches, 1);
        }
        claim.empty();
    }
}
