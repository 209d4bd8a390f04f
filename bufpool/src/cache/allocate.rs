//! Finding a frame for a page that is not resident.

use crate::cache::wait::Shared;
use crate::error::{Error, ErrorKind};
use crate::event::Ticket;
use crate::ids::{FrameId, Resident};
use crate::lane::Lane;
use crate::memory::frames::{Standing, State};
use crate::memory::state::{DIRTY, INTERNAL, LATCHED, WRITING};
use crate::policy::{Access, Hint, Replacer, Victim};
use crate::stats::Counter;
use crate::sync::thread;

/// Victims chosen ahead: enough for a large request, and too few for the policy to miss them.
const MOST_CHOSEN_VICTIMS: usize = 64;
const FRAMES_PER_CHOSEN_VICTIM: usize = 512;
/// A search is no snapshot: in a small pool it can meet one moving guard in several frames. So it
/// is repeated until it has looked at about this many.
const FRAMES_TO_CONFIRM_PINNED: usize = 256;

/// A future may never come back for its page, but if futures took each other's at once, none might
/// ever finish. So one lets the executor go round this many times first.
const YIELDS_BEFORE_TAKING_A_PROMISE: u32 = 16;

pub(crate) enum Shortage {
    /// Dirty victims must be written first.
    Wash(Ticket),
    /// Transfers in flight will leave a frame.
    Busy(Ticket),
    /// Other futures have pages that they have yet to come back for.
    Yield,
    Failed(Error),
}

/// What a miss has been through while short of a frame.
#[derive(Default)]
pub(crate) struct Patience {
    /// The laundry's count of failures at first.
    failures: Option<u64>,
    yields: u32,
}

/// Why no frame is at hand.
#[derive(PartialEq, Eq)]
pub(crate) enum Lack {
    LaundrySpace,
    Victim,
}

enum Search {
    Found(FrameId),
    Dirty(Resident),
    /// Only pages that have failed to be written are left.
    Stranded(Resident),
    Busy,
    Promised,
    /// A frame changed while it was being claimed.
    Again,
    AllPinned {
        guards: usize,
    },
}

impl Shared {
    /// A claimed, empty frame, or why there is none. Never blocks. `standing` says who asks.
    pub(crate) fn allocate(
        &self,
        access: Access,
        standing: Standing,
        patience: &mut Patience,
    ) -> Result<FrameId, Shortage> {
        if let Ok(frame) = self.try_allocate(access) {
            return Ok(frame);
        }
        let mut frames_seen_pinned = 0;
        loop {
            let ticket = self.room.listen();
            let lack = match self.try_allocate(access) {
                Ok(frame) => return Ok(frame),
                Err(lack) => lack,
            };
            let failures = self.laundry.failures();
            let failures = failures - *patience.failures.get_or_insert(failures);
            // Other threads can take failed pages back, and so supply such victims for ever.
            let hopeless = failures > self.frame_count() as u64;
            if self.laundry.has_dirty_pages() && !hopeless {
                return Err(Shortage::Wash(ticket));
            } else if lack == Lack::LaundrySpace && !hopeless {
                continue;
            }
            let failure = |is_final: bool| self.laundry.last_error().filter(|_| is_final);
            let keep_promises =
                standing == Standing::Promised && patience.yields < YIELDS_BEFORE_TAKING_A_PROMISE;
            match self.search_all_frames(keep_promises) {
                Search::Found(frame) => return Ok(frame),
                Search::Dirty(page) => match failure(hopeless) {
                    Some(error) => return Err(Shortage::Failed(error)),
                    None => self.doom_if_idle(page),
                },
                Search::Stranded(page) => match failure(failures > 0) {
                    Some(error) => return Err(Shortage::Failed(error)),
                    None => self.doom_if_idle(page),
                },
                Search::Again => {}
                Search::Busy => {
                    patience.yields = 0;
                    return Err(Shortage::Busy(ticket));
                }
                Search::Promised => {
                    patience.yields += 1;
                    return Err(Shortage::Yield);
                }
                Search::AllPinned { guards } => {
                    let frames = self.frame_count();
                    if frames_seen_pinned >= FRAMES_TO_CONFIRM_PINNED {
                        let message = format!("all {frames} frames are pinned, by {guards} guards");
                        let kind = ErrorKind::AllFramesPinned { frames, guards };
                        return Err(Shortage::Failed(Error::new(kind, message)));
                    }
                    frames_seen_pinned += frames;
                    thread::yield_now();
                }
            }
        }
    }

    /// A claimed, empty frame, if one is at hand.
    pub(crate) fn try_allocate(&self, access: Access) -> Result<FrameId, Lack> {
        let expired = self.take_unwanted(&self.spares.expired);
        if let Some(home) = self
            .homes
            .of(access.key)
            .filter(|&home| self.claim_if_free(home))
        {
            if let Some(frame) = expired {
                self.free_frame(frame);
            }
            return Ok(home);
        }
        let spare = expired
            .or_else(|| self.take_free_frame())
            .or_else(|| self.take_chosen());
        spare.map_or_else(|| self.take_victim(access), Ok)
    }

    /// The policy chooses with no regard to dirtiness. A dirty victim goes to the laundry, and a
    /// frame that has come back from there is used in its place.
    fn take_victim(&self, access: Access) -> Result<FrameId, Lack> {
        let take_washed = || self.take_unwanted(&self.laundry.washed);
        loop {
            if self.laundry.is_full(self.frame_count()) || self.laundry.is_idle(access.lane) {
                if let Some(frame) = take_washed() {
                    return Ok(frame);
                }
                if self.laundry.is_full(self.frame_count()) {
                    return Err(Lack::LaundrySpace);
                }
            }
            let Some(Victim { frame, in_line }) = self.claim_victim(access) else {
                return take_washed().ok_or(Lack::Victim);
            };
            if !self.frames[frame].state().has(DIRTY | WRITING) {
                self.laundry.note_clean_victim(access.lane);
                return Ok(self.line_up(self.recycle(frame), in_line));
            }
            self.send_to_laundry(frame);
            if let Some(frame) = take_washed() {
                return Ok(frame);
            }
        }
    }

    fn claim_victim(&self, access: Access) -> Option<Victim> {
        // A victim is cold by nature. Fetched together, many cost the wait for memory of one.
        self.policy.foresee_victims(access.lane, |frame| {
            let key = self.frames[frame].key();
            self.table.prefetch_bucket(key);
            self.policy.prefetch(key);
        });
        self.policy.evict(access, &mut |id| {
            let (frame, state) = (&self.frames[id], self.frames[id].state());
            (state.standing() == Standing::Tracked && frame.try_claim(state)).then(|| frame.key())
        })
    }

    /// Chooses a later miss's victim, for a thread with nothing to do but wait. The page stays until
    /// its frame is needed, and a use takes it back. Returns whether to call again.
    pub(crate) fn choose_victim_ahead(&self, awaited: FrameId) -> bool {
        let access = Access {
            key: self.frames[awaited].key(),
            hint: Hint::Normal,
            lane: Lane::current(),
        };
        let wanted = (self.frame_count() / FRAMES_PER_CHOSEN_VICTIM).min(MOST_CHOSEN_VICTIMS);
        // With dirty victims about, the laundry is what keeps frames ready.
        if self.spares.chosen.len() >= wanted
            || self.free.len() > 0
            || !self.laundry.is_idle(access.lane)
        {
            return false;
        }
        let Some(Victim { frame, in_line }) = self.claim_victim(access) else {
            return false;
        };
        if self.frames[frame].state().has(DIRTY | WRITING) {
            self.send_to_laundry(frame);
            return false;
        }
        let page = self.doom(frame);
        self.table.prefetch(&self.frames, [page.key].into_iter());
        self.spares.chosen.push((page, in_line));
        self.room.notify();
        true
    }

    fn take_chosen(&self) -> Option<FrameId> {
        (self.spares.chosen.pop_each())
            .find_map(|(page, in_line)| Some(self.line_up(self.take_if_unwanted(page)?, in_line)))
    }

    fn take_unwanted(&self, queue: &crate::cache::FrameQueue) -> Option<FrameId> {
        queue
            .pop_each()
            .find_map(|page| self.take_if_unwanted(page))
    }

    fn take_if_unwanted(&self, page: Resident) -> Option<FrameId> {
        let frame = &self.frames[page.frame];
        let state = frame
            .state_if_holding(page.key)
            .filter(|state| state.standing().is_unwanted())?;
        let dirty = state.has(DIRTY | WRITING);
        if (dirty && self.laundry.is_full(self.frame_count())) || !frame.try_claim(state) {
            self.put_on_probation(&[page]);
        } else if dirty {
            self.send_to_laundry(page.frame);
        } else {
            return Some(self.recycle(page.frame));
        }
        None
    }

    /// The last resort, when the policy and the lists have nothing: any idle page may go, even one
    /// that a stream has yet to reach.
    fn search_all_frames(&self, keep_promises: bool) -> Search {
        let (mut guards, mut busy, mut promised) = (0, false, false);
        let (mut dirty, mut stranded) = (None, None);
        for id in (0..self.frame_count() as u32).map(FrameId) {
            let (frame, state) = (&self.frames[id], self.frames[id].state());
            if state.guards() > 0 {
                guards += state.guards();
            } else if state.standing() == Standing::Retired {
                continue;
            } else if self.claim_if_free(id) {
                return Search::Found(id);
            } else if state.standing() == Standing::Awaited || state.has(LATCHED | WRITING) {
                busy = true;
            } else if state.standing() == Standing::Promised && keep_promises {
                promised = true;
            } else if state.has(DIRTY) {
                let found = if state.standing() == Standing::Stranded {
                    &mut stranded
                } else {
                    &mut dirty
                };
                *found = Some(Resident {
                    key: frame.key(),
                    frame: id,
                });
            } else if frame.try_claim(state) {
                self.forget_page(id);
                self.counters.add(Counter::Evictions, 1);
                return Search::Found(id);
            } else {
                return Search::Again;
            }
        }
        match (dirty, stranded) {
            (Some(page), _) => Search::Dirty(page),
            _ if busy => Search::Busy,
            _ if promised => Search::Promised,
            (_, Some(page)) => Search::Stranded(page),
            _ => Search::AllPinned { guards },
        }
    }

    fn doom_if_idle(&self, page: Resident) {
        let frame = &self.frames[page.frame];
        if let Some(state) = frame.state_if_holding(page.key)
            && frame.try_claim(state)
        {
            if state.standing() == Standing::Tracked {
                self.policy.remove(page.frame);
            }
            self.send_to_laundry(page.frame);
        }
    }

    /// Empties a claimed, clean frame that the policy does not track.
    fn recycle(&self, frame: FrameId) -> FrameId {
        self.counters.add(Counter::Evictions, 1);
        self.empty(frame);
        frame
    }

    /// Empties a claimed frame, tracked or not. It stays claimed.
    pub fn forget_page(&self, frame: FrameId) {
        if self.frames[frame].state().standing() == Standing::Tracked {
            self.policy.remove(frame);
        }
        self.empty(frame);
    }

    fn empty(&self, frame: FrameId) {
        if self.frames[frame].state().standing() == Standing::Guessed {
            self.counters.add(Counter::WastedPrefetches, 1);
        }
        self.table.remove(&self.frames, frame);
        self.frames
            .release(frame, |state| state.emptied(Standing::Claimed));
    }

    /// Lets go of a claimed frame that the policy does not track. Its page stays until it is reused.
    pub fn doom(&self, frame: FrameId) -> Resident {
        let key = self.frames[frame].key();
        self.frames.release(frame, |state| {
            state.unlatched().with_standing(Standing::Doomed)
        });
        Resident { key, frame }
    }

    /// Lets go of a claimed frame that keeps its page.
    pub fn unclaim(&self, frame: FrameId) {
        debug_assert!(self.frames[frame].state().has(INTERNAL));
        self.frames.release(frame, State::unlatched);
        self.room.notify();
    }
}
