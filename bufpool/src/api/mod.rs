//! What users hold.

pub(crate) mod access;
pub(crate) mod builder;
pub(crate) mod bytes;
pub(crate) mod file;
pub(crate) mod guard;
pub(crate) mod optimistic;
pub(crate) mod options;
pub(crate) mod pool;
#[cfg(feature = "redb")]
pub(crate) mod redb;
pub(crate) mod stream;
pub(crate) mod warm_start;
