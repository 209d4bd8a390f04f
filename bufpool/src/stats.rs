//! Counters that each thread keeps for itself, summed on demand.
#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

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
    /// First uses of a page that was brought in on demand, by a stream, or to be overwritten.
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
}

impl Stats {
    /// The share of accesses that were hits, from 0 to 1. Prefetch hits do not raise it.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.prefetch_hits + self.misses).max(1) as f64
    }

    fn gather(count: impl Fn(Counter) -> u64) -> Self {
        Self {
            hits: count(Counter::Hits),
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
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Hits,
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
    DeviceWrites,
    DeviceSyncs,
    BytesRead,
    BytesWritten,
}

type LaneCounters = [AtomicU64; Counter::BytesWritten as usize + 1];

pub(crate) struct Counters([CachePadded<LaneCounters>; Lane::COUNT]);

impl Counters {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| CachePadded::default()))
    }

    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        self.add_in(Lane::current(), counter, amount);
    }

    /// `lane` must be the calling thread's.
    #[inline]
    pub fn add_in(&self, lane: Lane, counter: Counter, amount: usize) {
        let cell = &self.0[lane.index()][counter as usize];
        if lane.is_shared() {
            cell.fetch_add(amount as u64, Relaxed);
        } else {
            cell.store(cell.load(Relaxed) + amount as u64, Relaxed);
        }
    }

    #[inline]
    pub fn get(&self, lane: Lane, counter: Counter) -> u64 {
        self.0[lane.index()][counter as usize].load(Relaxed)
    }

    #[inline]
    pub fn of_lane(&self, lane: Lane) -> Stats {
        Stats::gather(|counter| self.get(lane, counter))
    }

    pub fn total(&self) -> Stats {
        Stats::gather(|counter| {
            self.0
                .iter()
                .map(|lane| lane[counter as usize].load(Relaxed))
                .sum()
        })
    }
}
