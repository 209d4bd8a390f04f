//! How to wait for a read: by polling, asleep on a queue, or in a blocking call.
//!
//! Putting a core to sleep and waking it costs a third as much as a read from a fast disk, and
//! leaves its caches cold. Polling is a waste on a slow disk, and whenever another thread could use
//! the core.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use blockdev::{EngineKind, Request};
use crossbeam_utils::CachePadded;

use super::Cache;
use crate::ids::FrameId;
use crate::lane::Lane;
use crate::memory::State;
use crate::stats::Counter;

/// Polling stops when this many more polls have run out of time than have succeeded.
const MOST_STRIKES: u32 = 8;
/// While it is stopped, one wait in this many tries again.
const WAITS_PER_RETRY: u32 = 64;
/// Only a thread that sleeps is moved to the core that takes the disk's interrupts, and on a disk
/// with one queue, reads from any other can take half as long again. This is too seldom for a p99.
const WAITS_PER_NAP: u64 = 128;
/// One wait in this many offers its core to other threads, to learn whether any wants it.
const WAITS_PER_OFFER: u64 = 16;
/// An offer that lasts longer than this was taken. Interrupts are shorter.
const LONGEST_REFUSED_OFFER: Duration = Duration::from_micros(50);
/// A taken offer can cost a whole time slice. Pausing this many times as long keeps that to 1%.
const PAUSE_PER_TAKEN_OFFER: u32 = 100;
/// The shortest outlasts the gaps in a crowd's reads. The longest is for a process that was stopped.
const PAUSES: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(500)];

pub(crate) struct Polling {
    limit: Duration,
    has_rings: bool,
    cores: usize,
    waiting_threads: CachePadded<AtomicUsize>,
    /// Counts timeouts up to `MOST_STRIKES`, and from there the waits that did not poll.
    strikes: AtomicU32,
    /// Until when other threads are taken to want the cores, in milliseconds from `start`.
    paused_until_ms: AtomicU64,
    start: Instant,
}

impl Polling {
    pub fn new(limit: Duration, engine: EngineKind) -> Self {
        let has_rings = engine == EngineKind::IoUring;
        Self {
            // Other engines need the core for their own threads.
            limit: if has_rings { limit } else { Duration::ZERO },
            has_rings,
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            waiting_threads: CachePadded::default(),
            strikes: AtomicU32::new(0),
            paused_until_ms: AtomicU64::new(0),
            start: Instant::now(),
        }
    }

    /// Whether a wait that starts now should poll. Racing updates may be lost.
    fn is_worthwhile(&self) -> bool {
        if self.limit.is_zero()
            || self.ms_after(Duration::ZERO) < self.paused_until_ms.load(Relaxed)
        {
            return false;
        }
        let strikes = self.strikes.load(Relaxed);
        if strikes >= MOST_STRIKES {
            let retry = strikes >= MOST_STRIKES + WAITS_PER_RETRY;
            self.strikes
                .store(if retry { MOST_STRIKES - 1 } else { strikes + 1 }, Relaxed);
        }
        strikes < MOST_STRIKES
    }

    fn ms_after(&self, time: Duration) -> u64 {
        (self.start.elapsed() + time).as_millis() as u64
    }

    fn pause(&self, time: Duration) {
        let until_ms = self.ms_after(time.clamp(PAUSES[0], PAUSES[1]));
        if until_ms > self.paused_until_ms.load(Relaxed) {
            self.paused_until_ms.store(until_ms, Relaxed);
        }
    }

    /// The pool sees only the threads that wait in it. The scheduler sees them all.
    fn offer_core(&self) {
        let start = Instant::now();
        std::thread::yield_now();
        let lent = start.elapsed();
        if lent > LONGEST_REFUSED_OFFER {
            self.pause(lent * PAUSE_PER_TAKEN_OFFER);
        }
    }

    pub fn note_success(&self) {
        let strikes = self.strikes.load(Relaxed);
        if strikes > 0 {
            self.strikes.store(strikes.min(MOST_STRIKES) - 1, Relaxed);
        }
    }
}

/// One wait's polling.
#[derive(Clone, Copy)]
pub(super) struct PollTimer {
    since: Instant,
    reads_reaped: u64,
}

impl Cache {
    pub(super) fn begin_polling(&self) -> Option<PollTimer> {
        self.polling.is_worthwhile().then(|| self.timer_from_now())
    }

    /// Whether to go on. Behind a deep queue a read takes long on a fast disk too, so the time starts
    /// again while this thread is reaping other reads.
    pub(super) fn keep_polling(&self, timer: &mut PollTimer) -> bool {
        if timer.since.elapsed() < self.polling.limit {
            return true;
        }
        let before = std::mem::replace(timer, self.timer_from_now());
        let is_progress = timer.reads_reaped != before.reads_reaped;
        if !is_progress {
            self.polling.strikes.fetch_add(1, Relaxed);
        }
        is_progress
    }

    /// Whether a thread's miss should be a blocking call. Without polling, a ring only adds to its
    /// cost, and of the threads asleep on one, all but one are woken twice.
    pub(super) fn should_read_blocking(&self) -> bool {
        self.polling.has_rings && !self.should_thread_poll()
    }

    /// Asked once for each wait.
    fn should_thread_poll(&self) -> bool {
        self.counters.add(Counter::Waits, 1);
        !self.waits().is_multiple_of(WAITS_PER_NAP) && self.polling.is_worthwhile()
    }

    fn waits(&self) -> u64 {
        self.counters.get(Lane::current(), Counter::Waits)
    }

    fn timer_from_now(&self) -> PollTimer {
        PollTimer {
            since: Instant::now(),
            reads_reaped: self.counters.get(Lane::current(), Counter::ReadsReaped),
        }
    }

    /// Starts `requests`, and sees the frame's read through on this thread. `false` means that it has
    /// not ended, and that there is nothing to reap for it.
    pub(super) fn await_read(
        &self,
        frame: FrameId,
        seen: State,
        requests: &mut Vec<Request>,
    ) -> bool {
        let polling = &self.polling;
        if polling.waiting_threads.fetch_add(1, Relaxed) >= polling.cores {
            polling.pause(Duration::ZERO);
        }
        let ended = || self.read_ended(frame, seen);
        let has_ended = match self.memory[frame].queue() {
            Some(queue) => {
                // A thread's own read goes to a ring only in order to be polled for.
                if polling.has_rings && (!requests.is_empty() || self.should_thread_poll()) {
                    self.engine().submit(queue, requests);
                    self.stay_awake_for(frame, seen);
                }
                (requests.is_empty() && ended())
                    || self.engine().submit_and_wait(queue, requests, &ended)
            }
            None => {
                requests.drain(..).for_each(Request::run_blocking);
                ended()
            }
        };
        polling.waiting_threads.fetch_sub(1, Relaxed);
        has_ended
    }

    /// Polls for as long as that is worthwhile.
    fn stay_awake_for(&self, frame: FrameId, seen: State) {
        let polling = &self.polling;
        if self.waits() % WAITS_PER_OFFER == 1 {
            polling.offer_core();
        }
        let mut timer = self.timer_from_now();
        // No pause instruction: the clock is pause enough, and a hypervisor may trap on them.
        while self.is_still_loading(frame, seen)
            && polling.waiting_threads.load(Relaxed) <= polling.cores
            && self.keep_polling(&mut timer)
        {}
        if self.read_ended(frame, seen) {
            polling.note_success();
        }
    }
}
