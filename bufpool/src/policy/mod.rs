//! Eviction policies, and a simulator that runs them without a device.
#![forbid(unsafe_code)]

mod replacer;

pub use replacer::Hint;
