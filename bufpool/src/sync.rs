//! The locks, atomics and threads that the pool is built from.
//!
//! With `--cfg shuttle` they are shuttle's, so that the model checker runs the code that ships.
#![forbid(unsafe_code)]

pub(crate) use std::sync::atomic::Ordering;

#[cfg(not(shuttle))]
pub(crate) use {
    parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard},
    std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence},
    std::{thread, thread_local},
};

#[cfg(shuttle)]
pub(crate) use {
    modelled::{Mutex, RwLock},
    shuttle::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, fence},
    shuttle::sync::{MutexGuard, RwLockReadGuard},
    shuttle::{thread, thread_local},
};

/// Spins, and then yields, for about as long as parking would cost. Returns whether `done` came
/// true in that time.
pub(crate) fn spin_until(mut done: impl FnMut() -> bool) -> bool {
    let backoff = crossbeam_utils::Backoff::new();
    while !done() {
        // Under the model checker spinning would only hide the parking code.
        if cfg!(shuttle) || backoff.is_completed() {
            return false;
        }
        backoff.snooze();
    }
    true
}

/// shuttle's locks behind `parking_lot`'s interface.
#[cfg(shuttle)]
mod modelled {
    use shuttle::sync::{self, MutexGuard, RwLockReadGuard, RwLockWriteGuard};

    #[derive(Debug, Default)]
    pub(crate) struct Mutex<T>(sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }

        pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            self.0.try_lock().ok()
        }
    }

    #[derive(Debug, Default)]
    pub(crate) struct RwLock<T>(sync::RwLock<T>);

    impl<T> RwLock<T> {
        pub fn read(&self) -> RwLockReadGuard<'_, T> {
            self.0.read().unwrap()
        }

        pub fn write(&self) -> RwLockWriteGuard<'_, T> {
            self.0.write().unwrap()
        }

        pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
            self.0.try_write().ok()
        }
    }
}
