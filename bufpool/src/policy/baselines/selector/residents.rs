//! The resident pages, and which of them the current policy has yet to adopt.

use crate::ids::{FrameId, PageKey};
use crate::policy::baselines::structures::{Lists, PerFrame};

/// Pages in order of last use. An *orphan* has not been touched since the last switch, so the
/// orphans are always the oldest.
#[derive(Default)]
pub(super) struct Residents {
    order: Lists<1>,
    /// Each frame's key, and the era of its last use.
    pages: PerFrame<(u64, u64)>,
    era: u64,
    newest_orphan: Option<FrameId>,
}

impl Residents {
    pub fn len(&self) -> usize {
        self.order.len(0)
    }

    pub fn key(&self, frame: FrameId) -> PageKey {
        PageKey(self.pages.get(frame).0)
    }

    pub fn orphan_all(&mut self) {
        self.era += 1;
        self.newest_orphan = self.order.newest(0);
    }

    pub fn is_orphan(&self, frame: FrameId) -> bool {
        self.pages.get(frame).1 != self.era
    }

    /// From the oldest.
    pub fn orphans(&self) -> impl Iterator<Item = FrameId> {
        std::iter::successors(self.order.oldest(0), |&frame| self.order.newer(frame))
            .take_while(|&frame| self.is_orphan(frame))
    }

    pub fn oldest_orphan(&self) -> Option<FrameId> {
        self.orphans().next()
    }

    pub fn newest_orphan(&self) -> Option<FrameId> {
        self.newest_orphan
    }

    pub fn touch(&mut self, frame: FrameId, key: PageKey) {
        self.remove(frame);
        self.pages.set(frame, (key.0, self.era));
        self.order.push(0, frame);
    }

    pub fn remove(&mut self, frame: FrameId) {
        if self.newest_orphan == Some(frame) {
            self.newest_orphan = self.order.older(frame);
        }
        self.order.remove(frame);
    }
}
