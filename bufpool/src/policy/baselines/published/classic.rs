//! Chameleon 1.2 by its published rules, but never holding more pages than it has frames.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{History, KeyMap, Lists, PerFrame};
use crate::policy::signals::{Interval, Outcome, Signals, WARM_UP, WARM_UP_INTERVALS};
use crate::policy::{Mode, PolicyStats};

const WINDOW: usize = 0;
const MAIN: usize = 1;
const MAX_COUNT: u8 = 15;
const GHOSTS_PER_FRAME: usize = 2;
/// A ghost keeps its whole count for this many accesses for each frame.
const FRESH_GHOST_PER_FRAME: u64 = 5;
const DECAY_PERIOD_PER_FRAME: u64 = 10;

/// A count as it stood after some number of halvings, so that a halving visits no page.
#[derive(Clone, Copy, Default)]
struct Count {
    value: u8,
    halvings: u64,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    count: Count,
    evicted_at: u64,
}

pub(super) struct Classic {
    lists: Lists<2>,
    counts: PerFrame<Count>,
    ghosts: History<Ghost>,
    interval: Interval,
    uses_in_interval: KeyMap<u32>,
    signals: Signals,
    mode: Mode,
    window_share: f32,
    halvings: u64,
    accesses: u64,
    last_decay_point: u64,
    /// The end of the last interval, or a decay point if that is later.
    last_check: u64,
    /// Evictions still waiting for their insertions.
    vacancies: usize,
    frames: usize,
}

impl Classic {
    pub fn new(frames: usize) -> Self {
        Self {
            lists: Lists::default(),
            counts: PerFrame::default(),
            ghosts: History::default(),
            interval: Interval::default(),
            uses_in_interval: KeyMap::default(),
            signals: Signals::default(),
            mode: Mode::Scan,
            window_share: 0.01,
            halvings: 0,
            accesses: 0,
            last_decay_point: 0,
            last_check: 0,
            vacancies: 0,
            frames,
        }
    }

    fn window_frames(&self) -> usize {
        ((self.frames as f32 * self.window_share) as usize).max(1)
    }

    fn main_has_room(&self) -> bool {
        self.lists.len(MAIN) + self.window_frames() < self.frames
    }

    fn current(&self, count: Count) -> u8 {
        count.value >> (self.halvings - count.halvings).min(7)
    }

    fn note(&mut self, frame: FrameId, key: PageKey, outcome: Outcome, count: u8) {
        self.accesses += 1;
        self.counts.set(
            frame,
            Count {
                value: count.min(MAX_COUNT),
                halvings: self.halvings,
            },
        );
        let uses = self.uses_in_interval.entry(key.0).or_default();
        *uses = uses.saturating_add(1);
        self.interval.note(outcome, *uses);
    }

    /// The published code does this on misses only.
    fn do_periodic_work(&mut self) {
        self.detect_mode();
        if self.accesses - self.last_decay_point >= DECAY_PERIOD_PER_FRAME * self.frames as u64 {
            (self.last_decay_point, self.last_check) = (self.accesses, self.accesses);
            self.halvings += u64::from(!self.signals.skips_decay());
        }
    }

    fn detect_mode(&mut self) {
        if self.accesses - self.last_check < Interval::accesses_for(self.frames) as u64 {
            return;
        }
        self.last_check = self.accesses;
        let Some(signals) = self.interval.finish(self.frames) else {
            return;
        };
        self.signals = signals;
        self.uses_in_interval.clear();
        let warm_up = (WARM_UP_INTERVALS * Interval::accesses_for(self.frames)) as u64;
        (self.mode, self.window_share) = if self.accesses - self.last_decay_point <= warm_up {
            WARM_UP
        } else if signals.ghost_utility > 0.2 && signals.hit_rate < 0.05 {
            (Mode::Recency, 1.0 / 3.0)
        } else {
            signals.mode()
        };
    }

    fn admits(&self, candidate: FrameId, victim: FrameId) -> bool {
        let [ours, theirs] = [candidate, victim].map(|frame| self.current(self.counts.get(frame)));
        if self.signals.ghost_utility > 0.15 && !self.signals.is_flat() && ours <= 1 {
            return theirs <= 2;
        }
        self.mode == Mode::Recency
            || ours > theirs
            || ours == theirs && ours > 1 && !self.signals.is_loop()
    }

    fn move_oldest_to_main(&mut self, list: usize) {
        if let Some(frame) = self.lists.oldest(list) {
            self.lists.push(MAIN, frame);
        }
    }
}

impl Serial for Classic {
    fn hit(&mut self, frame: FrameId, key: PageKey) {
        self.note(
            frame,
            key,
            Outcome::Hit,
            self.current(self.counts.get(frame)) + 1,
        );
        self.lists
            .push(self.lists.list_of(frame).unwrap_or(MAIN), frame);
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        if let Some(Ghost { count, evicted_at }) = self.ghosts.take(key) {
            let fresh = self.accesses - evicted_at < FRESH_GHOST_PER_FRAME * self.frames as u64;
            let bonus = if fresh {
                count.value
            } else {
                (count.value / 2).max(1)
            };
            self.note(frame, key, Outcome::Ghost, self.current(count) + 1 + bonus);
        } else {
            self.note(frame, key, Outcome::New, 1);
        }
        self.lists.push(WINDOW, frame);
        let window_is_over = self.lists.len(WINDOW) > self.window_frames();
        if self.vacancies == 0 && window_is_over && self.main_has_room() {
            self.move_oldest_to_main(WINDOW);
        }
        self.vacancies = self.vacancies.saturating_sub(1);
        self.do_periodic_work();
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        // A window that is too large shrinks by moving one page to main and evicting the next.
        let main_has_room = self.main_has_room();
        if main_has_room {
            self.move_oldest_to_main(WINDOW);
        }
        let main_is_over = self.lists.len(MAIN) + self.window_frames() > self.frames;
        let duel = self
            .lists
            .oldest(WINDOW)
            .zip(self.lists.oldest(MAIN))
            .filter(|_| !main_is_over && !main_has_room);
        let admitted = duel.is_some_and(|(candidate, victim)| self.admits(candidate, victim));
        let first = if main_is_over || admitted {
            MAIN
        } else {
            WINDOW
        };
        let (list, victim, key) = self.lists.claim_preferring(first, claim)?;
        if duel.is_some() && list == first {
            self.move_oldest_to_main(if admitted { WINDOW } else { MAIN });
        }
        let count = Count {
            value: self.current(self.counts.get(victim)),
            halvings: self.halvings,
        };
        let ghost = Ghost {
            count,
            evicted_at: self.accesses,
        };
        self.ghosts.push(key, ghost, self.frames * GHOSTS_PER_FRAME);
        self.vacancies = (self.vacancies + 1).min(self.frames);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.lists.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
    }

    fn stats(&self) -> PolicyStats {
        self.signals.stats(self.mode, self.window_share)
    }
}
