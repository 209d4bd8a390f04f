//! Other policies, to compare with. Each is written for one thread and runs behind one lock.

mod locked;
mod lru;
#[cfg(feature = "baselines")]
mod published;
#[cfg(feature = "baselines")]
pub(super) mod selector;
mod structures;

use super::Policy;
pub(super) use locked::{Locked, Serial};

/// A policy that can be asked for by name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Baseline {
    pub name: &'static str,
    /// Makes it for a number of frames, with a policy's seed and write weight.
    pub build: fn(usize, &Policy) -> Box<dyn Serial>,
}

/// The baselines in this build.
pub(super) fn all() -> impl Iterator<Item = Baseline> {
    let lru = std::iter::once(Baseline {
        name: "lru",
        build: |_, _| Box::<lru::Lru>::default(),
    });
    #[cfg(feature = "baselines")]
    return lru.chain(published::ALL);
    #[cfg(not(feature = "baselines"))]
    lru
}
