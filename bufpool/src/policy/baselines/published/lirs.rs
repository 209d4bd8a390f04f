//! LIRS (Jiang and Zhang): keeps the pages whose last two uses were closest together.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{History, Lists, PerFrame};

/// The paper's resident HIR pages: 1% of the frames.
const COLD: usize = 0;
/// The paper's LIR pages.
const HOT: usize = 1;
/// The paper's stack has no bound.
const GHOSTS_PER_FRAME: usize = 1;

/// Times of last use stand in for the stack: a page is in it if it was used after the oldest hot one.
#[derive(Default)]
pub(super) struct Lirs {
    lists: Lists<2>,
    last_use: PerFrame<u64>,
    ghosts: History<u64>,
    now: u64,
    frames: usize,
}

impl Lirs {
    fn is_in_stack(&self, last_use: u64) -> bool {
        self.lists
            .oldest(HOT)
            .is_some_and(|bottom| last_use >= self.last_use.get(bottom))
    }

    fn place(&mut self, frame: FrameId, last_use: Option<u64>) {
        let hot_frames = self.frames - (self.frames / 100).max(1);
        let hot =
            self.lists.len(HOT) < hot_frames || last_use.is_some_and(|time| self.is_in_stack(time));
        self.now += 1;
        self.last_use.set(frame, self.now);
        self.lists.push(if hot { HOT } else { COLD }, frame);
        while let Some(bottom) = self
            .lists
            .oldest(HOT)
            .filter(|_| self.lists.len(HOT) > hot_frames)
        {
            self.lists.push(COLD, bottom);
        }
    }
}

impl Serial for Lirs {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.place(frame, Some(self.last_use.get(frame)));
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        let last_use = self.ghosts.take(key);
        self.place(frame, last_use);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let (_, victim, key) = self.lists.claim_preferring(COLD, claim)?;
        let last_use = self.last_use.get(victim);
        if self.is_in_stack(last_use) {
            self.ghosts
                .push(key, last_use, self.frames * GHOSTS_PER_FRAME);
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
