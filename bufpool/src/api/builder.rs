//! A pool's settings.

use std::sync::Arc;
use std::time::Duration;

use blockdev::{Engine, EngineKind};

use super::Pool;
use super::pool::Layers;
use crate::cache::{Cache, Polling};
use crate::error::{Error, Result};
use crate::memory::{Memory, Transfers};
use crate::policy::{AnyReplacer, Policy};
use crate::stats::Counters;
use crate::writeback::{WriteBack, WriteBackOptions};

const DEFAULT_MEMORY_BYTES: usize = 64 << 20;
/// Covers nearly every read from a local solid-state disk.
const DEFAULT_POLL_FOR: Duration = Duration::from_micros(250);
const PAGE_SIZES: std::ops::RangeInclusive<usize> = 512..=65_536;
/// Frame numbers are 32 bits, with room for the policies to number their ghosts too.
const MOST_FRAMES: usize = 1 << 30;

#[derive(Clone, Copy, Debug)]
enum Size {
    Frames(usize),
    Bytes(usize),
}

/// Settings for a new [`Pool`], from [`Pool::builder`].
#[derive(Clone)]
#[must_use]
pub struct PoolBuilder {
    size: Size,
    max_frames: Option<usize>,
    page_size: usize,
    policy: Policy,
    engine: Option<EngineKind>,
    read_ahead: bool,
    poll_for: Duration,
    wait_for_frame: Duration,
    background_writer: bool,
    max_dirty_share: Option<f64>,
    register_buffers: bool,
    pages_in_core_dumps: bool,
    #[cfg(feature = "sim")]
    disk: Option<blockdev::sim::Disk>,
}

impl PoolBuilder {
    pub(crate) fn new() -> Self {
        Self {
            size: Size::Bytes(DEFAULT_MEMORY_BYTES),
            max_frames: None,
            page_size: 4096,
            policy: Policy::default(),
            engine: None,
            read_ahead: true,
            poll_for: DEFAULT_POLL_FOR,
            wait_for_frame: Duration::ZERO,
            background_writer: true,
            max_dirty_share: None,
            register_buffers: true,
            pages_in_core_dumps: false,
            #[cfg(feature = "sim")]
            disk: None,
        }
    }

    /// How many pages the pool holds. Replaces [`memory`](Self::memory).
    pub fn frames(self, frames: usize) -> Self {
        Self {
            size: Size::Frames(frames),
            ..self
        }
    }

    /// How many bytes of pages the pool holds, rounded down to whole pages; 64 MiB by default.
    /// Replaces [`frames`](Self::frames).
    pub fn memory(self, bytes: usize) -> Self {
        Self {
            size: Size::Bytes(bytes),
            ..self
        }
    }

    /// The most frames that [`Pool::resize`] may grow the pool to; its first size by default.
    /// A frame in reserve costs address space and its bookkeeping, but no page of memory.
    pub fn max_frames(self, frames: usize) -> Self {
        Self {
            max_frames: Some(frames),
            ..self
        }
    }

    /// The page size in bytes: a power of two from 512 to 65,536. The default is 4,096.
    pub fn page_size(self, bytes: usize) -> Self {
        Self {
            page_size: bytes,
            ..self
        }
    }

    /// The eviction policy. The default is Chameleon. [`Policy::write_weight`] sets how hard it tries
    /// to save writes, and [`Policy::size_advice`] has it estimate the miss ratio at other sizes.
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Demands one I/O engine. By default the pool uses io_uring, or threads where that is refused.
    pub fn engine(self, engine: EngineKind) -> Self {
        Self {
            engine: Some(engine),
            ..self
        }
    }

    /// Whether to read ahead of runs at a constant stride. On by default.
    pub fn read_ahead(self, on: bool) -> Self {
        Self {
            read_ahead: on,
            ..self
        }
    }

    /// How long a thread or task may poll io_uring for its read before it sleeps; 250 µs by default.
    ///
    /// Polling spends processor time to shorten a miss. It stops by itself while reads take longer
    /// than this, or another thread could use the core. Zero turns it off.
    pub fn poll_for(self, limit: Duration) -> Self {
        Self {
            poll_for: limit,
            ..self
        }
    }

    /// How long a miss or an append waits when guards and pins have every frame, before it fails with
    /// [`AllFramesPinned`](crate::ErrorKind::AllFramesPinned). By default it fails at once.
    ///
    /// Threads and tasks get frames in the order that they came. Those that wait while they have
    /// guards may be waiting for one another, so the limit is also what ends such a deadlock.
    pub fn wait_for_frame(self, limit: Duration) -> Self {
        Self {
            wait_for_frame: limit,
            ..self
        }
    }

    /// Whether threads write dirty victims out before their frames are needed. On by default.
    /// When off, a blocking miss does that itself, and only an async one starts a thread.
    pub fn background_writer(self, on: bool) -> Self {
        Self {
            background_writer: on,
            ..self
        }
    }

    /// Limits dirty pages to this share of the frames: more than 0, and at most 1. That bounds what a
    /// flush or a close can have to write. By default there is no limit, and nothing is written early.
    ///
    /// The oldest are written from half the limit on. From three quarters, calls that would add one
    /// are slowed more and more, and at the limit they wait. The `try_` forms never do.
    pub fn max_dirty_share(self, share: f64) -> Self {
        Self {
            max_dirty_share: Some(share),
            ..self
        }
    }

    /// Whether to register the pool's memory with io_uring, as far as `RLIMIT_MEMLOCK` allows. On
    /// by default. It makes each transfer cheaper, and makes the memory resident from the start.
    pub fn register_buffers(self, on: bool) -> Self {
        Self {
            register_buffers: on,
            ..self
        }
    }

    /// Whether a core dump of the process includes the pool's pages. Off by default, since they are
    /// large and hold users' data.
    pub fn pages_in_core_dumps(self, on: bool) -> Self {
        Self {
            pages_in_core_dumps: on,
            ..self
        }
    }

    /// Keeps the pool's files on a simulated disk that fails on demand.
    #[cfg(feature = "sim")]
    pub fn simulated_disk(self, disk: blockdev::sim::Disk) -> Self {
        Self {
            disk: Some(disk),
            ..self
        }
    }

    /// Maps the memory and starts the I/O engine.
    pub fn build(self) -> Result<Pool> {
        let (frames, max_frames) = self.frame_counts()?;
        if let Some(share) = self
            .max_dirty_share
            .filter(|&share| !(share > 0.0 && share <= 1.0))
        {
            return Err(Error::invalid(format!(
                "max_dirty_share must be more than 0 and at most 1, not {share}"
            )));
        }
        let memory = Arc::new(Memory::new(
            frames,
            max_frames,
            self.page_size,
            self.pages_in_core_dumps,
        )?);
        let engine = self.start_engine()?;
        let polling = Polling::new(self.poll_for, engine.kind());
        let transfers = Arc::new(Transfers::new(
            engine,
            memory.clone(),
            self.register_buffers,
        ));
        let policy = AnyReplacer::new(&self.policy, frames, max_frames)
            .map_err(|error| Error::invalid(error.to_string()))?;
        let policy = Arc::new(policy);
        let is_simulated = transfers.engine().kind() == EngineKind::Simulated;
        let options = WriteBackOptions {
            in_background: self.background_writer,
            is_repeatable: is_simulated && !self.background_writer,
            max_dirty_share: self.max_dirty_share,
            pages_in_core_dumps: self.pages_in_core_dumps,
        };
        let writeback = Arc::new(WriteBack::new(memory.clone(), policy.clone(), options)?);
        let counters = Arc::new(Counters::new());
        let cache = Cache::new(
            memory.clone(),
            transfers.clone(),
            writeback.clone(),
            counters.clone(),
            policy,
            polling,
            self.read_ahead,
        );
        Ok(Pool(Arc::new(Layers {
            cache: Arc::new(cache.waiting_for_frames(self.wait_for_frame)),
            writeback,
            registered_bytes: transfers.fit_to_frames().into(),
            transfers,
            memory,
            counters,
            resizing: Default::default(),
        })))
    }

    fn frame_counts(&self) -> Result<(usize, usize)> {
        let page_size = self.page_size;
        if !page_size.is_power_of_two() || !PAGE_SIZES.contains(&page_size) {
            return Err(Error::invalid(format!(
                "the page size must be a power of two from 512 to 65536 bytes, not {page_size}"
            )));
        }
        let frames = match self.size {
            Size::Frames(frames) => frames,
            Size::Bytes(bytes) => bytes / page_size,
        };
        let max_frames = self.max_frames.unwrap_or(frames);
        let problem = if frames == 0 {
            format!("a pool needs at least one frame of {page_size} bytes")
        } else if max_frames < frames {
            format!("max_frames is {max_frames}, which is less than the pool's {frames} frames")
        } else if max_frames > MOST_FRAMES {
            format!("a pool has at most {MOST_FRAMES} frames, not {max_frames}")
        } else {
            return Ok((frames, max_frames));
        };
        Err(Error::invalid(problem))
    }

    fn start_engine(&self) -> Result<Engine> {
        #[cfg(feature = "sim")]
        if let Some(disk) = &self.disk {
            return Ok(Engine::simulated(disk.clone()));
        }
        Engine::new(self.engine).map_err(|cause| Error::io("cannot start the I/O engine", cause))
    }
}

impl std::fmt::Debug for PoolBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PoolBuilder")
            .field("size", &self.size)
            .field("page_size", &self.page_size)
            .field("policy", &self.policy)
            .finish_non_exhaustive()
    }
}
