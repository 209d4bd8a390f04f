//! Threads asleep until their own conditions hold, so that a completion wakes only those it serves.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::{Condvar, MutexGuard};

use super::Condition;

/// Lives under the mutex that guards whatever its threads wait for.
#[derive(Default)]
pub(super) struct Sleepers(VecDeque<Sleeper>);

struct Sleeper {
    /// Really borrowed from a thread inside [`Sleepers::sleep`], which stays there while it is listed.
    done: Condition<'static>,
    alarm: Arc<Condvar>,
}

impl Sleepers {
    /// Releases `guard` and sleeps on the list that `list` picks out of it, until woken.
    pub(super) fn sleep<T>(
        guard: &mut MutexGuard<'_, T>,
        list: fn(&mut T) -> &mut Sleepers,
        done: Condition<'_>,
    ) {
        // SAFETY: only the lifetime changes. The reference is used only through the list, under the
        // mutex, and this function returns only once it holds the mutex and is off the list.
        let done = unsafe { std::mem::transmute::<Condition<'_>, Condition<'static>>(done) };
        let alarm = Arc::new(Condvar::new());
        list(guard).0.push_back(Sleeper {
            done,
            alarm: Arc::clone(&alarm),
        });
        while list(guard)
            .0
            .iter()
            .any(|sleeper| Arc::ptr_eq(&sleeper.alarm, &alarm))
        {
            alarm.wait(guard);
        }
    }

    /// Wakes those whose condition holds, or everyone if the queue `is_idle`.
    pub(super) fn wake_satisfied(&mut self, is_idle: bool) {
        self.0.retain(|sleeper| {
            // A condition that panics is left to do so again on its own thread.
            let wake = is_idle || catch_unwind(AssertUnwindSafe(sleeper.done)).unwrap_or(true);
            if wake {
                sleeper.alarm.notify_one();
            }
            !wake
        });
    }

    /// Wakes the latest sleeper, whose wait is likely to last the longest.
    pub(super) fn wake_one(&mut self) {
        if let Some(sleeper) = self.0.pop_back() {
            sleeper.alarm.notify_one();
        }
    }
}
