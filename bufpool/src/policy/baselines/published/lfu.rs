//! LFU: evicts the page with the fewest uses since it was read, and of those the least recent.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::PerFrame;
use std::collections::BTreeMap;

/// Uses, and then the time of the last.
type Rank = (u64, u64);

#[derive(Default)]
pub(super) struct Lfu {
    order: BTreeMap<Rank, FrameId>,
    ranks: PerFrame<Rank>,
    now: u64,
}

impl Lfu {
    fn place(&mut self, frame: FrameId, uses: u64) {
        self.now += 1;
        self.ranks.set(frame, (uses, self.now));
        self.order.insert((uses, self.now), frame);
    }
}

impl Serial for Lfu {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.remove(frame);
        self.place(frame, self.ranks.get(frame).0 + 1);
    }

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.place(frame, 1);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let victim = self
            .order
            .values()
            .copied()
            .find(|&frame| claim(frame).is_some())?;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.order.remove(&self.ranks.get(frame));
    }
}
