//! The sampled pages. All the shadows share one table, so an access costs one search.

use super::arms::MAX_ARMS;
use super::clock::Tick;
use super::ghosts::SCANNED_HASTE;
use super::record::Record;
use crate::memory::prefetch;

/// Room for the pages that the shadows hold, which overlap, and for about as much history as the
/// pool's ghosts have.
const PAGES_PER_FRAME: usize = 10;
const WAYS: usize = 16;

/// What is known of a page whatever the tuning.
#[derive(Clone, Copy, Default)]
pub(super) struct Page {
    pub stamp: Tick,
    /// Known only from a scan, and so forgotten as soon as the pool would forget it.
    pub scanned: bool,
    /// Bit n tells whether shadow n holds it.
    pub holders: u8,
    /// The first span of its age that the life table has not been told of.
    pub span: u8,
    /// The detector's interval in which it was last used, and its uses in that.
    pub interval: u8,
    pub uses: u8,
}

/// A page's record in every shadow.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(super) struct History {
    /// As the life table sees it.
    pub record: Record,
    /// Each shadow's count, since they decay differently.
    pub counts: [u16; MAX_ARMS],
    /// Bit n tells whether shadow n holds it dirty.
    pub dirty: u8,
    /// The flushes that came before it was last written.
    pub flushes_before_write: u32,
}

impl History {
    #[inline(always)]
    pub fn record_in(&self, shadow: usize) -> Record {
        (self
            .record
            .with_count(self.counts[shadow % MAX_ARMS].into()))
        .dirty_if(self.dirty >> shadow & 1 != 0)
    }
}

/// Parallel arrays, indexed by *slot*.
pub(super) struct Directory {
    /// Zero for an empty slot.
    tags: Vec<u32>,
    pub pages: Vec<Page>,
    pub histories: Vec<History>,
}

pub(super) enum Lookup {
    Found(usize),
    /// The slot that the page may have. No shadow holds the page now in it.
    Absent(usize),
    /// Shadows hold every page of the bucket.
    NoRoom,
}

impl Directory {
    pub fn new(shadow_frames: usize) -> Self {
        let slots = (shadow_frames * PAGES_PER_FRAME).next_multiple_of(WAYS);
        Self {
            tags: vec![0; slots],
            pages: vec![Page::default(); slots],
            histories: vec![Default::default(); slots],
        }
    }

    fn first_slot(&self, tag: u32) -> usize {
        ((u64::from(tag) * (self.tags.len() / WAYS) as u64) >> 32) as usize * WAYS
    }

    pub fn prefetch(&self, tag: u32) {
        let first = self.first_slot(tag);
        prefetch(&self.tags[first]);
        prefetch(&self.pages[first]);
        prefetch(&self.pages[first + WAYS - 1]);
    }

    pub fn look_up(&self, tag: u32, now: Tick) -> Lookup {
        let first = self.first_slot(tag);
        let (tags, pages) = (&self.tags[first..][..WAYS], &self.pages[first..][..WAYS]);
        if let Some(way) = tags.iter().position(|&known| known == tag) {
            return Lookup::Found(first + way);
        }
        let stalest = (0..WAYS).fold(0, |stalest, way| {
            let age = if tags[way] == 0 {
                Tick::MAX
            } else {
                now.wrapping_sub(pages[way].stamp)
            };
            let haste = if pages[way].scanned || tags[way] == 0 {
                SCANNED_HASTE
            } else {
                1
            };
            stalest.max(if pages[way].holders == 0 {
                (1 + usize::from(age) * haste) * WAYS + way
            } else {
                0
            })
        });
        if stalest == 0 {
            Lookup::NoRoom
        } else {
            Lookup::Absent(first + stalest % WAYS)
        }
    }

    pub fn assign(&mut self, slot: usize, tag: u32) {
        self.tags[slot] = tag;
        self.pages[slot] = Page::default();
        self.histories[slot] = Default::default();
    }
}
