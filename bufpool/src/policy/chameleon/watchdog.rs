//! Compares the pool with the shadow that it follows.
//!
//! A shadow is only a model: its pages, its memory of evicted ones and its past differ from the
//! pool's. Whatever the cause, an arm that does not deliver in the pool must not keep its score.

/// The share of the pool's misses that its shadow need not match, for pinned frames and noise.
const TOLERANCE: f64 = 0.03;
/// Extra misses for each frame that are let pass, since after a switch the pool must first fetch
/// the pages that the shadow already holds.
const ALLOWANCE: f64 = 0.5;

/// Counts the misses by which the pool has fallen behind since it last kept up.
#[derive(Default)]
pub(super) struct Watchdog {
    shortfall: f64,
}

impl Watchdog {
    #[inline]
    pub fn observe(&mut self, pool_hit: bool, shadow_hit: bool) {
        let extra = f64::from(!pool_hit) * (1.0 - TOLERANCE) - f64::from(!shadow_hit);
        self.shortfall = (self.shortfall + extra).max(0.0);
    }

    /// Gives the misses beyond the allowance that have yet to be charged to the arm.
    pub fn take_excess(&mut self, shadow_frames: usize) -> f64 {
        let excess = (self.shortfall - ALLOWANCE * shadow_frames as f64).max(0.0);
        self.shortfall -= excess;
        excess
    }
}
