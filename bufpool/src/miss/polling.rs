//! Deciding when to poll for a read rather than sleep.
//!
//! Putting a core to sleep and waking it costs a third as much as a read from a fast disk, and
//! leaves its caches cold. Polling is a waste on a slow disk, or when threads outnumber cores.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use blockdev::EngineKind;
use crossbeam_utils::CachePadded;

use crate::frame::State;
use crate::ids::FrameId;
use crate::shared::Shared;

/// Polling stops when this many more polls have run out of time than have succeeded.
const MOST_STRIKES: u32 = 8;
/// While it is stopped, one wait in this many tries again.
const WAITS_PER_RETRY: u32 = 64;

pub(crate) struct Polling {
    limit: Duration,
    cores: usize,
    waiting_threads: CachePadded<AtomicUsize>,
    /// Counts timeouts up to `MOST_STRIKES`, and from there the waits that did not poll.
    strikes: AtomicU32,
}

impl Polling {
    pub fn new(limit: Duration, engine: EngineKind) -> Self {
        Self {
            // Other engines need the core for their own threads.
            limit: if engine == EngineKind::IoUring {
                limit
            } else {
                Duration::ZERO
            },
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            waiting_threads: CachePadded::default(),
            strikes: AtomicU32::new(0),
        }
    }

    /// When to give up, if a wait that starts now should poll. Racing updates may be lost.
    pub fn deadline(&self) -> Option<Instant> {
        let strikes = self.strikes.load(Relaxed);
        if strikes >= MOST_STRIKES {
            let retry = strikes >= MOST_STRIKES + WAITS_PER_RETRY;
            self.strikes
                .store(if retry { MOST_STRIKES - 1 } else { strikes + 1 }, Relaxed);
            return None;
        }
        (!self.limit.is_zero()).then(|| Instant::now().checked_add(self.limit))?
    }

    pub fn note_success(&self) {
        let strikes = self.strikes.load(Relaxed);
        if strikes > 0 {
            self.strikes.store(strikes.min(MOST_STRIKES) - 1, Relaxed);
        }
    }

    pub fn note_timeout(&self) {
        self.strikes.fetch_add(1, Relaxed);
    }
}

impl Shared {
    /// Submits `requests`, and reaps on this thread until the frame's read has ended. `false` means
    /// that it has not, and that its queue has nothing in flight.
    pub fn await_read(
        &self,
        frame: FrameId,
        seen: State,
        requests: &mut Vec<blockdev::Request>,
    ) -> bool {
        let (polling, queue) = (&self.polling, self.queue_of(frame));
        let has_a_core = polling.waiting_threads.fetch_add(1, Relaxed) < polling.cores;
        let ended = || self.read_ended(frame, seen);
        if let Some(deadline) = has_a_core.then(|| polling.deadline()).flatten() {
            if !requests.is_empty() {
                self.engine.submit(queue, requests);
            }
            while self.is_still_loading(frame, seen)
                && polling.waiting_threads.load(Relaxed) <= polling.cores
                && Instant::now() < deadline
            {
                std::hint::spin_loop();
            }
            if ended() {
                polling.note_success()
            } else {
                polling.note_timeout()
            }
        }
        let has_ended = (requests.is_empty() && ended())
            || self.engine.submit_and_wait(queue, requests, &ended);
        polling.waiting_threads.fetch_sub(1, Relaxed);
        has_ended
    }
}
