//! Which page is in which frame of a simulator.

use super::hash::{mix, scale};
use crate::ids::FrameId;

/// Most searches for an absent page end at an empty chain.
const CHAINS_PER_FRAME: usize = 2;
/// Links hold a frame's number plus one, so that zeroed memory is an empty table.
const END: u32 = 0;

/// A chained hash table with one node for each frame. Every miss removes a key and adds one, and
/// this does that in half the memory of a general map, with no tombstones to clear.
pub(super) struct PageMap {
    heads: Vec<u32>,
    next: Vec<u32>,
    pages: Vec<u64>,
}

impl PageMap {
    pub fn new(frames: usize) -> Self {
        Self {
            heads: vec![END; frames * CHAINS_PER_FRAME],
            next: vec![END; frames],
            pages: vec![0; frames],
        }
    }

    #[inline]
    fn chain(&self, page: u64) -> usize {
        scale(mix(page), self.heads.len())
    }

    #[inline]
    pub fn page_in(&self, frame: FrameId) -> u64 {
        self.pages[frame.index()]
    }

    #[inline]
    pub fn find(&self, page: u64) -> Option<FrameId> {
        let mut link = self.heads[self.chain(page)];
        loop {
            let frame = FrameId(link.checked_sub(1)?);
            if self.page_in(frame) == page {
                return Some(frame);
            }
            link = self.next[frame.index()];
        }
    }

    /// `frame` is empty.
    #[inline]
    pub fn insert(&mut self, page: u64, frame: FrameId) {
        let chain = self.chain(page);
        self.pages[frame.index()] = page;
        self.next[frame.index()] = std::mem::replace(&mut self.heads[chain], frame.0 + 1);
    }

    /// `frame` holds a page.
    #[inline]
    pub fn remove(&mut self, frame: FrameId) {
        let (chain, after) = (self.chain(self.page_in(frame)), self.next[frame.index()]);
        let mut link = &mut self.heads[chain];
        while *link != frame.0 + 1 {
            let before = *link as usize - 1;
            link = &mut self.next[before];
        }
        *link = after;
    }
}
