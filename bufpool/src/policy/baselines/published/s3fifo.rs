//! S3-FIFO (Yang and others): a small queue filters pages for a large one that works like CLOCK.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{History, Lists, PerFrame};

/// A tenth of the frames.
const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_HITS: u8 = 3;
/// Hits in the small queue that earn a place in the main one.
const HITS_TO_PROMOTE: u8 = 2;

#[derive(Default)]
pub(super) struct S3Fifo {
    lists: Lists<2>,
    hits: PerFrame<u8>,
    ghosts: History,
    frames: usize,
    has_evicted: bool,
}

impl S3Fifo {
    fn main_frames(&self) -> usize {
        self.frames - (self.frames / 10).max(1)
    }

    fn evict_small(&mut self, claim: Claim<'_>) -> Option<FrameId> {
        for _ in 0..self.lists.len(SMALL) {
            let frame = self.lists.oldest(SMALL)?;
            if self.hits.get(frame) >= HITS_TO_PROMOTE {
                self.hits.set(frame, 0);
                self.lists.push(MAIN, frame);
            } else if let Some(key) = claim(frame) {
                self.lists.remove(frame);
                self.ghosts.push(key, (), self.main_frames());
                return Some(frame);
            } else {
                self.lists.push(SMALL, frame);
            }
        }
        None
    }

    fn evict_main(&mut self, claim: Claim<'_>) -> Option<FrameId> {
        let mut spent = |frame| match self.hits.set(frame, self.hits.get(frame).saturating_sub(1)) {
            0 => claim(frame),
            _ => None,
        };
        (0..=MAX_HITS)
            .find_map(|_| self.lists.claim_oldest(MAIN, &mut spent))
            .map(|(frame, _)| frame)
    }
}

impl Serial for S3Fifo {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.hits
            .set(frame, (self.hits.get(frame) + 1).min(MAX_HITS));
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        let filling =
            !self.has_evicted && self.lists.len(SMALL) >= self.frames - self.main_frames();
        let remembered = self.ghosts.take(key).is_some();
        self.hits.set(frame, 0);
        self.lists
            .push(if remembered || filling { MAIN } else { SMALL }, frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        self.has_evicted = true;
        if self.lists.len(MAIN) > self.main_frames()
            && let Some(victim) = self.evict_main(claim)
        {
            return Some(victim);
        }
        self.evict_small(claim).or_else(|| self.evict_main(claim))
    }

    fn remove(&mut self, frame: FrameId) {
        self.lists.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
    }
}
