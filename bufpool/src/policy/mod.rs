//! Eviction policies, and a simulator that runs them without a device.
//!
//! ```
//! use bufpool::policy::{Policy, Simulator};
//!
//! let mut cache = Simulator::new(&Policy::default(), 100)?;
//! assert!(!cache.access(7));
//! assert!(cache.access(7));
//! # Ok::<(), bufpool::policy::PolicyError>(())
//! ```
#![forbid(unsafe_code)]

mod any;
mod baselines;
mod chameleon;
mod description;
mod hash;
mod replacer;
mod simulator;
mod stats;
mod stride;

pub use description::{Policy, PolicyError};
pub use replacer::Hint;
pub use simulator::Simulator;
pub use stats::{ArmStats, Mode, PolicyStats};

#[allow(unused_imports)]
pub(crate) use {
    any::AnyReplacer,
    replacer::{Access, Claim, Replacer},
    stride::{Run, StrideDetector},
};
