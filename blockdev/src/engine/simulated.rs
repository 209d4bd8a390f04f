//! The engine of the simulated disk.
//!
//! Model checkers run on it, switching threads inside completions and conditions. So it holds no
//! lock while it calls either, never blocks, and uses no thread-locals.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::thread;

use parking_lot::Mutex;

use super::{Condition, Driver, EngineKind, Queue, reject_after_shutdown};
use crate::sim::Disk;
use crate::{Device, OpenOptions, Request};

pub(super) struct Simulated {
    disk: Disk,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each with the disk's ticket, if it is a direct write.
    pending: VecDeque<(Request, Option<u64>)>,
    watches: usize,
    shut_down: bool,
}

impl Simulated {
    pub(super) fn new(disk: Disk) -> Self {
        Self {
            disk,
            state: Mutex::default(),
        }
    }

    /// Carries out and completes one pending request, if there is any.
    ///
    /// A panic of the observer or the completion goes on only once nothing is pending, since the
    /// callers that it unwinds may have lent their memory to requests, or wait for them on drop.
    fn complete_one(&self) -> bool {
        let Some(outcome) = self.complete_one_caught() else {
            return false;
        };
        if let Err(panic) = outcome {
            while self.complete_one_caught().is_some() {}
            // A second panic would abort a failing test before it could report.
            if !thread::panicking() {
                resume_unwind(panic);
            }
        }
        true
    }

    fn complete_one_caught(&self) -> Option<thread::Result<()>> {
        let mut state = self.state.lock();
        let next = self.disk.choose_pending(state.pending.len());
        let (mut request, ticket) = state.pending.remove(next)?;
        drop(state);
        let (result, transferred) = request.transfer_caught();
        if let Some(ticket) = ticket {
            self.disk.end_write(ticket);
        }
        let completed = catch_unwind(AssertUnwindSafe(|| request.complete(result)));
        Some(transferred.and(completed))
    }

    fn complete_all(&self) {
        while self.complete_one() {}
    }
}

impl Driver for Simulated {
    fn kind(&self) -> EngineKind {
        EngineKind::Simulated
    }

    fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Device> {
        self.disk.open(path, options)
    }

    fn queue(&self) -> Queue {
        Queue(0)
    }

    fn submit(&self, _queue: Queue, requests: &mut Vec<Request>) {
        let mut state = self.state.lock();
        if state.shut_down {
            drop(state);
            return reject_after_shutdown(requests);
        }
        for request in requests.drain(..) {
            let write = request.as_direct_write();
            let ticket = write.map(|(identity, range)| self.disk.begin_write(identity, range));
            state.pending.push_back((request, ticket));
        }
        let is_watched = state.watches > 0;
        drop(state);
        if is_watched {
            self.complete_all();
        }
    }

    fn submit_and_wait(
        &self,
        queue: Queue,
        requests: &mut Vec<Request>,
        done: Condition<'_>,
    ) -> bool {
        self.submit(queue, requests);
        while !done() {
            if !self.complete_one() {
                return done();
            }
        }
        true
    }

    fn poll(&self, _queue: Queue) {
        // At least one is ready, so that a polling loop ends.
        let pending = self.state.lock().pending.len();
        for _ in 0..=self.disk.choose_pending(pending) {
            self.complete_one();
        }
    }

    fn begin_watch(&self) {
        self.state.lock().watches += 1;
        self.complete_all();
    }

    fn end_watch(&self) {
        self.state.lock().watches -= 1;
    }

    fn shutdown(&self) {
        self.state.lock().shut_down = true;
        self.complete_all();
    }
}
