//! The published mode detector: four signals over an interval of accesses, and a table of modes.

use super::{Mode, PolicyStats};

/// A variance ratio above this means a few very popular pages.
const HIGH_VARIANCE: f32 = 15.0;
/// A variance ratio below this means that all pages are used about equally.
const FLAT_VARIANCE: f32 = 5.0;
/// The Basin of Leniency. Less ghost utility is noise, and more is a loop.
const BASIN: std::ops::RangeInclusive<f32> = 0.02..=0.12;
/// Above this hit rate the counts are doing well, and are left as they are.
const SKIP_DECAY_HIT_RATE: f32 = 0.4;
/// The mode, and the window's share, for this many intervals after a fresh start.
pub(super) const WARM_UP: (Mode, f32) = (Mode::Mixed, 0.1);
pub(super) const WARM_UP_INTERVALS: usize = 5;

/// What one interval showed. The rates are from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Signals {
    pub hit_rate: f32,
    /// Accesses to pages with no history.
    pub unique_rate: f32,
    /// Ghost hits over misses.
    pub ghost_utility: f32,
    /// The busiest page's accesses over the mean page's.
    pub variance_ratio: f32,
}

impl Signals {
    pub fn is_flat(&self) -> bool {
        self.variance_ratio < FLAT_VARIANCE
    }

    pub fn is_loop(&self) -> bool {
        self.ghost_utility > *BASIN.end() && self.is_flat()
    }

    pub fn is_in_basin(&self) -> bool {
        BASIN.contains(&self.ghost_utility)
    }

    pub fn skips_decay(&self) -> bool {
        self.hit_rate > SKIP_DECAY_HIT_RATE
    }

    pub fn stats(&self, mode: Mode, window_share: f32) -> PolicyStats {
        PolicyStats {
            mode: Some(mode),
            window_share: Some(window_share.into()),
            ghost_utility: Some(self.ghost_utility.into()),
            variance_ratio: Some(self.variance_ratio.into()),
            skipping_decay: self.skips_decay(),
            ..PolicyStats::default()
        }
    }

    /// The mode and the window's share. This is the published table, row by row, less its row for
    /// a failing strategy.
    pub fn mode(&self) -> (Mode, f32) {
        if self.is_loop() {
            (Mode::Scan, 0.01)
        } else if self.variance_ratio > HIGH_VARIANCE {
            (Mode::Frequency, 0.01)
        } else if self.hit_rate < 0.2 {
            (Mode::Scan, 0.01)
        } else if self.unique_rate < 0.3 {
            (Mode::Recency, 0.2)
        } else if self.hit_rate > 0.4 {
            (Mode::Frequency, 0.05)
        } else {
            (Mode::Mixed, 0.1)
        }
    }
}

/// How an access ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Hit,
    /// A miss on a page that is remembered.
    Ghost,
    /// A miss on a page with no history.
    New,
}

/// The counts of the interval under way.
#[derive(Default)]
pub(super) struct Interval {
    accesses: usize,
    /// By [`Outcome`].
    outcomes: [usize; 3],
    pages: usize,
    most_uses: u32,
}

impl Interval {
    /// Notes an access that is its page's `uses`th in this interval.
    pub fn note(&mut self, outcome: Outcome, uses: u32) {
        self.accesses += 1;
        self.outcomes[outcome as usize] += 1;
        self.pages += usize::from(uses == 1);
        self.most_uses = self.most_uses.max(uses);
    }

    pub fn accesses_for(frames: usize) -> usize {
        (frames / 2).max(100)
    }

    /// If the interval is long enough, gives its signals and starts the next.
    pub fn finish(&mut self, frames: usize) -> Option<Signals> {
        if self.accesses < Self::accesses_for(frames) {
            return None;
        }
        let Self {
            accesses,
            outcomes,
            pages,
            most_uses,
        } = std::mem::take(self);
        let [hits, ghosts, new] = outcomes.map(|count| count as f32);
        Some(Signals {
            hit_rate: hits / accesses as f32,
            unique_rate: new / accesses as f32,
            ghost_utility: ghosts / (ghosts + new).max(1.0),
            variance_ratio: most_uses as f32 * pages as f32 / accesses as f32,
        })
    }
}
