//! Remembers the count and last use of evicted pages, in four bytes each and with no lock.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::clock::Tick;
use super::record::{ONE_USE, Record};
use crate::memory::prefetch;
use crate::policy::hash::scale;

/// The longest loop that is recognised is about this many times the pool.
const GHOSTS_PER_FRAME: usize = 6;
/// Ghosts in a bucket. A new page passes for one of them once in 500 times.
const WAYS: usize = 8;
const TAG_SHIFT: u32 = 20;
const COUNT_SHIFT: u32 = 12;
const MAX_COUNT: u32 = 0xff;
/// A ghost's count is coarser than a record's, and goes as high. With a lower ceiling, a busy page
/// that was once evicted could never again beat those that stayed.
const COUNT_UNIT: u32 = (Record::MAX_COUNT + 1) / (MAX_COUNT + 1);
/// Stands for the one use of a page known only from a scan. No true count is below one use.
const SCANNED: u32 = 0;
/// Such a ghost is forgotten this many times sooner, so that scans do not wipe out the others.
pub(super) const SCANNED_HASTE: usize = 64;
/// A ghost's stamp lacks this many low bits.
const STAMP_SHIFT: u32 = 4;

/// Racing threads can lose a ghost, which costs at most a miss.
pub(super) struct Ghosts {
    /// From the top bit: 12 of the page's hash, 8 of its count, 12 of its stamp. Zero is empty.
    buckets: Box<[[AtomicU32; WAYS]]>,
    in_use: AtomicUsize,
}

fn buckets_for(frames: usize) -> usize {
    (frames * GHOSTS_PER_FRAME).div_ceil(WAYS)
}

impl Ghosts {
    pub fn new(frames: usize, max_frames: usize) -> Self {
        let buckets = bytemuck::zeroed_slice_box(buckets_for(max_frames));
        Self {
            buckets,
            in_use: buckets_for(frames).into(),
        }
    }

    /// Pages now hash to other buckets, so most of what was remembered is lost.
    pub fn resize(&self, frames: usize) {
        self.in_use.store(buckets_for(frames), Relaxed);
    }

    #[inline]
    fn locate(&self, hash: u64) -> (&[AtomicU32; WAYS], u32) {
        (
            &self.buckets[scale(hash, self.in_use.load(Relaxed))],
            (hash as u32 & u32::MAX >> TAG_SHIFT).max(1),
        )
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let [first, .., last] = self.locate(hash).0;
        prefetch(first);
        prefetch(last);
    }

    #[inline]
    pub fn take(&self, hash: u64) -> Option<Record> {
        let (bucket, tag) = self.locate(hash);
        bucket.iter().find_map(|slot| {
            let ghost = slot.load(Relaxed);
            (ghost >> TAG_SHIFT == tag).then(|| {
                slot.store(0, Relaxed);
                unpack(ghost)
            })
        })
    }

    /// Replaces the ghost in the page's bucket that has gone unused for longest.
    #[inline]
    pub fn put(&self, hash: u64, record: Record, now: Tick) {
        let (bucket, tag) = self.locate(hash);
        let stalest = (0..WAYS).fold(0, |stalest, way| {
            let ghost = bucket[way].load(Relaxed);
            let age = usize::from(now.wrapping_sub((ghost << STAMP_SHIFT) as Tick));
            let haste = if ghost >> COUNT_SHIFT & MAX_COUNT == SCANNED {
                SCANNED_HASTE
            } else {
                1
            };
            let staleness = if ghost == 0 {
                usize::MAX / WAYS
            } else {
                age * haste
            };
            stalest.max(staleness * WAYS + way)
        });
        let count = if record.is_scanned() {
            SCANNED
        } else {
            record.count() / COUNT_UNIT
        };
        let ghost =
            tag << TAG_SHIFT | count << COUNT_SHIFT | u32::from(record.stamp()) >> STAMP_SHIFT;
        bucket[stalest % WAYS].store(ghost, Relaxed);
    }
}

#[inline]
fn unpack(ghost: u32) -> Record {
    let midpoint = 1 << (STAMP_SHIFT - 1);
    Record::remembered(
        ((ghost >> COUNT_SHIFT & MAX_COUNT) * COUNT_UNIT).max(ONE_USE),
        (ghost << STAMP_SHIFT | midpoint) as Tick,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ghost_keeps_any_count() {
        let ghosts = Ghosts::new(10, 10);
        for count in ONE_USE..=Record::MAX_COUNT {
            ghosts.put(7, Record::remembered(count, 0), 0);
            assert!(count - ghosts.take(7).unwrap().count() <= 1, "{count}");
        }
    }
}
