//! Threads that start as they are needed, so that one slow job does not hold up another.

use std::any::Any;
use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock};

use crate::error::{Error, Result};
use crate::event::{Event, park_thread};
use crate::sync::{Mutex, thread};
use crate::waking::Waiter;

/// So many files must be slow at once before another has to wait its turn.
const MOST_THREADS: usize = 64;

type Job = Box<dyn FnOnce() + Send>;

pub(super) struct Workers {
    name: &'static str,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    idle: Vec<Waiter>,
    threads: Vec<thread::JoinHandle<()>>,
    is_stopping: bool,
    /// Only the simulated disk's observer can raise one, and it should fail its test.
    panic: Option<Box<dyn Any + Send>>,
}

/// The result of a job, for any number of threads and tasks to wait for.
pub(super) struct Outcome<T> {
    result: OnceLock<Result<T>>,
    ready: Event,
}

impl<T: Clone> Outcome<T> {
    pub fn new() -> Arc<Self> {
        let (result, ready) = Default::default();
        Arc::new(Self { result, ready })
    }

    pub fn set(&self, result: Result<T>) {
        let _ = self.result.set(result);
        self.ready.notify_surely();
    }

    pub fn wait(&self) -> Result<T> {
        self.ready.wait_for(|| self.result.get().cloned())
    }

    pub async fn wait_async(&self) -> Result<T> {
        self.ready
            .wait_for_async(|| self.result.get().cloned())
            .await
    }
}

impl Workers {
    pub fn new(name: &'static str) -> Arc<Self> {
        let state = Mutex::default();
        Arc::new(Self { name, state })
    }

    /// Fails only if there is no thread and none can be started.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) -> Result<()> {
        let mut state = self.state.lock();
        let idle = state.idle.pop();
        if idle.is_none() && state.threads.len() < MOST_THREADS && !state.is_stopping {
            let workers = self.clone();
            let builder = thread::Builder::new().name(self.name.into());
            match builder.spawn(move || workers.serve()) {
                Ok(thread) => state.threads.push(thread),
                Err(_) if !state.threads.is_empty() => {}
                Err(cause) => return Err(Error::io("cannot start a thread for write-back", cause)),
            }
        }
        state.jobs.push_back(Box::new(job));
        drop(state);
        idle.into_iter().for_each(Waiter::wake);
        Ok(())
    }

    /// Does `work` on each item, on this thread and up to `helpers` others. Gives the results in order.
    pub fn map<T: Send + Sync + 'static>(
        self: &Arc<Self>,
        items: Vec<T>,
        helpers: usize,
        work: impl Fn(&T) -> Result<()> + Send + Sync + 'static,
    ) -> Vec<Result<()>> {
        let outcomes: Vec<_> = items.iter().map(|_| Outcome::new()).collect();
        let rest = Mutex::new(items.into_iter().zip(outcomes.clone()));
        let workers = self.clone();
        let work_through = Arc::new(move || {
            while let Some((item, outcome)) = { rest.lock().next() } {
                let result = workers.contain(|| work(&item));
                drop(item);
                outcome.set(result);
            }
        });
        for _ in 0..helpers.min(outcomes.len().saturating_sub(1)) {
            let work_through = work_through.clone();
            // With no helper, this thread does it all.
            let _ = self.run(move || work_through());
        }
        work_through();
        let results = outcomes.iter().map(|outcome| outcome.wait()).collect();
        self.resume_panic();
        results
    }

    /// Turns a panic into an error, so that the bookkeeping around `work` is done. It is raised
    /// again by [`resume_panic`](Self::resume_panic).
    pub fn contain<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            self.state.lock().panic.get_or_insert(panic);
            Err(Error::io(
                "cannot write",
                io::Error::other("a panic came in the way"),
            ))
        })
    }

    pub fn resume_panic(&self) {
        let panic = self.state.lock().panic.take();
        if let Some(panic) = panic.filter(|_| !std::thread::panicking()) {
            resume_unwind(panic);
        }
    }

    /// Waits for the jobs that have been given.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopping = true;
        let (idle, threads) = (
            std::mem::take(&mut state.idle),
            std::mem::take(&mut state.threads),
        );
        drop(state);
        idle.into_iter().for_each(Waiter::wake);
        // A waker or a hook that one of them ran may have dropped the pool's last handle.
        let others = threads
            .into_iter()
            .filter(|other| other.thread().id() != thread::current().id());
        others.for_each(|other| drop(other.join()));
        let _never_run = std::mem::take(&mut self.state.lock().jobs);
    }

    fn serve(&self) {
        loop {
            let mut state = self.state.lock();
            if let Some(job) = state.jobs.pop_front() {
                drop(state);
                job();
            } else if state.is_stopping {
                return;
            } else {
                park_thread(move |waiter| {
                    state.idle.push(waiter);
                    true
                });
            }
        }
    }
}
