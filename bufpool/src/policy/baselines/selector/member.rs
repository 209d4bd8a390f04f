//! Any policy, as the one that `auto` currently follows.

use crate::ids::{FrameId, PageKey};
use crate::policy::baselines::Serial;
use crate::policy::{Access, AnyReplacer, Claim, Policy, PolicyStats, Replacer, StrideDetector};

pub(super) struct Member {
    replacer: AnyReplacer,
    strides: StrideDetector,
}

impl Member {
    pub fn new(policy: &Policy, frames: usize, max_frames: usize) -> Self {
        let replacer = AnyReplacer::build(policy, frames, max_frames);
        Self {
            replacer,
            strides: StrideDetector::default(),
        }
    }
}

impl Serial for Member {
    fn hit(&mut self, frame: FrameId, key: PageKey) {
        self.replacer.hit(frame, Access::plain(key));
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        self.replacer
            .insert(frame, Access::plain(key), self.strides.observe(key).length);
    }

    fn written(&mut self, frame: FrameId, key: PageKey) {
        self.replacer.written(frame, Access::plain(key));
    }

    fn cleaned(&mut self, frame: FrameId, key: PageKey) {
        self.replacer.cleaned(frame, Access::plain(key));
    }

    fn evict(&mut self, incoming: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        Some(self.replacer.evict(Access::plain(incoming), claim)?.frame)
    }

    fn remove(&mut self, frame: FrameId) {
        self.replacer.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.replacer.resize(frames);
    }

    fn stats(&self) -> PolicyStats {
        self.replacer.stats()
    }
}
