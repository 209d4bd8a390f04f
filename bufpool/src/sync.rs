//! The locks and atomics that the pool is built from.

pub(crate) use parking_lot::{Mutex, MutexGuard};
