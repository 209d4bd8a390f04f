//! SIEVE (Zhang and others): a hand moves from old to new, and evicts the first unused page.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{Lists, PerFrame};

#[derive(Default)]
pub(super) struct Sieve {
    queue: Lists<1>,
    used: PerFrame<bool>,
    hand: Option<FrameId>,
}

impl Serial for Sieve {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.used.set(frame, true);
    }

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.used.set(frame, false);
        self.queue.push(0, frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        for _ in 0..2 * self.queue.len(0) {
            let frame = self.hand.or(self.queue.oldest(0))?;
            self.hand = self.queue.newer(frame);
            if !self.used.set(frame, false) && claim(frame).is_some() {
                self.queue.remove(frame);
                return Some(frame);
            }
        }
        None
    }

    fn remove(&mut self, frame: FrameId) {
        if self.hand == Some(frame) {
            self.hand = self.queue.newer(frame);
        }
        self.queue.remove(frame);
    }
}
