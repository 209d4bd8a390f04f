//! Counters that each thread keeps for itself, summed on demand.
#![forbid(unsafe_code)]

mod file;
mod hits;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

pub(crate) use file::FileCounters;
pub use file::FileStats;
pub(crate) use hits::HitColumn;

use self::hits::HitTable;
use crate::lane::Lane;

/// What a pool has done since it was built.
///
/// Every access is exactly one of a hit, a prefetch hit and a miss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Accesses to a page that was resident and had been used before.
    pub hits: u64,
    /// First uses of a page that read-ahead or `prefetch` brought in.
    pub prefetch_hits: u64,
    /// First uses of a page that was brought in on demand, by a stream, or to be overwritten,
    /// or that was appended.
    pub misses: u64,
    /// Pages that gave up their frame to another.
    pub evictions: u64,
    /// Pages read before anyone needed them, and pages whose reader gave up.
    pub prefetched_pages: u64,
    /// Prefetched pages that left the pool unused.
    pub wasted_prefetches: u64,
    /// Read requests sent to devices. One may cover many pages.
    pub device_reads: u64,
    /// Write requests sent to devices. One may cover many pages.
    pub device_writes: u64,
    /// Syncs sent to devices.
    pub device_syncs: u64,
    /// Bytes asked of devices.
    pub bytes_read: u64,
    /// Bytes sent to devices.
    pub bytes_written: u64,
    /// Torn pages that double-write has mended, at open or after a failed write.
    pub pages_repaired: u64,
}

impl Stats {
    /// The share of accesses that were hits, from 0 to 1. Prefetch hits do not raise it.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.prefetch_hits + self.misses).max(1) as f64
    }

    fn gather(hits: u64, count: impl Fn(Counter) -> u64) -> Self {
        Self {
            hits,
            prefetch_hits: count(Counter::PrefetchHits),
            misses: count(Counter::Misses),
            evictions: count(Counter::Evictions),
            prefetched_pages: count(Counter::PrefetchedPages),
            wasted_prefetches: count(Counter::WastedPrefetches),
            device_reads: count(Counter::DeviceReads),
            device_writes: count(Counter::DeviceWrites),
            device_syncs: count(Counter::DeviceSyncs),
            bytes_read: count(Counter::BytesRead),
            bytes_written: count(Counter::BytesWritten),
            pages_repaired: count(Counter::PagesRepaired),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    PrefetchHits,
    Misses,
    Evictions,
    PrefetchedPages,
    WastedPrefetches,
    DeviceReads,
    /// Not reported. It shows a polling thread that the device is getting through its queue.
    ReadsReaped,
    /// Not reported. Waits for a read.
    Waits,
    PagesRepaired,
    DeviceWrites,
    DeviceSyncs,
    BytesRead,
    BytesWritten,
}

type LaneCounters = [AtomicU64; Counter::BytesWritten as usize + 1];

pub(crate) struct Counters {
    lanes: [CachePadded<LaneCounters>; Lane::COUNT],
    hits: HitTable,
}

/// `cell` belongs to `lane`, which must be the calling thread's.
#[inline(always)]
fn add_to(cell: &AtomicU64, lane: Lane, amount: usize) {
    if lane.is_shared() {
        cell.fetch_add(amount as u64, Relaxed);
    } else {
        cell.store(cell.load(Relaxed) + amount as u64, Relaxed);
    }
}

impl Counters {
    pub fn new() -> Self {
        Self {
            lanes: std::array::from_fn(|_| CachePadded::default()),
            hits: HitTable::new(),
        }
    }

    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        self.add_in(Lane::current(), counter, amount);
    }

    /// `lane` must be the calling thread's.
    #[inline]
    pub fn add_in(&self, lane: Lane, counter: Counter, amount: usize) {
        add_to(&self.lanes[lane.index()][counter as usize], lane, amount);
    }

    #[inline]
    pub fn get(&self, lane: Lane, counter: Counter) -> u64 {
        self.lanes[lane.index()][counter as usize].load(Relaxed)
    }

    #[inline]
    pub fn of_lane(&self, lane: Lane) -> Stats {
        let hits = self.hits.of_lane(lane.index());
        Stats::gather(hits, |counter| self.get(lane, counter))
    }

    pub fn total(&self) -> Stats {
        let hits = (0..Lane::COUNT).map(|lane| self.hits.of_lane(lane)).sum();
        Stats::gather(hits, |counter| {
            let lanes = self.lanes.iter();
            lanes.map(|lane| lane[counter as usize].load(Relaxed)).sum()
        })
    }
}
