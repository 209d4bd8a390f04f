//! Frames in no order, to draw from at random.

use super::PerFrame;
use crate::ids::FrameId;
use crate::policy::Claim;

pub(in crate::policy) struct Bag {
    frames: Vec<FrameId>,
    positions: PerFrame<usize>,
    rng: fastrand::Rng,
}

impl Bag {
    pub fn new(seed: u64) -> Self {
        Self {
            frames: Vec::new(),
            positions: PerFrame::default(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn insert(&mut self, frame: FrameId) {
        self.positions.set(frame, self.frames.len());
        self.frames.push(frame);
    }

    pub fn remove(&mut self, frame: FrameId) {
        let position = self.positions.get(frame);
        self.frames.swap_remove(position);
        if let Some(&moved) = self.frames.get(position) {
            self.positions.set(moved, position);
        }
    }

    /// Any frame, which stays in the bag.
    pub fn draw(&mut self) -> Option<FrameId> {
        self.frames
            .get(self.rng.usize(..self.frames.len().max(1)))
            .copied()
    }

    /// Takes out `first`, or if `claim` refuses that, the next frame that it accepts.
    pub fn claim_from(&mut self, first: FrameId, claim: Claim<'_>) -> Option<FrameId> {
        let (before, after) = self.frames.split_at(self.positions.get(first));
        let victim = *after
            .iter()
            .chain(before)
            .find(|&&frame| claim(frame).is_some())?;
        self.remove(victim);
        Some(victim)
    }
}
