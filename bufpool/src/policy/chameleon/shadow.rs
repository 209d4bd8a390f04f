//! A small copy of the pool, with no pages, that runs one arm.

use std::collections::VecDeque;

use super::arms::Arm;
use super::record::Record;
use super::tuning::{Ranking, Tuning};
use super::victim::VictimSearch;

/// Fewer than the pool looks at: every shadow pays this, and it need only rank the arms.
const SHADOW_SAMPLES: usize = 8;
const SHADOW_SHORTLIST: usize = 2;

/// Holds slots of the directory.
pub(super) struct Shadow {
    pub arm: Arm,
    pub tuning: Tuning,
    window: VecDeque<u32>,
    main: Vec<u32>,
    search: VictimSearch<SHADOW_SHORTLIST>,
}

impl Shadow {
    pub fn new(arm: Arm, frames: usize, seed: u64) -> Self {
        let (window, main) = (VecDeque::new(), Vec::with_capacity(frames));
        Self {
            arm,
            tuning: arm.tuning,
            window,
            main,
            search: VictimSearch::new(SHADOW_SAMPLES, seed),
        }
    }

    /// Takes in a slot that missed, and gives the one evicted for it.
    #[inline]
    pub fn admit(
        &mut self,
        slot: usize,
        frames: usize,
        ranking: Ranking<'_>,
        record: impl Fn(usize) -> Record,
    ) -> Option<usize> {
        let target = self.tuning.window_frames(frames);
        let full = self.window.len() + self.main.len() >= frames;
        let evicted = if full {
            self.evict(target, ranking, record)
        } else {
            None
        };
        self.window.push_back(slot as u32);
        if self.window.len() > target {
            self.main.extend(self.window.pop_front());
        }
        evicted.map(|slot| slot as usize)
    }

    #[inline]
    fn evict(
        &mut self,
        target: usize,
        ranking: Ranking<'_>,
        record: impl Fn(usize) -> Record,
    ) -> Option<u32> {
        let held = |index: usize| Some(record(self.main[index] as usize));
        let Some((victim, worth)) = self.search.run(self.main.len(), ranking, held) else {
            return self.window.pop_front();
        };
        if self.window.len() < target {
            self.search.pass_over();
            return Some(self.main.swap_remove(victim));
        }
        let candidate = self.window.pop_front()?;
        if ranking.admits(
            record(candidate as usize),
            record(self.main[victim] as usize),
            worth,
        ) {
            self.search.pass_over();
            Some(std::mem::replace(&mut self.main[victim], candidate))
        } else {
            Some(candidate)
        }
    }
}
