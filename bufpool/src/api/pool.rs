//! The handle to a pool.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use blockdev::EngineKind;

use super::{File, FileOptions, Pace, PoolBuilder};
use crate::cache::{Cache, CachedFile};
use crate::error::{Error, Result};
use crate::lane::Lane;
use crate::memory::{Memory, Transfers};
use crate::policy::PolicyStats;
use crate::stats::{Counters, Stats};
use crate::store::Store;
use crate::sync::Mutex;
use crate::waking::outside_wakers;
use crate::writeback::WriteBack;

/// Page frames in memory, shared by any number of files.
///
/// Clones are handles to the same pool, which lives until the last of them and the last of its
/// files is dropped.
#[derive(Clone)]
pub struct Pool(pub(super) Arc<Layers>);

/// Requests and the writer thread hold some layers too. This is what only users hold, so its drop
/// can wait for them.
pub(super) struct Layers {
    pub cache: Arc<Cache>,
    pub writeback: Arc<WriteBack>,
    pub transfers: Arc<Transfers>,
    pub memory: Arc<Memory>,
    pub counters: Arc<Counters>,
    pub registered_bytes: AtomicUsize,
    pub resizing: Mutex<()>,
}

impl Pool {
    /// Starts from the default settings.
    pub fn builder() -> PoolBuilder {
        PoolBuilder::new()
    }

    /// Opens a regular file or a block device, and locks it against other openers.
    pub fn open(&self, path: impl AsRef<Path>, options: FileOptions) -> Result<File> {
        let (pool, path) = (&*self.0, path.as_ref());
        let file = Store::open(
            path,
            options.store,
            self.page_size(),
            &pool.transfers,
            &pool.counters,
        )
        .and_then(|store| pool.writeback.add_file(store, options.write_ahead))
        .map_err(|error| error.or_in_file(path))?;
        Ok(File::new(
            self.clone(),
            CachedFile::new(pool.cache.clone(), file),
        ))
    }

    /// Flushes every open file, while readers and writers carry on. A failure in one file does not
    /// stop the others from being flushed.
    pub fn flush(&self) -> Result<()> {
        self.0.writeback.flush_all()
    }

    /// [Flushes](Self::flush) every file, and returns the number of the first log record that
    /// recovery can still need. The log may be trimmed up to there.
    ///
    /// `next_lsn` is the end of the log, noted before this call. Every record before it must have
    /// had its [`set_lsn`](crate::WriteGuard::set_lsn), so call that under the lock that orders the
    /// log. A file that was closed with logged changes lost holds the result back until it is
    /// opened again; finish its recovery before the next checkpoint.
    pub fn checkpoint(&self, next_lsn: u64) -> Result<u64> {
        self.flush()?;
        Ok(trim_point(self.0.writeback.oldest_needed_lsn(), next_lsn))
    }

    /// An incremental [`checkpoint`](Self::checkpoint): writes only the pages whose oldest unwritten
    /// change is numbered before `lsn`, oldest first and no faster than `pace`, and syncs their files.
    /// Returns the number that the log may be trimmed up to, which is at most `lsn`.
    ///
    /// Every record before `lsn` must have had its [`set_lsn`](crate::WriteGuard::set_lsn). Changes
    /// with no number are not covered.
    pub fn checkpoint_before(&self, lsn: u64, pace: Pace) -> Result<u64> {
        let (depth, pages_per_second) = pace.checked()?;
        self.0
            .writeback
            .flush_before(lsn, depth, pages_per_second)?;
        Ok(trim_point(self.0.writeback.oldest_needed_lsn(), lsn))
    }

    /// The async form of [`flush`](Self::flush), as [`File::flush_async`] is of a file's.
    pub async fn flush_async(&self) -> Result<()> {
        self.0.writeback.flush_all_async().await.map(drop)
    }

    /// The async form of [`checkpoint`](Self::checkpoint).
    pub async fn checkpoint_async(&self, next_lsn: u64) -> Result<u64> {
        Ok(trim_point(
            self.0.writeback.flush_all_async().await?,
            next_lsn,
        ))
    }

    /// Changes the number of frames, up to [`PoolBuilder::max_frames`], while the pool is in use.
    ///
    /// Shrinking evicts the coldest pages, moves the rest into the frames that stay, and returns
    /// the others' memory to the system. It waits for guards on pages that must move, so the caller
    /// must hold none. If a page cannot be written, or the pinned pages would not fit, the pool
    /// keeps its size.
    pub fn resize(&self, frames: usize) -> Result<()> {
        let most = self.0.memory.max_frames();
        if !(1..=most).contains(&frames) {
            return Err(Error::invalid(format!(
                "cannot resize to {frames} frames: this pool can have from 1 to {most} (its max_frames)"
            )));
        }
        let _resizing = self.0.resizing.lock();
        if frames != self.frames() {
            self.0.cache.resize(frames)?;
            let registered_bytes = self.0.transfers.fit_to_frames();
            self.0.registered_bytes.store(registered_bytes, Relaxed);
        }
        Ok(())
    }

    /// How many pages the pool can hold.
    pub fn frames(&self) -> usize {
        self.0.memory.frame_count()
    }

    /// The size of a page in bytes.
    pub fn page_size(&self) -> usize {
        self.0.memory.page_size()
    }

    /// The counts of all threads together.
    pub fn stats(&self) -> Stats {
        self.0.counters.total()
    }

    /// The calling thread's counts, cheap enough to take around a single access.
    ///
    /// Use the difference between two calls: a new thread inherits the counts of one that has
    /// exited, and beyond 127 running threads the rest count together.
    #[inline]
    pub fn thread_stats(&self) -> Stats {
        self.0.counters.of_lane(Lane::current())
    }

    /// What the eviction policy is doing.
    pub fn policy_stats(&self) -> PolicyStats {
        self.0.cache.policy_stats()
    }

    /// The I/O engine that runs.
    pub fn engine(&self) -> EngineKind {
        self.0.transfers.engine().kind()
    }

    /// Why io_uring is not the engine, if it was tried and refused.
    pub fn fallback_reason(&self) -> Option<&str> {
        self.0.transfers.engine().fallback_reason()
    }

    /// How much of the pool's memory is registered with io_uring. The rest works without.
    pub fn registered_bytes(&self) -> usize {
        self.0.registered_bytes.load(Relaxed)
    }
}

fn trim_point(oldest_needed: Option<u64>, covered_up_to: u64) -> u64 {
    oldest_needed.map_or(covered_up_to, |oldest| oldest.min(covered_up_to))
}

impl Drop for Layers {
    fn drop(&mut self) {
        let (writeback, transfers) = (self.writeback.clone(), self.transfers.clone());
        outside_wakers(move || writeback.stop(|| transfers.engine().shutdown()));
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("frames", &self.frames())
            .field("page_size", &self.page_size())
            .field("engine", &self.engine())
            .finish_non_exhaustive()
    }
}
