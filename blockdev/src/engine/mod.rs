//! The interface to the engines, and the choice among them.

#[cfg(feature = "sim")]
mod simulated;
mod sleepers;
mod threads;
mod uring;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fmt, io};

use crate::{Device, OpenOptions, Request, Segment};

/// Past this many queues, sharing one costs less than the locked memory of more rings.
const MAX_QUEUES: usize = 16;

/// What a waiter waits for. The thread that runs a completion asks on behalf of the sleepers.
type Condition<'a> = &'a (dyn Fn() -> bool + Sync);

/// The ways of doing I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EngineKind {
    /// Linux's io_uring.
    IoUring,
    /// Blocking calls on a pool of threads.
    Threads,
    /// An in-memory disk, for tests.
    Simulated,
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::IoUring => "io_uring",
            Self::Threads => "threads",
            Self::Simulated => "simulated",
        })
    }
}

/// Names one of an engine's queues. Any thread may use any queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Queue(u16);

impl Queue {
    /// The queue as a number, to keep in an atomic.
    pub fn to_bits(self) -> u16 {
        self.0
    }

    /// The reverse of [`to_bits`](Self::to_bits). Every number names some queue.
    pub fn from_bits(bits: u16) -> Self {
        Self(bits)
    }

    /// Deals threads out over `count` queues in turn.
    fn of_this_thread(count: usize) -> Self {
        static THREADS_SEEN: AtomicU32 = AtomicU32::new(0);
        thread_local!(static NUMBER: u32 = THREADS_SEEN.fetch_add(1, Ordering::Relaxed));
        Self(NUMBER.with(|number| number % count as u32) as u16)
    }

    fn index(self, count: usize) -> usize {
        self.0 as usize % count
    }
}

/// One way of doing I/O. [`Engine`]'s methods of the same names give the contracts.
trait Driver: Send + Sync {
    fn kind(&self) -> EngineKind;
    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Device>;
    /// # Safety
    ///
    /// As for [`Engine::register_memory`].
    unsafe fn register_memory(&self, _regions: &[Segment]) -> usize {
        0
    }
    fn queue(&self) -> Queue;
    fn submit(&self, queue: Queue, requests: &mut Vec<Request>);
    fn submit_soon(&self, queue: Queue, requests: &mut Vec<Request>) {
        self.submit(queue, requests);
    }
    fn submit_and_wait(
        &self,
        queue: Queue,
        requests: &mut Vec<Request>,
        done: Condition<'_>,
    ) -> bool;
    fn poll(&self, _queue: Queue) {}
    fn begin_watch(&self) {}
    fn end_watch(&self) {}
    fn shutdown(&self);
}

/// Opens devices and carries out requests on them.
pub struct Engine {
    driver: Arc<dyn Driver>,
    fallback_reason: Option<String>,
}

impl Engine {
    /// Starts the engine demanded, or with `None` io_uring if it works here and threads if not.
    pub fn new(demand: Option<EngineKind>) -> io::Result<Engine> {
        match demand {
            Some(EngineKind::IoUring) => uring::Uring::start().map(Self::over),
            Some(EngineKind::Threads) => Ok(Self::over(threads::Threads::new())),
            Some(EngineKind::Simulated) => Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "the simulated engine needs a simulated disk to run on",
            )),
            None => Ok(uring::Uring::start()
                .map(Self::over)
                .unwrap_or_else(|refusal| {
                    let mut engine = Self::over(threads::Threads::new());
                    engine.fallback_reason = Some(refusal.to_string());
                    engine
                })),
        }
    }

    /// An engine with no threads, whose files are on `disk`.
    ///
    /// Requests complete inside the calls that reap, or at once while a [`Watch`] lives. Nothing
    /// blocks, so [`wait`](Self::wait) and [`shutdown`](Self::shutdown) do not wait for a request that
    /// another thread is completing, and a completion's panic reaches the caller, once every pending
    /// request has completed.
    #[cfg(feature = "sim")]
    pub fn simulated(disk: crate::sim::Disk) -> Engine {
        Self::over(simulated::Simulated::new(disk))
    }

    fn over(driver: impl Driver + 'static) -> Engine {
        Engine {
            driver: Arc::new(driver),
            fallback_reason: None,
        }
    }

    /// Which engine runs.
    pub fn kind(&self) -> EngineKind {
        self.driver.kind()
    }

    /// Why threads run although io_uring was tried first.
    pub fn fallback_reason(&self) -> Option<&str> {
        self.fallback_reason.as_deref()
    }

    /// Opens a regular file or block device and locks it: exclusively, or shared if read-only. A
    /// conflicting lock is [`io::ErrorKind::ResourceBusy`].
    ///
    /// If the last holder has closed the file or died with transfers in flight, this waits up to a
    /// minute for them, and may run completions meanwhile. Then it syncs the file and drops it from
    /// the kernel's cache, so that reads show what the disk holds.
    pub fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Device> {
        options.validate()?;
        self.driver.open(path, options)
    }

    /// Replaces the memory that the kernel keeps pinned for transfers, and returns how many bytes it
    /// took, counted from the start of `regions`. Other memory works too, at a little more CPU for
    /// each transfer. An empty slice unregisters. Requests may be in flight meanwhile.
    ///
    /// # Safety
    ///
    /// The regions must stay mapped to the same pages (no `munmap`, no `MADV_DONTNEED`) until a later
    /// call leaves them out or the engine shuts down. Otherwise transfers reach the old pages.
    pub unsafe fn register_memory(&self, regions: &[Segment]) -> usize {
        // SAFETY: the contract is the same.
        unsafe { self.driver.register_memory(regions) }
    }

    /// The calling thread's queue.
    pub fn queue(&self) -> Queue {
        self.driver.queue()
    }

    /// Drains `requests` into `queue` as one batch. It does not wait for I/O or for room, and errors
    /// go to the completions.
    pub fn submit(&self, queue: Queue, requests: &mut Vec<Request>) {
        if !requests.is_empty() {
            self.driver.submit(queue, requests);
        }
    }

    /// Like [`submit`](Self::submit), but behind others a few requests gather, to share a system call.
    /// They start at the latest when the queue is next polled, waited on, watched or submitted to.
    pub fn submit_soon(&self, queue: Queue, requests: &mut Vec<Request>) {
        self.driver.submit_soon(queue, requests);
    }

    /// [`submit`](Self::submit) and then [`wait`](Self::wait), in one system call where it can. The
    /// thread engine runs the first request on the calling thread.
    pub fn submit_and_wait(
        &self,
        queue: Queue,
        requests: &mut Vec<Request>,
        done: &(dyn Fn() -> bool + Sync),
    ) -> bool {
        self.driver.submit_and_wait(queue, requests, done)
    }

    /// Runs `queue`'s completions, sleeping as needed, until `done()` (returns true) or until nothing
    /// is in flight there (returns false). A request is in flight until its completion has returned.
    ///
    /// `done` must be cheap, must not call the engine, and should be made true by a completion on
    /// `queue`. Other threads call it too, so that of many waiters only the satisfied ones are woken.
    pub fn wait(&self, queue: Queue, done: &(dyn Fn() -> bool + Sync)) -> bool {
        self.driver.submit_and_wait(queue, &mut Vec::new(), done)
    }

    /// Runs the completions that are ready on `queue`, unless another thread is seeing to them. It
    /// makes no system call unless it has requests to start, and never sleeps unless the kernel
    /// refuses io_uring or its workers, so that the caller has to do the transfers.
    pub fn poll(&self, queue: Queue) {
        self.driver.poll(queue);
    }

    /// While the result lives, every request on every queue completes with no call from anyone.
    pub fn watch(&self) -> Watch {
        let watch = Watch(Arc::clone(&self.driver));
        self.driver.begin_watch();
        watch
    }

    /// Waits for everything in flight, unregisters memory and joins the engine's threads. Later
    /// requests fail. Dropping the engine does the same.
    pub fn shutdown(&self) {
        self.driver.shutdown();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.shutdown();
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("kind", &self.kind())
            .field("fallback_reason", &self.fallback_reason)
            .finish()
    }
}

/// Keeps requests completing in the background. See [`Engine::watch`].
#[must_use = "requests are only watched while this lives"]
pub struct Watch(Arc<dyn Driver>);

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.end_watch();
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}

/// One queue for each core, so that running threads seldom share one.
fn queue_count() -> usize {
    std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(MAX_QUEUES)
}

fn reject_after_shutdown(requests: &mut Vec<Request>) {
    for request in requests.drain(..) {
        request.complete_contained(Err(io::Error::other("the I/O engine has shut down")));
    }
}
