//! CLOCK: first in, first out, with a second chance for a page that was used.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{Lists, PerFrame};

#[derive(Default)]
pub(super) struct Clock {
    queue: Lists<1>,
    used: PerFrame<bool>,
}

impl Serial for Clock {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.used.set(frame, true);
    }

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.used.set(frame, false);
        self.queue.push(0, frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        // The first lap may do no more than clear the bits.
        (0..2).find_map(|_| {
            let mut unused = |frame| {
                if self.used.set(frame, false) {
                    None
                } else {
                    claim(frame)
                }
            };
            self.queue
                .claim_oldest(0, &mut unused)
                .map(|(frame, _)| frame)
        })
    }

    fn remove(&mut self, frame: FrameId) {
        self.queue.remove(frame);
    }
}
