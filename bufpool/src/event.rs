//! Waiting for something to change, for threads and tasks alike.
#![forbid(unsafe_code)]

use std::sync::Arc;
use std::task::{Wake, Waker};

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

    /// The change must have been made under a lock or with a `SeqCst` write.
    #[inline]
    pub fn notify(&self) {
        if self.has_listeners.load(SeqCst) {
            self.wake_all();
        }
    }

    #[cold]
    fn wake_all(&self) {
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
    let sleeper = Arc::new(Sleeper {
        thread: thread::current(),
        woken: AtomicBool::new(false),
    });
    if register(Waiter::new(Waker::from(sleeper.clone()))) {
        while !sleeper.woken.load(SeqCst) {
            thread::park();
        }
    }
}

struct Sleeper {
    thread: thread::Thread,
    woken: AtomicBool,
}

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, SeqCst);
        self.thread.unpark();
    }
}
