//! Evicts any page.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::Bag;

pub(super) struct Random(Bag);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Bag::new(seed))
    }
}

impl Serial for Random {
    fn hit(&mut self, _: FrameId, _: PageKey) {}

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.0.insert(frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let first = self.0.draw()?;
        self.0.claim_from(first, claim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.0.remove(frame);
    }
}
