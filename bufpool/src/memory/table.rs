//! The page table: which frame holds a page.
//!
//! A hash table chained through the frames. Readers take no lock, so what they find is a hint that
//! the frame's latch confirms. Changes take one of many stripe locks.
//!
//! A file's pages take consecutive buckets, round and round the table. So it acts as an array for
//! each file until they outgrow it, and a run of pages waits for memory once.

use crossbeam_utils::CachePadded;

use super::State;
use super::arena::{HotTable, prefetch, try_table};
use super::frames::Frames;
use crate::error::Result;
use crate::ids::{FileId, FrameId, PageKey};
use crate::sync::{AtomicU32, Mutex, MutexGuard, Ordering::*};

const END: u32 = u32::MAX;
/// Half empty, so that most lookups touch only the frame that they want.
const BUCKETS_PER_FRAME: usize = 2;
const HEADS_PER_LINE: usize = 16;
/// Sixteen for each core of a 64-core machine.
const MOST_STRIPES: usize = 1024;
/// A reader can be led into another chain by a frame that moves. It then gives up and locks.
const MOST_UNLOCKED_STEPS: usize = 16;
/// Buckets from one page to the next. A little over one, and irrational, so that each lap of the table
/// starts elsewhere and no round stride piles up in a few buckets.
const BUCKETS_PER_PAGE: f64 = 1.0 + std::f64::consts::SQRT_2 / 256.0;

pub(super) struct PageTable {
    /// Whole lines of them.
    heads: HotTable<AtomicU32>,
    /// From one page to the next, as a fraction of the table in 64 bits.
    step: u64,
    /// A power of two of them.
    stripes: Box<[CachePadded<Mutex<()>>]>,
}

/// Where a file's first page falls, as a fraction of the table in 64 bits.
#[derive(Clone, Copy)]
pub(super) struct Origin(u64);

impl Origin {
    /// 0, 1/2, 1/4, 3/4 and so on, which leaves each file the most room however many come.
    #[inline]
    pub fn of(file: FileId) -> Self {
        Self(u64::from(file.0).reverse_bits())
    }
}

impl PageTable {
    pub fn new(frames: usize) -> Result<Self> {
        let buckets = (frames * BUCKETS_PER_FRAME).next_multiple_of(HEADS_PER_LINE);
        let stripes = (frames / 16).next_power_of_two().min(MOST_STRIPES);
        Ok(Self {
            heads: HotTable::new(buckets, || AtomicU32::new(END))?,
            step: (u64::MAX as f64 / buckets as f64 * BUCKETS_PER_PAGE) as u64,
            stripes: try_table(stripes, CachePadded::default)?,
        })
    }

    /// The frame that seems to hold `key`. May miss a page that is there.
    #[inline]
    pub fn hint(&self, frames: &Frames, key: PageKey) -> Option<(FrameId, State)> {
        let first = self.first_candidate(Origin::of(key.file()), key.page());
        walk(frames, first, key, MOST_UNLOCKED_STEPS)
    }

    /// The frame that `hint` looks at first, which is nearly always the right one.
    #[inline(always)]
    pub fn first_candidate(&self, origin: Origin, page: u64) -> FrameId {
        let bucket = self.bucket_from(origin, page);
        // SAFETY: a bucket is a fraction below one, scaled by the length, which is not zero.
        FrameId(unsafe { self.heads.get_unchecked(bucket) }.load(Acquire))
    }

    pub fn prefetch(&self, frames: &Frames, keys: impl Iterator<Item = PageKey>) {
        keys.inspect(|&key| self.prefetch_bucket(key))
            .filter_map(|key| frames.get(self.first_candidate(Origin::of(key.file()), key.page())))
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

    #[inline]
    fn bucket(&self, key: PageKey) -> usize {
        self.bucket_from(Origin::of(key.file()), key.page())
    }

    #[inline(always)]
    fn bucket_from(&self, origin: Origin, page: u64) -> usize {
        let fraction = page.wrapping_mul(self.step).wrapping_add(origin.0);
        ((u128::from(fraction) * self.heads.len() as u128) >> u64::BITS) as usize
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

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    /// The mean length of the chain that a key is in.
    fn crowding(frames: usize, keys: impl Iterator<Item = (u16, u64)>) -> f64 {
        let table = PageTable::new(frames).unwrap();
        let mut chains = vec![0u64; table.heads.len()];
        keys.for_each(|(file, page)| chains[table.bucket(PageKey::new(FileId(file), page))] += 1);
        let squares: u64 = chains.iter().map(|length| length * length).sum();
        squares as f64 / chains.iter().sum::<u64>() as f64
    }

    #[test]
    fn files_of_twice_the_pool_hardly_collide() {
        for files in [1, 4, 64] {
            let pages = |file| (0..8192 / u64::from(files)).map(move |page| (file, page));
            assert!(crowding(4096, (0..files).flat_map(pages)) < 1.02);
        }
    }

    #[test]
    fn no_round_stride_makes_long_chains() {
        for frames in [1000, 1 << 12, 1 << 16, 100_000] {
            let powers = (0..28).map(|bits| 1 << bits);
            let laps = (1..=16).map(|times| times * frames as u64);
            for stride in powers.chain(laps).chain([10, 1000, 1_000_000]) {
                let pages = (0..frames as u64).map(|index| (0, index * stride));
                let length = crowding(frames, pages);
                assert!(length < 8.0, "{length} at {stride} in {frames} frames");
            }
        }
    }
}
