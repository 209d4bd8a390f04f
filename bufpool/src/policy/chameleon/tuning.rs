//! The parameters that a switch changes, and how they rank pages.

use super::clock::{HalfLife, TICKS_PER_TURNOVER, Tick};
use super::forecast::{COUNT_HALF_LIFE, Forecast};
use super::record::{ONE_USE, Record};

/// Half of the clock's range. A page unused for this long goes first, before its stamp can wrap.
const EXPIRED_TICKS: u32 = 128 * TICKS_PER_TURNOVER;
/// Above any count or forecast, dirty or not, and with room below for ranking kept pages by age.
const KEPT_WORTH: f32 = 1e6;
/// A forecast is no surer than this. Swapping pages of about equal worth gains no hit, costs a new
/// search, and scatters the frames that runs get.
const FORECAST_MARGIN: f32 = 1.25;
const WINDOW_UNITS: f32 = 65536.0;

/// What the window's oldest page, the candidate, needs to take the place of main's victim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rule {
    /// A higher count, leaving out the use that fetched it. In a loop the candidate is always one
    /// use ahead, only because its turn came later; refusing it is what keeps part of the loop.
    Strict,
    /// A higher count. Of two pages with the same uses, the candidate's have decayed less.
    Lenient,
    /// Nothing, and the victim is the page used least recently.
    Recency,
    /// A better [`Forecast`], which also picks the victim.
    Forecast,
    /// A better geometric mean of forecast and count. The count tells apart the pages of one
    /// class, and steadies a forecast that has little to go on.
    Blend,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tuning {
    window: u16,
    pub half_life: HalfLife,
    pub rule: Rule,
    /// Whether a page read in a long run counts for one use less. If that was its only use, it gives
    /// way to any other page; if the scan repeats, it competes as the loop that it is.
    pub discounts_scans: bool,
}

impl Tuning {
    pub const fn new(window_share: f32, half_life: HalfLife, rule: Rule) -> Self {
        Self {
            window: 0,
            half_life,
            rule,
            discounts_scans: false,
        }
        .with_window(window_share)
    }

    pub const fn with_window(self, share: f32) -> Self {
        Self {
            window: (share * WINDOW_UNITS) as u16,
            ..self
        }
    }

    /// How counts decay from one use to the next. A forecast holds only for the counts that it was
    /// learned on.
    #[inline]
    pub fn count_half_life(self) -> HalfLife {
        match self.rule {
            Rule::Forecast | Rule::Blend => COUNT_HALF_LIFE,
            _ => self.half_life,
        }
    }

    pub fn window_share(self) -> f32 {
        f32::from(self.window) / WINDOW_UNITS
    }

    #[inline]
    pub fn window_frames(self, frames: usize) -> usize {
        (((frames as u64 * u64::from(self.window)) >> u16::BITS) as usize).max(1)
    }

    /// One word, so that other threads read a tuning whole and with no lock.
    pub fn to_bits(self) -> u32 {
        let [low, high] = self.window.to_le_bytes();
        u32::from_le_bytes([
            low,
            high,
            self.half_life.0,
            (self.rule as u8) << 1 | u8::from(self.discounts_scans),
        ])
    }

    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        let [_, _, half_life, flags] = bits.to_le_bytes();
        let rule = [
            Rule::Strict,
            Rule::Lenient,
            Rule::Recency,
            Rule::Forecast,
            Rule::Blend,
        ][usize::from(flags >> 1)];
        Self {
            window: bits as u16,
            half_life: HalfLife(half_life),
            rule,
            discounts_scans: flags & 1 != 0,
        }
    }
}

/// A tuning at one moment. The pool and its shadows both judge by this.
#[derive(Clone, Copy)]
pub(super) struct Ranking<'a> {
    pub tuning: Tuning,
    pub forecast: &'a Forecast,
    pub now: Tick,
    /// What writing a page costs, in reads.
    pub write_weight: f32,
}

impl Ranking<'_> {
    /// Never negative. The page of least worth goes.
    #[inline(always)]
    pub fn worth(&self, record: Record) -> f32 {
        let age = record.age_ticks(self.now);
        if age >= EXPIRED_TICKS {
            return 0.0;
        }
        if record.is_kept() {
            return KEPT_WORTH - age as f32;
        }
        let half_life = self.tuning.half_life;
        let as_if_clean = match self.tuning.rule {
            Rule::Forecast => self.forecast.hits_per_tick(record, age),
            Rule::Blend => (self.forecast.hits_per_tick(record, age)
                * record.count() as f32
                * half_life.left_after(age))
            .sqrt(),
            Rule::Recency => 1.0 / (age + 1) as f32,
            Rule::Strict | Rule::Lenient => {
                let discount =
                    u32::from(self.tuning.discounts_scans & record.is_in_run()) * ONE_USE;
                record.count().saturating_sub(discount) as f32 * half_life.left_after(age)
            }
        };
        as_if_clean * self.cost(record)
    }

    /// What evicting a page costs if it comes back: a read, and for a dirty one a write.
    #[inline(always)]
    fn cost(&self, record: Record) -> f32 {
        1.0 + f32::from(record.is_dirty()) * self.write_weight
    }

    #[inline(always)]
    pub fn admits(&self, candidate: Record, victim: Record, victim_worth: f32) -> bool {
        let cost = self.cost(candidate);
        let bar = match self.tuning.rule {
            // A dirty page need not be a use ahead of a clean one: it is no part of the same loop,
            // and if it stays a flush may write it with its neighbours.
            Rule::Strict if cost > self.cost(victim) => victim_worth,
            // The half covers the rounding of the candidate's count.
            Rule::Strict => victim_worth + (ONE_USE as f32 + 0.5) * cost,
            Rule::Forecast | Rule::Blend => victim_worth * FORECAST_MARGIN,
            Rule::Lenient | Rule::Recency => victim_worth,
        };
        self.worth(candidate) > if victim_worth == 0.0 { 0.0 } else { bar }
    }
}
