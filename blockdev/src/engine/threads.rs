//! The engine for where io_uring is refused: blocking calls on workers that start as needed.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::sleepers::Sleepers;
use super::{Condition, Driver, EngineKind, Queue, queue_count, reject_after_shutdown};
use crate::device::OsFile;
use crate::{Device, OpenOptions, Request};

/// Each worker keeps one transfer in flight, and a deeper queue gains little on most disks.
const MAX_WORKERS: usize = 64;

pub(super) struct Threads(Arc<Shared>);

struct Shared {
    work: Mutex<Work>,
    work_arrived: Condvar,
    queues: Box<[CachePadded<Mutex<QueueState>>]>,
}

#[derive(Default)]
struct Work {
    waiting: VecDeque<(Queue, Request)>,
    workers: Vec<JoinHandle<()>>,
    /// Workers that are not in a transfer, and so will take a waiting request.
    free_workers: usize,
}

/// All queues share the workers. A queue only counts its requests and holds its waiters.
#[derive(Default)]
struct QueueState {
    in_flight: usize,
    sleepers: Sleepers,
    shut_down: bool,
}

impl Threads {
    pub(super) fn new() -> Self {
        Self(Arc::new(Shared {
            work: Mutex::default(),
            work_arrived: Condvar::new(),
            queues: (0..queue_count()).map(|_| CachePadded::default()).collect(),
        }))
    }

    /// Counts `requests` as in flight, or fails them and leaves none.
    fn admit(&self, queue: Queue, requests: &mut Vec<Request>) {
        let mut state = self.0.lock_queue(queue);
        if state.shut_down {
            drop(state);
            reject_after_shutdown(requests);
        } else {
            state.in_flight += requests.len();
        }
    }

    fn hand_to_workers(&self, queue: Queue, requests: impl ExactSizeIterator<Item = Request>) {
        let count = requests.len();
        if count == 0 {
            return;
        }
        let mut work = self.0.work.lock();
        work.waiting
            .extend(requests.map(|request| (queue, request)));
        while work.free_workers < work.waiting.len() && work.workers.len() < MAX_WORKERS {
            let shared = Arc::clone(&self.0);
            let Ok(worker) = thread::Builder::new()
                .name("blockdev-io".into())
                .spawn(move || shared.serve())
            else {
                break;
            };
            work.workers.push(worker);
            work.free_workers += 1;
        }
        // Where no thread can be started, the caller has to do the work.
        while work.workers.is_empty()
            && let Some((queue, request)) = work.waiting.pop_front()
        {
            MutexGuard::unlocked(&mut work, || self.0.run(queue, request));
        }
        drop(work);
        for _ in 0..count {
            if !self.0.work_arrived.notify_one() {
                break;
            }
        }
    }
}

impl Shared {
    fn lock_queue(&self, queue: Queue) -> MutexGuard<'_, QueueState> {
        self.queues[queue.index(self.queues.len())].lock()
    }

    fn serve(&self) {
        let mut work = self.work.lock();
        loop {
            if let Some((queue, request)) = work.waiting.pop_front() {
                work.free_workers -= 1;
                MutexGuard::unlocked(&mut work, || self.run(queue, request));
                work.free_workers += 1;
            } else if work.workers.is_empty() {
                // Shutdown has taken the handles.
                return;
            } else {
                self.work_arrived.wait(&mut work);
            }
        }
    }

    fn run(&self, queue: Queue, request: Request) {
        request.run_blocking();
        let mut state = self.lock_queue(queue);
        state.in_flight -= 1;
        let is_idle = state.in_flight == 0;
        state.sleepers.wake_satisfied(is_idle);
    }

    fn wait(&self, queue: Queue, done: Condition<'_>) -> bool {
        let mut state = self.lock_queue(queue);
        while !done() {
            if state.in_flight == 0 {
                return false;
            }
            Sleepers::sleep(&mut state, |state| &mut state.sleepers, done);
        }
        true
    }
}

impl Driver for Threads {
    fn kind(&self) -> EngineKind {
        EngineKind::Threads
    }

    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Device> {
        Ok(OsFile::open(path, options, &|| {})?.into_device())
    }

    fn queue(&self) -> Queue {
        Queue::of_this_thread(self.0.queues.len())
    }

    fn submit(&self, queue: Queue, requests: &mut Vec<Request>) {
        self.admit(queue, requests);
        self.hand_to_workers(queue, requests.drain(..));
    }

    fn submit_and_wait(
        &self,
        queue: Queue,
        requests: &mut Vec<Request>,
        done: Condition<'_>,
    ) -> bool {
        self.admit(queue, requests);
        let mut requests = requests.drain(..);
        if let Some(own) = requests.next() {
            self.hand_to_workers(queue, requests);
            self.0.run(queue, own);
        }
        self.0.wait(queue, done)
    }

    fn shutdown(&self) {
        for queue in (0..self.0.queues.len() as u16).map(Queue) {
            self.0.lock_queue(queue).shut_down = true;
            self.0.wait(queue, &|| false);
        }
        let workers = std::mem::take(&mut self.0.work.lock().workers);
        self.0.work_arrived.notify_all();
        for worker in workers {
            // Completions' panics are contained, so a worker has none to report.
            let _ = worker.join();
        }
    }
}
