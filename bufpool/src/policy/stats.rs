//! What a policy tells about itself.

use std::fmt;

/// The kind of workload that Chameleon's detector sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Scans or loops: little of what is read comes back soon.
    Scan,
    /// A stable set of popular pages.
    Frequency,
    /// A working set that moves.
    Recency,
    /// None of the others clearly.
    Mixed,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Scan => "scan",
            Self::Frequency => "frequency",
            Self::Recency => "recency",
            Self::Mixed => "mixed",
        })
    }
}

/// A snapshot of a policy. What a policy does not have is `None`, zero or empty.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PolicyStats {
    /// The detector's view of the workload.
    pub mode: Option<Mode>,
    /// The arm that the pool follows: a tuning of Chameleon, or a policy under `auto`.
    pub tuning: Option<String>,
    /// The share of the frames meant for the window, from 0 to 1.
    pub window_share: Option<f64>,
    /// The share of recent misses that were for pages still remembered, from 0 to 1.
    pub ghost_utility: Option<f64>,
    /// Recent uses of the busiest page, over those of the average page.
    pub variance_ratio: Option<f64>,
    /// Whether counts are being kept from ageing, because the hit ratio is high.
    pub skipping_decay: bool,
    /// Pages of scans that left the window without entering the main area.
    pub scan_pages_turned_away: u64,
    /// How often the pool has changed arms.
    pub switches: u64,
    /// The arms that the pool chooses among.
    pub arms: Vec<ArmStats>,
    /// Estimates for half, twice and four times the size, if
    /// [`Policy::size_advice`](super::Policy::size_advice) asked for them.
    pub size_advice: Vec<SizeEstimate>,
}

/// How the same policy would have done with another number of frames.
///
/// The counts run from when the pool was built or last resized, and never fall in between. For the
/// recent past, take the difference of two estimates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SizeEstimate {
    /// The size that this estimate is for.
    pub frames: usize,
    /// The accesses that it covers. The latest few are not yet among them.
    pub accesses: u64,
    /// How many of them would have needed a frame. Pages read ahead count too.
    pub misses: u64,
}

impl SizeEstimate {
    /// Misses over accesses, from 0 to 1. It is 0 until there are any.
    pub fn miss_ratio(&self) -> f64 {
        (self.misses as f64 / self.accesses.max(1) as f64).min(1.0)
    }
}

/// How one arm is doing in its shadow cache.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ArmStats {
    /// The name of the tuning or policy.
    pub name: String,
    /// Its hit ratio from 0 to 1, with recent accesses weighing most. A write counts too, at its
    /// weight, and as a hit if the page was dirty already.
    pub score: f64,
}
