//! Calling wakers, which are other people's code.
//!
//! The pool wakes tasks from inside I/O completions and with frames latched. A waker may panic, or
//! be the last owner of a task that owns a file, and neither may stop that work.
#![forbid(unsafe_code)]

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::task::Waker;

use crate::sync::{thread, thread_local};

thread_local! {
    static INSIDE_A_WAKER: Cell<bool> = const { Cell::new(false) };
}

/// Names a waiter, so that it can take its waker back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaiterId(u64);

pub(crate) struct Waiter {
    pub id: WaiterId,
    waker: Waker,
}

impl Waiter {
    pub fn new(waker: Waker) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: WaiterId(NEXT_ID.fetch_add(1, Relaxed)),
            waker,
        }
    }

    pub fn wake(self) {
        let was_inside = INSIDE_A_WAKER.with(|inside| inside.replace(true));
        // The panic has been reported by now, and is not this thread's to handle.
        let _ = catch_unwind(AssertUnwindSafe(|| self.waker.wake()));
        INSIDE_A_WAKER.with(|inside| inside.set(was_inside));
    }
}

/// Runs work that waits for I/O: here, or on a new thread if a waker has led to it.
pub(crate) fn outside_wakers<F: FnOnce() + Send + 'static>(work: F) {
    if !INSIDE_A_WAKER.with(Cell::get) {
        return work();
    }
    // Sent after the spawn, so that a failed spawn does not take the work with it.
    let (sender, receiver) = mpsc::channel::<F>();
    drop(thread::Builder::new().spawn(move || receiver.recv().map(|work| work())));
    if let Err(mpsc::SendError(work)) = sender.send(work) {
        work();
    }
}
