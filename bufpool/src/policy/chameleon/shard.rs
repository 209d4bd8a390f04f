//! A window and a main area over some of the frames: the part of the policy that a miss locks.

use std::collections::VecDeque;

use super::clock::{STEPS_PER_MISS, TICKS_PER_TURNOVER};
use super::line::Line;
use super::record::{Place, Record, Records};
use super::share::Share;
use super::tuning::{Ranking, Tuning};
use super::victim::VictimSearch;
use crate::ids::{FrameId, PageKey};
use crate::policy::{Claim, Victim};

/// Frames drawn for each victim. Half as many again save one miss in a thousand.
const POOL_SAMPLES: usize = 16;
/// Runners-up that are kept for later searches.
const POOL_SHORTLIST: usize = 4;
/// A duel's draws on average, since most only try to improve on the last victim.
const USUAL_DRAWS: usize = 2;
/// Pinned victims to pass over before settling for any frame.
const VICTIM_ATTEMPTS: usize = 4;
/// Refused candidates to pass over before main's victim goes whatever its worth. A whole window of
/// dirty pages may be refused while write-back is behind.
const CANDIDATE_ATTEMPTS: usize = 8;
/// The reserve gives back half of what it did not need in this many turnovers.
const RESERVE_TURNOVERS: usize = 4;
/// A thread that has slept through a read finds the tuner's code and tables out of its core's cache,
/// so the tuner runs once for this many sampled misses. That is too seldom to show in a p99.
const MOST_SAMPLES_PER_TUNING: usize = 32;
/// In a small pool it runs more often, so that its choices are not late.
const FRAMES_PER_UNTUNED_SAMPLE: usize = 64;

/// A page that was evicted.
pub(super) struct Evicted {
    pub victim: Victim,
    pub key: PageKey,
    pub record: Record,
}

pub(super) struct Shard {
    share: Share,
    pool_frames: usize,
    frames: usize,
    /// Oldest first. A frame is in at most one of the two queues, and at most once.
    window: VecDeque<FrameId>,
    /// Pages hinted as read once. They go before any other.
    read_once: VecDeque<FrameId>,
    /// The main area has no order: it is the frames whose records say so.
    main_len: usize,
    /// The least size of the window. Frames that are evicted and not yet inserted come out of the
    /// window, so it must cover them, or main would shrink and then refill with no duel.
    reserve: usize,
    /// The shortest that the window has been since the reserve was last reviewed.
    slack: usize,
    misses_since_review: usize,
    untimed_steps: usize,
    untuned_samples: usize,
    search: VictimSearch<POOL_SHORTLIST>,
    /// The page of main that stood in the last duel, and its worth then.
    pub last_victim: (Record, f32),
    sweep_slot: usize,
    pub line: Line,
    pub scan_pages_turned_away: u64,
}

impl Shard {
    pub fn new(share: Share, pool_frames: usize, seed: u64) -> Self {
        let mut shard = Self {
            share,
            pool_frames,
            frames: 0,
            window: VecDeque::new(),
            read_once: VecDeque::new(),
            main_len: 0,
            reserve: 0,
            slack: usize::MAX,
            misses_since_review: 0,
            untimed_steps: 0,
            untuned_samples: 0,
            search: VictimSearch::new(POOL_SAMPLES, seed.wrapping_add(share.index as u64)),
            last_victim: Default::default(),
            sweep_slot: 0,
            line: Line::new(share),
            scan_pages_turned_away: 0,
        };
        shard.resize(pool_frames);
        shard
    }

    pub fn resize(&mut self, pool_frames: usize) {
        self.pool_frames = pool_frames;
        self.frames = self.share.len(pool_frames);
        self.reserve = self.reserve.min(self.frames / 2);
    }

    #[inline]
    fn window_target(&self, tuning: Tuning) -> usize {
        tuning.window_frames(self.frames).max(self.reserve)
    }

    /// Counts a sampled miss, and tells whether the tuner is due to run.
    #[inline]
    pub fn count_sample(&mut self) -> bool {
        let batch = MOST_SAMPLES_PER_TUNING.min(self.pool_frames / FRAMES_PER_UNTUNED_SAMPLE);
        let is_due = self.untuned_samples + 1 >= batch;
        self.untuned_samples = if is_due { 0 } else { self.untuned_samples + 1 };
        is_due
    }

    /// Counts a miss that is `scan_pages` into a scan. Now and then gives a batch of steps for the
    /// clock, with the pool's size. The batches of all shards together are under half a tick.
    #[inline]
    pub fn count_miss(&mut self, scan_pages: u32) -> Option<(usize, usize)> {
        self.misses_since_review += 1;
        if self.misses_since_review >= RESERVE_TURNOVERS * self.frames {
            self.reserve = self.reserve.saturating_sub(self.slack / 2);
            (self.misses_since_review, self.slack) = (0, usize::MAX);
        }
        // A scan longer than the pool says little about how far the other pages have cooled.
        let is_flood = scan_pages as usize > self.pool_frames;
        self.untimed_steps += if is_flood { 1 } else { STEPS_PER_MISS };
        (self.untimed_steps >= self.frames * STEPS_PER_MISS / (2 * TICKS_PER_TURNOVER as usize))
            .then(|| (std::mem::take(&mut self.untimed_steps), self.pool_frames))
    }

    /// A record with no uses is of a page hinted as read once.
    #[inline]
    pub fn insert(&mut self, records: &Records, frame: FrameId, record: Record, tuning: Tuning) {
        if records.get(frame).place() != Place::Removed {
            let queue = if record.count() == 0 {
                &mut self.read_once
            } else {
                &mut self.window
            };
            queue.push_back(frame);
        }
        records.set(frame, record.at(Place::Window));
        // One step keeps pace while the pool fills; the second shrinks a window that is too large.
        let target = self.window_target(tuning);
        for _ in 0..2 {
            if self.window.len() > target
                && self.main_len + target < self.frames
                && let Some(oldest) = oldest(&mut self.window, records)
            {
                self.promote(records, oldest);
            }
        }
    }

    /// Has the processor fetch the records that the next duels will compare, and visits their
    /// candidates, most of which will lose.
    pub fn foresee(&self, records: &Records, duels: usize, mut visit: impl FnMut(FrameId)) {
        let draws = self.search.next_draws(self.frames);
        for slot in draws.take(self.main_len.min(duels * USUAL_DRAWS)) {
            records.prefetch(self.share.frame_at(slot));
        }
        for &frame in self.read_once.iter().chain(&self.window).take(duels) {
            records.prefetch(frame);
            visit(frame);
        }
    }

    pub fn remove(&mut self, records: &Records, frame: FrameId) {
        match records.get(frame).place() {
            Place::Window => records.move_to(frame, Place::Removed),
            Place::Main => {
                self.main_len -= 1;
                records.set(frame, Record::default());
            }
            Place::Untracked | Place::Removed => {}
        }
    }

    #[inline]
    fn promote(&mut self, records: &Records, oldest: FrameId) {
        self.window.pop_front();
        records.move_to(oldest, Place::Main);
        self.main_len += 1;
    }

    #[inline]
    pub fn evict(
        &mut self,
        records: &Records,
        ranking: Ranking<'_>,
        claim: Claim<'_>,
    ) -> Option<Evicted> {
        let (frame, key) = (self.claim_read_once(records, claim))
            .or_else(|| self.duel(records, ranking, claim))
            .or_else(|| self.claim_any_of_main(records, ranking, claim))?;
        self.slack = self.slack.min(self.window.len());
        let record = records.get(frame);
        records.set(frame, Record::default());
        self.main_len -= usize::from(record.place() == Place::Main);
        self.scan_pages_turned_away +=
            u64::from(record.place() == Place::Window && record.is_scanned());
        let in_line = self.line.advance(frame, record, records);
        Some(Evicted {
            victim: Victim { frame, in_line },
            key,
            record,
        })
    }

    #[inline]
    fn claim_read_once(
        &mut self,
        records: &Records,
        claim: Claim<'_>,
    ) -> Option<(FrameId, PageKey)> {
        for _ in 0..self.read_once.len() {
            let frame = oldest(&mut self.read_once, records)?;
            self.read_once.pop_front();
            if records.get(frame).count() > 0 {
                self.window.push_back(frame);
            } else if let Some(key) = claim(frame) {
                return Some((frame, key));
            } else {
                self.read_once.push_back(frame);
            }
        }
        None
    }

    /// Claims the loser between the window's oldest page and main's victim. `None` means that every
    /// page in the window was refused.
    #[inline]
    fn duel(
        &mut self,
        records: &Records,
        ranking: Ranking<'_>,
        claim: Claim<'_>,
    ) -> Option<(FrameId, PageKey)> {
        let main_is_over = self.main_len + self.window_target(ranking.tuning) > self.frames;
        for refused in 0..self.window.len() {
            let candidate = oldest(&mut self.window, records)?;
            let must_go = main_is_over || refused == CANDIDATE_ATTEMPTS;
            let loses =
                |victim, worth| must_go || ranking.admits(records.get(candidate), victim, worth);
            if refused <= CANDIDATE_ATTEMPTS
                && let Some(victim) = self.claim_victim(records, ranking, claim, loses)
            {
                if !main_is_over {
                    self.promote(records, candidate);
                }
                return Some(victim);
            }
            self.window.pop_front();
            if let Some(key) = claim(candidate) {
                return Some((candidate, key));
            }
            self.window.push_back(candidate);
        }
        None
    }

    /// Claims a page of low worth from main, if `loses` says that it should go.
    #[inline]
    fn claim_victim(
        &mut self,
        records: &Records,
        ranking: Ranking<'_>,
        claim: Claim<'_>,
        loses: impl Fn(Record, f32) -> bool,
    ) -> Option<(FrameId, PageKey)> {
        let share = self.share;
        let frame_at = |slot| share.frame_at(slot);
        let in_main =
            |slot| Some(records.get(frame_at(slot))).filter(|record| record.place() == Place::Main);
        for _ in 0..VICTIM_ATTEMPTS {
            let (slot, worth) = self.search.run(self.frames, ranking, in_main)?;
            self.last_victim = (records.get(frame_at(slot)), worth);
            if !loses(self.last_victim.0, worth) {
                return None;
            }
            self.search.pass_over();
            if let Some(key) = claim(frame_at(slot)) {
                return Some((frame_at(slot), key));
            }
        }
        None
    }

    /// The window had nothing to give, so it takes a frame from main and keeps it.
    #[cold]
    fn claim_any_of_main(
        &mut self,
        records: &Records,
        ranking: Ranking<'_>,
        claim: Claim<'_>,
    ) -> Option<(FrameId, PageKey)> {
        if self.main_len == 0 {
            return None;
        }
        let victim = self
            .claim_victim(records, ranking, claim, |_, _| true)
            .or_else(|| {
                (0..self.frames).find_map(|_| {
                    self.sweep_slot = (self.sweep_slot + 1) % self.frames;
                    let frame = self.share.frame_at(self.sweep_slot);
                    (records.get(frame).place() == Place::Main)
                        .then(|| claim(frame))?
                        .map(|key| (frame, key))
                })
            })?;
        self.reserve = self.reserve.max(self.frames + 1 - self.main_len);
        Some(victim)
    }
}

/// The front of a queue, once the entries of removed frames are dropped.
#[inline]
fn oldest(queue: &mut VecDeque<FrameId>, records: &Records) -> Option<FrameId> {
    loop {
        let frame = *queue.front()?;
        if records.get(frame).place() == Place::Window {
            return Some(frame);
        }
        records.set(frame, Record::default());
        queue.pop_front();
    }
}
