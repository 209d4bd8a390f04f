//! 2Q (Johnson and Shasha): a page enters the LRU area only by coming back after its eviction.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{History, Lists};

/// A FIFO queue of a quarter of the frames.
const NEW: usize = 0;
const PROVEN: usize = 1;

#[derive(Default)]
pub(super) struct TwoQ {
    lists: Lists<2>,
    /// Half as many as there are frames.
    ghosts: History,
    frames: usize,
}

impl Serial for TwoQ {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        if self.lists.list_of(frame) == Some(PROVEN) {
            self.lists.push(PROVEN, frame);
        }
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        let list = if self.ghosts.take(key).is_some() {
            PROVEN
        } else {
            NEW
        };
        self.lists.push(list, frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let first = if self.lists.len(NEW) > self.frames / 4 {
            NEW
        } else {
            PROVEN
        };
        let (list, victim, key) = self.lists.claim_preferring(first, claim)?;
        if list == NEW {
            self.ghosts.push(key, (), self.frames / 2);
        }
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.lists.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
    }
}
