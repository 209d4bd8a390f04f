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

mod advisor;
mod any;
mod bandit;
mod baselines;
mod chameleon;
mod climber;
mod description;
mod dirty_frames;
mod hash;
mod page_map;
mod replacer;
mod sampling;
mod signals;
mod simulator;
mod stats;
mod stride;
#[cfg(all(test, not(shuttle)))]
mod tests;

#[cfg(feature = "baselines")]
pub use bandit::{Bandit, Score};
#[cfg(feature = "baselines")]
pub use baselines::selector::{Handover, Selector};
pub use description::{Policy, PolicyError};
pub use replacer::Hint;
pub use simulator::Simulator;
pub use stats::{ArmStats, Mode, PolicyStats, SizeEstimate};

pub(crate) use any::AnyReplacer;
pub(crate) use chameleon::Ticker;
pub(crate) use replacer::{Access, Claim, Replacer, Victim};
pub(crate) use stride::{Run, StrideDetector};
