//! Time, counted in misses. While everything hits, nothing ages and no record is rewritten.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

/// A *turnover* is as many misses as the pool has frames. A page's uses within a tick count as one.
pub(super) const TICKS_PER_TURNOVER: u32 = 256;
/// A miss moves the clock by this many steps, unless it is part of a very long scan.
pub(super) const STEPS_PER_MISS: usize = 8;
const FRACTION_BITS: u32 = 40;
/// Set beside the time, it puts every [`Ticker`] at no tick while the clock runs on.
const STOPPED: u32 = 1 << Tick::BITS;

/// A reading of the clock. It wraps after 256 turnovers.
pub(super) type Tick = u16;

/// The time since `stamp`. Another thread may have stamped a page ahead of the time that we read.
#[inline]
pub(super) fn age_ticks(stamp: Tick, now: Tick) -> u32 {
    const SKEW_TICKS: u32 = 4 * TICKS_PER_TURNOVER;
    let age = u32::from(now.wrapping_sub(stamp));
    if age > u32::from(Tick::MAX) - SKEW_TICKS {
        0
    } else {
        age
    }
}

#[derive(Default)]
pub(super) struct Clock {
    /// Read by every hit, so it has a cache line that is written only once a tick.
    now: Arc<CachePadded<AtomicU32>>,
    /// Ticks, in fixed point.
    progress: CachePadded<AtomicU64>,
}

impl Clock {
    #[inline]
    pub fn now(&self) -> Tick {
        self.now.load(Relaxed) as Tick
    }

    pub fn ticker(&self) -> Ticker {
        Ticker(self.now.clone())
    }

    pub fn advance(&self, steps: usize, frames: usize) {
        let per_step =
            (u64::from(TICKS_PER_TURNOVER) << FRACTION_BITS) / (frames * STEPS_PER_MISS) as u64;
        let step = per_step.wrapping_mul(steps as u64);
        let before = self.progress.fetch_add(step, Relaxed);
        let ticks =
            (before.wrapping_add(step) >> FRACTION_BITS).wrapping_sub(before >> FRACTION_BITS);
        if ticks != 0 {
            let later = |now: u32| {
                Some(now & STOPPED | u32::from((now as Tick).wrapping_add(ticks as Tick)))
            };
            let _ = self.now.fetch_update(Relaxed, Relaxed, later);
        }
    }
}

/// A view of the clock. A page's uses within a tick count as one, so a caller that has reported one
/// may skip the rest.
#[derive(Clone)]
pub(crate) struct Ticker(Arc<CachePadded<AtomicU32>>);

impl Ticker {
    /// For hits that must all be reported. It is at no tick, which spares a hit a second test.
    pub fn stopped() -> Self {
        Self(Arc::new(AtomicU32::new(u32::MAX).into()))
    }

    /// Stops or restarts all views of this clock. One that was made stopped stays so.
    pub fn set_stopped(&self, is_stopped: bool) {
        match is_stopped {
            true => self.0.fetch_or(STOPPED, Relaxed),
            false => self.0.fetch_and(!STOPPED, Relaxed),
        };
    }

    pub fn now(&self) -> Option<Tick> {
        self.0.load(Relaxed).try_into().ok()
    }

    #[inline(always)]
    pub fn is_at(&self, tick: Tick) -> bool {
        self.0.load(Relaxed) == u32::from(tick)
    }
}

/// A power of two of ticks, held as its exponent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct HalfLife(pub u8);

impl HalfLife {
    /// Longer than any age.
    pub const FOREVER: Self = Self::turnovers(1024);

    /// `count` is a power of two.
    pub const fn turnovers(count: u32) -> Self {
        Self((count * TICKS_PER_TURNOVER).ilog2() as u8)
    }

    /// The share of a count that is left: exact at whole half-lives, and linear between them.
    #[inline]
    pub fn left_after(self, age_ticks: u32) -> f32 {
        // Taking one from a float's exponent halves it. The cap keeps it a normal number.
        const EXPONENT_SHIFT: u32 = f32::MANTISSA_DIGITS - 1;
        let half_lives =
            (u64::from(age_ticks) << EXPONENT_SHIFT >> self.0).min(100 << EXPONENT_SHIFT);
        f32::from_bits(1f32.to_bits() - half_lives as u32)
    }
}
