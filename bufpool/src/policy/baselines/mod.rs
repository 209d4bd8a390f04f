//! Other policies, to compare with. Each is written for one thread and runs behind one lock.

mod lists;
mod locked;
mod lru;

pub(super) use locked::{Locked, Serial};

/// A policy that can be asked for by name.
#[derive(Debug)]
pub(super) struct Baseline {
    pub name: &'static str,
    /// Makes it for a number of frames.
    pub build: fn(usize) -> Box<dyn Serial>,
}

pub(super) const BASELINES: &[Baseline] = &[Baseline {
    name: "lru",
    build: |_| Box::<lru::Lru>::default(),
}];
