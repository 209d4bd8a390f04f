//! The default policy: counts in each frame, lowered by a passing hand.

use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use super::{Access, Claim, PolicyStats, Replacer};
use crate::ids::FrameId;

const MAX_COUNT: u8 = 4;

pub(crate) struct Chameleon {
    /// Zero for an untracked frame.
    counts: Box<[AtomicU8]>,
    frames: AtomicUsize,
    hand: AtomicUsize,
}

impl Chameleon {
    pub fn new(frames: usize, max_frames: usize) -> Self {
        let counts = (0..max_frames).map(|_| AtomicU8::new(0)).collect();
        Self {
            counts,
            frames: frames.into(),
            hand: 0.into(),
        }
    }
}

impl Replacer for Chameleon {
    #[inline]
    fn hit(&self, frame: FrameId, _: Access) {
        let raise = |count| (1..MAX_COUNT).contains(&count).then(|| count + 1);
        let _ = self.counts[frame.index()].fetch_update(Relaxed, Relaxed, raise);
    }

    fn insert(&self, frame: FrameId, _: Access, _: u32) {
        self.counts[frame.index()].store(1, Relaxed);
    }

    fn evict(&self, _: Access, claim: Claim<'_>) -> Option<FrameId> {
        let frames = self.frames.load(Relaxed);
        for _ in 0..frames * usize::from(MAX_COUNT) {
            let frame = FrameId((self.hand.fetch_add(1, Relaxed) % frames) as u32);
            let count = &self.counts[frame.index()];
            let lowered = count.fetch_update(Relaxed, Relaxed, |n| (n > 1).then(|| n - 1));
            if lowered == Err(1) && claim(frame).is_some() {
                count.store(0, Relaxed);
                return Some(frame);
            }
        }
        None
    }

    fn remove(&self, frame: FrameId) {
        self.counts[frame.index()].store(0, Relaxed);
    }

    fn resize(&self, frames: usize) {
        self.frames.store(frames, Relaxed);
    }

    fn stats(&self) -> PolicyStats {
        PolicyStats::default()
    }
}
