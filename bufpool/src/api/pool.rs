//! The handle to a pool.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use blockdev::EngineKind;

use crate::api::builder::PoolBuilder;
use crate::api::file::{File, FileOptions, OpenFile};
use crate::cache::wait::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::lane::Lane;
use crate::policy::{PolicyStats, Replacer};
use crate::stats::Stats;
use crate::sync::{AtomicUsize, Mutex, Ordering::Relaxed};
use crate::waking::outside_wakers;

/// Page frames in memory, shared by any number of files.
///
/// Clones are handles to the same pool, which lives until the last of them and the last of its
/// files is dropped.
#[derive(Clone)]
pub struct Pool(Arc<Owner>);

/// Requests and the writer thread hold the shared state too. This is what only users hold, so its
/// drop can wait for them.
struct Owner {
    shared: Arc<Shared>,
    register_buffers: bool,
    registered_bytes: AtomicUsize,
    resizing: Mutex<()>,
}

impl Pool {
    /// Starts from the default settings.
    pub fn builder() -> PoolBuilder {
        PoolBuilder::new()
    }

    pub(crate) fn start(
        shared: Shared,
        register_buffers: bool,
        background_writer: bool,
    ) -> Result<Self> {
        let pool = Self(Arc::new(Owner {
            shared: Arc::new(shared),
            register_buffers,
            registered_bytes: AtomicUsize::new(0),
            resizing: Mutex::new(()),
        }));
        pool.register_frames();
        if background_writer {
            pool.0.shared.demand_writer()?;
        }
        Ok(pool)
    }

    /// Opens a regular file or a block device, and locks it against other openers.
    pub fn open(&self, path: impl AsRef<Path>, options: FileOptions) -> Result<File> {
        let file = OpenFile::open(&self.0.shared, path.as_ref(), options)?;
        Ok(File::new(self.clone(), file))
    }

    /// Flushes every open file, while readers and writers carry on. A failure in one file does not
    /// stop the others from being flushed.
    pub fn flush(&self) -> Result<()> {
        let files = self.0.shared.files.all();
        let failures = files.iter().filter_map(|file| file.flush().err());
        let failures: Vec<Error> = failures
            .filter(|error| error.kind() != ErrorKind::Closed)
            .collect();
        failures.into_iter().next().map_or(Ok(()), Err)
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
        Ok(self
            .0
            .shared
            .files
            .oldest_unflushed_lsn()
            .map_or(next_lsn, |oldest| oldest.min(next_lsn)))
    }

    /// Changes the number of frames, up to [`PoolBuilder::max_frames`], while the pool is in use.
    ///
    /// Shrinking writes out and evicts the pages in the frames that go, and returns their memory
    /// to the system. It waits for guards on those pages, so the caller must hold none. If a page
    /// cannot be written, the pool keeps its size.
    pub fn resize(&self, frames: usize) -> Result<()> {
        let shared = &self.0.shared;
        let most = shared.frames.reserved();
        if !(1..=most).contains(&frames) {
            return Err(Error::invalid(format!(
                "cannot resize to {frames} frames: this pool can have from 1 to {most} (its max_frames)"
            )));
        }
        let _resizing = self.0.resizing.lock();
        let before = shared.frame_count();
        if frames > before {
            shared.grow(frames);
            self.register_frames();
        } else if frames < before {
            shared.shrink(frames)?;
            self.register_frames();
            // SAFETY: the frames from here up are retired, so no guard or request has them, and
            // they were just left out of the registration.
            unsafe { shared.arena.release_from(frames) };
        }
        Ok(())
    }

    fn register_frames(&self) {
        if self.0.register_buffers {
            self.0
                .registered_bytes
                .store(self.0.shared.register_memory(self.frames()), Relaxed);
        }
    }

    /// How many pages the pool can hold.
    pub fn frames(&self) -> usize {
        self.0.shared.frame_count()
    }

    /// The size of a page in bytes.
    pub fn page_size(&self) -> usize {
        self.0.shared.page_size
    }

    /// The counts of all threads together.
    pub fn stats(&self) -> Stats {
        self.0.shared.counters.total()
    }

    /// The calling thread's counts, cheap enough to take around a single access.
    ///
    /// Use the difference between two calls: a new thread inherits the counts of one that has
    /// exited, and beyond 127 running threads the rest count together.
    #[inline]
    pub fn thread_stats(&self) -> Stats {
        self.0.shared.counters.of_lane(Lane::current())
    }

    /// What the eviction policy is doing.
    pub fn policy_stats(&self) -> PolicyStats {
        self.0.shared.policy.stats()
    }

    /// The I/O engine that runs.
    pub fn engine(&self) -> EngineKind {
        self.0.shared.engine.kind()
    }

    /// Why io_uring is not the engine, if it was tried and refused.
    pub fn fallback_reason(&self) -> Option<&str> {
        self.0.shared.engine.fallback_reason()
    }

    /// How much of the pool's memory is registered with io_uring. The rest works without.
    pub fn registered_bytes(&self) -> usize {
        self.0.registered_bytes.load(Relaxed)
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let shared = self.shared.clone();
        outside_wakers(move || {
            shared.writer.stop();
            shared.engine.shutdown();
        });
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
