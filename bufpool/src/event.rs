//! Waiting for something to change, for threads and tasks alike.
#![forbid(unsafe_code)]

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use crate::sync::{AtomicBool, Mutex, Ordering::SeqCst, thread};
use crate::waking::{Waiter, WaiterId};

/// An event count. A waiter calls `listen`, checks its condition, and only then sleeps on the
/// ticket, so no notification is lost. With no listener, `notify` is one load.
#[derive(Default)]
pub(crate) struct Event {
    has_listeners: AtomicBool,
    round: Mutex<Round>,
}

#[derive(Default)]
struct Round {
    number: u64,
    waiters: Vec<Waiter>,
}

#[derive(Clone, Copy)]
pub(crate) struct Ticket(u64);

/// Takes a waker back when dropped.
struct Registered<'a>(&'a Event, WaiterId);

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        self.0.unregister(self.1);
    }
}

impl Event {
    pub fn listen(&self) -> Ticket {
        let round = self.round.lock();
        self.has_listeners.store(true, SeqCst);
        Ticket(round.number)
    }

    /// Arranges a wake-up, unless there has been a notification since the ticket was taken.
    pub fn register(&self, ticket: Ticket, waiter: Waiter) -> bool {
        let mut round = self.round.lock();
        let current = round.number == ticket.0;
        if current {
            round.waiters.push(waiter);
        }
        current
    }

    pub fn unregister(&self, id: WaiterId) {
        // Dropped after the lock.
        let _gone = self
            .round
            .lock()
            .waiters
            .extract_if(.., |waiter| waiter.id == id)
            .next();
    }

    pub fn wait(&self, ticket: Ticket) {
        park_thread(|waiter| self.register(ticket, waiter));
    }

    /// Blocks until `attempt` gives a value.
    pub fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        let mut ticket = None;
        loop {
            if let Some(value) = attempt() {
                return value;
            }
            match ticket.take() {
                Some(ticket) => self.wait(ticket),
                None => ticket = Some(self.listen()),
            }
        }
    }

    /// The async form of `wait_for`.
    pub async fn wait_for_async<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        let mut registered = None;
        let poll = |context: &mut std::task::Context<'_>| loop {
            drop(registered.take());
            let ticket = self.listen();
            if let Some(value) = attempt() {
                return Poll::Ready(value);
            }
            let waiter = Waiter::new(context.waker().clone());
            registered = Some(Registered(self, waiter.id));
            if self.register(ticket, waiter) {
                return Poll::Pending;
            }
        };
        std::future::poll_fn(poll).await
    }

    /// The change must have been made under a lock or with a `SeqCst` write.
    #[inline]
    pub fn notify(&self) {
        if self.has_listeners.load(SeqCst) {
            self.notify_surely();
        }
    }

    /// For a change that was made in any way.
    #[cold]
    pub fn notify_surely(&self) {
        let waiters = {
            let mut round = self.round.lock();
            self.has_listeners.store(false, SeqCst);
            round.number += 1;
            std::mem::take(&mut round.waiters)
        };
        waiters.into_iter().for_each(Waiter::wake);
    }
}

/// Hands `register` a waiter for this thread, and sleeps until it is woken if `register` took it.
pub(crate) fn park_thread(register: impl FnOnce(Waiter) -> bool) {
    park_thread_until(None, register);
}

/// Like [`park_thread`], but gives up at `deadline`, and then returns the waiter to take back.
pub(crate) fn park_thread_until(
    deadline: Option<Instant>,
    register: impl FnOnce(Waiter) -> bool,
) -> Option<WaiterId> {
    let (sleeper, waiter) = Sleeper::of_this_thread();
    let id = waiter.id;
    if register(waiter) {
        while !sleeper.woken.load(SeqCst) {
            // The model checker has no clock.
            match deadline.filter(|_| !cfg!(shuttle)) {
                Some(at) if Instant::now() >= at => return Some(id),
                Some(at) => thread::park_timeout(at.saturating_duration_since(Instant::now())),
                None => thread::park(),
            }
        }
    }
    None
}

struct Sleeper {
    thread: thread::Thread,
    woken: AtomicBool,
}

impl Sleeper {
    fn of_this_thread() -> (Arc<Self>, Waiter) {
        let sleeper = Arc::new(Self {
            thread: thread::current(),
            woken: AtomicBool::new(false),
        });
        (sleeper.clone(), Waiter::new(Waker::from(sleeper)))
    }
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, SeqCst);
        self.thread.unpark();
    }
}
