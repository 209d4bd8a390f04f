//! The page table: which frame holds a page.
//!
//! A hash table chained through the frames. Readers take no lock, so what they find is a hint that
//! the frame's latch confirms. Changes take one of many stripe locks.

use crossbeam_utils::CachePadded;

use super::State;
use super::arena::{HotTable, prefetch, try_table};
use super::frames::Frames;
use crate::error::Result;
use crate::ids::{FrameId, PageKey};
use crate::sync::{AtomicU32, Mutex, MutexGuard, Ordering::*};

const END: u32 = u32::MAX;
/// Half empty, so that most lookups touch only the frame that they want.
const BUCKETS_PER_FRAME: usize = 2;
const HEADS_PER_LINE: usize = 16;
/// Sixteen for each core of a 64-core machine.
const MOST_STRIPES: usize = 1024;
/// A reader can be led into another chain by a frame that moves. It then gives up and locks.
const MOST_UNLOCKED_STEPS: usize = 16;
/// 2^64 over the golden ratio, which spreads a dense range of pages with next to no collisions.
const FIBONACCI: u64 = 0x9e37_79b9_7f4a_7c15;

pub(super) struct PageTable {
    /// Whole lines of them.
    heads: HotTable<AtomicU32>,
    /// A power of two of them.
    stripes: Box<[CachePadded<Mutex<()>>]>,
}

impl PageTable {
    pub fn new(frames: usize) -> Result<Self> {
        let buckets = (frames * BUCKETS_PER_FRAME).next_multiple_of(HEADS_PER_LINE);
        let stripes = (frames / 16).next_power_of_two().min(MOST_STRIPES);
        Ok(Self {
            heads: HotTable::new(buckets, || AtomicU32::new(END))?,
            stripes: try_table(stripes, CachePadded::default)?,
        })
    }

    /// The frame that seems to hold `key`. May miss a page that is there.
    #[inline]
    pub fn hint(&self, frames: &Frames, key: PageKey) -> Option<(FrameId, State)> {
        walk(frames, self.first_candidate(key), key, MOST_UNLOCKED_STEPS)
    }

    /// The frame that `hint` looks at first, which is nearly always the right one.
    #[inline]
    pub fn first_candidate(&self, key: PageKey) -> FrameId {
        // SAFETY: `bucket` scales a fraction below one by the length, which is not zero, and then
        // stays within the line.
        FrameId(unsafe { self.heads.get_unchecked(self.bucket(key)) }.load(Acquire))
    }

    pub fn prefetch(&self, frames: &Frames, keys: impl Iterator<Item = PageKey>) {
        keys.inspect(|&key| self.prefetch_bucket(key))
            .filter_map(|key| frames.get(self.first_candidate(key)))
            .for_each(|frame| prefetch(frame));
    }

    #[inline]
    pub fn prefetch_bucket(&self, key: PageKey) {
        let bucket = self.bucket(key);
        prefetch(&self.heads[bucket]);
        prefetch(self.stripe(bucket));
    }

    /// Like `hint`, but `None` means that the page really was absent.
    pub fn find(&self, frames: &Frames, key: PageKey) -> Option<(FrameId, State)> {
        self.hint(frames, key).or_else(|| {
            let (head, _locked) = self.lock(key);
            walk(frames, FrameId(head.load(Relaxed)), key, usize::MAX)
        })
    }

    /// Enters a claimed frame under `key`, unless another has that key.
    pub fn insert(&self, frames: &Frames, frame: FrameId, key: PageKey) -> bool {
        let (head, _locked) = self.lock(key);
        let first = head.load(Relaxed);
        if walk(frames, FrameId(first), key, usize::MAX).is_some() {
            return false;
        }
        frames[frame].next.store(first, Release);
        frames[frame].set_key(key);
        head.store(frame.0, Release);
        true
    }

    /// Takes out a frame that is in the table, and whose exclusive latch the caller holds.
    pub fn remove(&self, frames: &Frames, frame: FrameId) {
        self.unlink(frames, frame, |next| next);
    }

    /// Like `remove`, but a claimed frame takes its place, so that the page is never absent.
    pub fn replace(&self, frames: &Frames, old: FrameId, new: FrameId) {
        self.unlink(frames, old, |next| {
            frames[new].next.store(next, Release);
            frames[new].set_key(frames[old].key());
            new.0
        });
    }

    /// `successor` gets the frame's link, and gives what to link in the frame's place.
    fn unlink(&self, frames: &Frames, frame: FrameId, successor: impl FnOnce(u32) -> u32) {
        let (mut link, _locked) = self.lock(frames[frame].key());
        loop {
            match FrameId(link.load(Relaxed)) {
                next if next == frame => break,
                next => link = &frames[next].next,
            }
        }
        // The frame keeps its own link, for any reader that is standing on it.
        link.store(successor(frames[frame].next.load(Relaxed)), Release);
        frames[frame].set_key(PageKey::NONE);
    }

    /// Adjacent pages have their heads in one cache line, so that a run waits for memory once.
    #[inline]
    fn bucket(&self, key: PageKey) -> usize {
        let fraction = (key.0 / HEADS_PER_LINE as u64).wrapping_mul(FIBONACCI);
        let scaled = ((u128::from(fraction) * self.heads.len() as u128) >> 64) as usize;
        scaled ^ (key.0 as usize % HEADS_PER_LINE)
    }

    fn lock(&self, key: PageKey) -> (&AtomicU32, MutexGuard<'_, ()>) {
        let bucket = self.bucket(key);
        (&self.heads[bucket], self.stripe(bucket).lock())
    }

    #[inline]
    fn stripe(&self, bucket: usize) -> &Mutex<()> {
        &self.stripes[(bucket / HEADS_PER_LINE) & (self.stripes.len() - 1)]
    }
}

#[inline]
fn walk(frames: &Frames, mut id: FrameId, key: PageKey, steps: usize) -> Option<(FrameId, State)> {
    for _ in 0..steps {
        let frame = frames.get(id)?;
        if let Some(state) = frame.state_if_holding(key) {
            return Some((id, state));
        }
        id = FrameId(frame.next.load(Acquire));
    }
    None
}
