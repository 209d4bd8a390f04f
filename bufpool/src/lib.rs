//! A buffer pool for storage engines.

mod ids;
mod lane;
pub mod policy;
mod sync;
