//! One file's share of the counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::{Counter, Counters, HitColumn, LaneCounters};
use crate::lane::Lane;

/// What is counted here costs microseconds, so threads can share a few copies.
const STRIPES: usize = 8;

/// What a pool has done for one file since it was opened. The fields are as in
/// [`Stats`](crate::Stats), and take in the file's double-write file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileStats {
    /// Accesses to a page that was resident and had been used before.
    pub hits: u64,
    /// First uses of a page that read-ahead or `prefetch` brought in.
    pub prefetch_hits: u64,
    /// First uses of any other page.
    pub misses: u64,
    /// Read requests.
    pub device_reads: u64,
    /// Write requests.
    pub device_writes: u64,
    /// Syncs.
    pub device_syncs: u64,
    /// Bytes asked of the device.
    pub bytes_read: u64,
    /// Bytes sent to the device.
    pub bytes_written: u64,
    /// Torn pages that double-write has mended, at open or after a failed write.
    pub pages_repaired: u64,
}

/// Counts for a file and for its pool at once.
pub(crate) struct FileCounters {
    pool: Arc<Counters>,
    hits: HitColumn,
    /// Those of the column's earlier files.
    earlier_hits: u64,
    stripes: [CachePadded<LaneCounters>; STRIPES],
}

impl FileCounters {
    pub fn new(pool: Arc<Counters>) -> Self {
        let hits = pool.hits.take_column();
        Self {
            pool,
            earlier_hits: hits.total(),
            hits,
            stripes: Default::default(),
        }
    }

    /// Must not be used once this is dropped.
    pub fn hits(&self) -> HitColumn {
        self.hits.clone()
    }

    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        let lane = Lane::current();
        self.pool.add_in(lane, counter, amount);
        self.stripes[lane.index() % STRIPES][counter as usize].fetch_add(amount as u64, Relaxed);
    }

    /// For the counts that no file reports.
    #[inline]
    pub fn pool(&self) -> &Counters {
        &self.pool
    }

    pub fn total(&self) -> FileStats {
        let count = |counter: Counter| {
            let cells = self.stripes.iter().map(|stripe| &stripe[counter as usize]);
            cells.map(|cell: &AtomicU64| cell.load(Relaxed)).sum()
        };
        FileStats {
            hits: self.hits.total() - self.earlier_hits,
            prefetch_hits: count(Counter::PrefetchHits),
            misses: count(Counter::Misses),
            device_reads: count(Counter::DeviceReads),
            device_writes: count(Counter::DeviceWrites),
            device_syncs: count(Counter::DeviceSyncs),
            bytes_read: count(Counter::BytesRead),
            bytes_written: count(Counter::BytesWritten),
            pages_repaired: count(Counter::PagesRepaired),
        }
    }
}

impl Drop for FileCounters {
    fn drop(&mut self) {
        self.pool.hits.give_back(self.hits.clone());
    }
}
