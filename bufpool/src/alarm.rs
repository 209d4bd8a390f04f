//! Waking a task at a set time, on any executor. The thread for it lives only while alarms are set.
#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

// Not the model checker's, which has no clock.
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::waking::{Waiter, WaiterId};

#[derive(Default)]
pub(crate) struct Alarms(Arc<Shared>);

#[derive(Default)]
struct Shared {
    schedule: Mutex<Schedule>,
    changed: Condvar,
}

#[derive(Default)]
struct Schedule {
    waiters: BTreeMap<(Instant, WaiterId), Waiter>,
    /// When the thread next looks here, if there is one.
    next_look: Option<Instant>,
}

/// Dropping it takes the waker back.
pub(crate) struct Alarm<'a> {
    shared: &'a Shared,
    key: (Instant, WaiterId),
}

impl Alarms {
    pub fn set(&self, at: Instant, waiter: Waiter) -> io::Result<Alarm<'_>> {
        let (shared, key) = (&self.0, (at, waiter.id));
        let mut schedule = shared.schedule.lock();
        if schedule.next_look.is_none() && !cfg!(shuttle) {
            let shared = shared.clone();
            let thread = std::thread::Builder::new().name("bufpool-alarms".into());
            thread.spawn(move || shared.ring())?;
        }
        if schedule.next_look.is_none_or(|next| at < next) {
            schedule.next_look = Some(at);
            shared.changed.notify_one();
        }
        schedule.waiters.insert(key, waiter);
        Ok(Alarm { shared, key })
    }

    /// Ends at once if there can be no thread, or under the model checker.
    pub async fn sleep_until(&self, at: Instant) {
        let mut alarm = None;
        let poll = |context: &mut Context<'_>| {
            let set = || self.set(at, Waiter::new(context.waker().clone())).ok();
            alarm = (Instant::now() < at && !cfg!(shuttle)).then(set).flatten();
            alarm.as_ref().map_or(Poll::Ready(()), |_| Poll::Pending)
        };
        std::future::poll_fn(poll).await
    }
}

impl Shared {
    fn ring(&self) {
        let mut schedule = self.schedule.lock();
        while let Some(first) = schedule.waiters.first_entry() {
            let (at, _) = *first.key();
            if at <= Instant::now() {
                let waiter = first.remove();
                MutexGuard::unlocked(&mut schedule, || waiter.wake());
            } else {
                schedule.next_look = Some(at);
                self.changed.wait_until(&mut schedule, at);
            }
        }
        schedule.next_look = None;
    }
}

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        // Dropped after the lock. The thread sleeps on, and so serves the next alarm too.
        let _gone = self.shared.schedule.lock().waiters.remove(&self.key);
    }
}

impl Drop for Alarms {
    fn drop(&mut self) {
        // Those of leaked futures.
        let _gone = std::mem::take(&mut self.0.schedule.lock().waiters);
        self.0.changed.notify_one();
    }
}
