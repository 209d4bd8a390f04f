//! PostgreSQL's clock sweep, without its rings for bulk reads.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{Lists, PerFrame};

/// PostgreSQL's `BM_MAX_USAGE_COUNT`.
const MAX_USAGE: u8 = 5;

#[derive(Default)]
pub(super) struct ClockSweep {
    /// In the order in which the hand will reach them.
    queue: Lists<1>,
    usage: PerFrame<u8>,
}

impl Serial for ClockSweep {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.usage
            .set(frame, MAX_USAGE.min(self.usage.get(frame) + 1));
    }

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.usage.set(frame, 1);
        self.queue.push(0, frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let mut unused = |frame| match self.usage.get(frame) {
            0 => claim(frame),
            usage => {
                self.usage.set(frame, usage - 1);
                None
            }
        };
        let (frame, _) = (0..=MAX_USAGE).find_map(|_| self.queue.claim_oldest(0, &mut unused))?;
        Some(frame)
    }

    fn remove(&mut self, frame: FrameId) {
        self.queue.remove(frame);
    }
}
