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
}

/// How one arm is doing in its shadow cache.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ArmStats {
    /// The name of the tuning or policy.
    pub name: String,
    /// Its hit ratio from 0 to 1, with recent accesses weighing most.
    pub score: f64,
}
