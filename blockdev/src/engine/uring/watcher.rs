//! The thread that reaps for callers who will not: futures, and threads about to park.
//!
//! It sleeps in epoll on all the rings. If it wakes to find no watch alive, it parks where completions
//! cannot wake it. So a run of short watches costs no system call, and an unwatched engine wakes it
//! once at most.

use std::io::{self, PipeWriter, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::queue::RingQueue;
use crate::engine::MAX_QUEUES;
use crate::sys::Epoll;

/// How often to look at the rings if epoll stops working, as under a late seccomp filter.
const BLIND_POLL_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Watcher {
    shared: Arc<Shared>,
    stop_signal: PipeWriter,
}

struct Shared {
    queues: Arc<[RingQueue]>,
    epoll: Epoll,
    _stop_signal: io::PipeReader,
    watches: AtomicUsize,
    /// The thread is parked or not started. It sets this and then reads `watches`; a new watch does
    /// the reverse, so one of the two sees the other.
    needs_waking: AtomicBool,
    /// The thread could not be started.
    is_missing: AtomicBool,
    control: Mutex<Control>,
    wanted: Condvar,
}

#[derive(Default)]
struct Control {
    thread: Option<JoinHandle<()>>,
    stopped: bool,
}

impl Watcher {
    pub(super) fn new(queues: Arc<[RingQueue]>) -> io::Result<Self> {
        let epoll = Epoll::new()?;
        for (bit, queue) in queues.iter().enumerate() {
            epoll.add(queue.ring().kernel().as_raw_fd(), bit)?;
        }
        let (reader, stop_signal) = io::pipe()?;
        epoll.add(reader.as_raw_fd(), MAX_QUEUES)?;
        let shared = Arc::new(Shared {
            queues,
            epoll,
            _stop_signal: reader,
            watches: AtomicUsize::new(0),
            needs_waking: AtomicBool::new(true),
            is_missing: AtomicBool::new(false),
            control: Mutex::default(),
            wanted: Condvar::new(),
        });
        Ok(Self {
            shared,
            stop_signal,
        })
    }

    pub(super) fn begin(&self) {
        self.shared.watches.fetch_add(1, SeqCst);
        if !self.shared.needs_waking.load(SeqCst) {
            return;
        }
        let mut control = self.shared.control.lock();
        if control.thread.is_none() && !control.stopped {
            let shared = Arc::clone(&self.shared);
            control.thread = thread::Builder::new()
                .name("blockdev-watch".into())
                .spawn(move || shared.run())
                .ok();
            self.shared
                .is_missing
                .store(control.thread.is_none(), SeqCst);
        }
        drop(control);
        self.shared.wanted.notify_one();
        self.stand_in_if_missing();
    }

    pub(super) fn is_watched(&self) -> bool {
        self.shared.is_watched()
    }

    pub(super) fn end(&self) {
        self.shared.watches.fetch_sub(1, SeqCst);
    }

    /// With no thread to keep a watch's promise, the caller keeps it by waiting for everything.
    pub(super) fn stand_in_if_missing(&self) {
        if self.shared.is_missing.load(SeqCst) && self.shared.is_watched() {
            self.shared.queues.iter().for_each(RingQueue::drain);
        }
    }

    pub(super) fn stop(&self) {
        let mut control = self.shared.control.lock();
        control.stopped = true;
        let Some(thread) = control.thread.take() else {
            return;
        };
        drop(control);
        self.shared.wanted.notify_one();
        if (&self.stop_signal).write_all(&[0]).is_ok() {
            // Completions' panics are contained, so the thread has none to report.
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn is_watched(&self) -> bool {
        self.watches.load(SeqCst) > 0
    }

    fn run(&self) {
        let mut ready_bits = u64::MAX;
        while self.park_until_watched() {
            for (bit, queue) in self.queues.iter().enumerate() {
                if ready_bits >> bit & 1 != 0 {
                    queue.poll();
                }
            }
            ready_bits = self.epoll.wait().unwrap_or_else(|_| {
                thread::sleep(BLIND_POLL_INTERVAL);
                u64::MAX
            });
        }
    }

    /// Returns false when it is time to exit.
    fn park_until_watched(&self) -> bool {
        let mut control = self.control.lock();
        self.needs_waking.store(true, SeqCst);
        while !control.stopped && !self.is_watched() {
            self.wanted.wait(&mut control);
        }
        self.needs_waking.store(false, SeqCst);
        !control.stopped
    }
}
