//! Evicts any page.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::PerFrame;

pub(super) struct Random {
    tracked: Vec<FrameId>,
    positions: PerFrame<usize>,
    rng: fastrand::Rng,
}

impl Random {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            tracked: Vec::new(),
            positions: PerFrame::default(),
            rng,
        }
    }
}

impl Serial for Random {
    fn hit(&mut self, _: FrameId, _: PageKey) {}

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.positions.set(frame, self.tracked.len());
        self.tracked.push(frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let (before, after) = self
            .tracked
            .split_at(self.rng.usize(..self.tracked.len().max(1)));
        let victim = after
            .iter()
            .chain(before)
            .copied()
            .find(|&frame| claim(frame).is_some())?;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        let position = self.positions.get(frame);
        self.tracked.swap_remove(position);
        if let Some(&moved) = self.tracked.get(position) {
            self.positions.set(moved, position);
        }
    }
}
