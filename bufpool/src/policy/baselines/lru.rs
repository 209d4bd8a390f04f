//! Evicts the page that was used least recently.

use super::Serial;
use super::structures::Lists;
use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;

#[derive(Default)]
pub(super) struct Lru(Lists<1>);

impl Serial for Lru {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.0.push(0, frame);
    }

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.0.push(0, frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        self.0.claim_oldest(0, claim).map(|(frame, _)| frame)
    }

    fn remove(&mut self, frame: FrameId) {
        self.0.remove(frame);
    }
}
