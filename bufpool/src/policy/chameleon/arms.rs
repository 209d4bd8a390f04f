//! The tunings that compete for the pool.

use super::clock::HalfLife;
use super::options::{Options, Part};
use super::tuning::{Rule, Tuning};
use crate::policy::Mode;
use crate::policy::signals::Signals;

pub(super) const MAX_ARMS: usize = 8;
/// The arm whose place the climber takes.
const WIDE: &str = "wide";
/// The stake of an arm that may replace all of main with pages used once.
const FULL_STAKE: f64 = 0.7;
/// A forecast replaces only what it has seen to be of less use.
const FORECAST_STAKE: f64 = 0.02;

/// What moves an arm's tuning as the workload changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Steering {
    Fixed,
    /// The mode detector, with the basin and skip-decay.
    Detector,
    /// Hill climbing on the window.
    Climber,
}

#[derive(Clone, Copy)]
pub(super) struct Arm {
    pub name: &'static str,
    pub tuning: Tuning,
    pub steering: Steering,
}

impl Arm {
    /// The lead over the first arm, in hits for each frame, that this one needs before the pool may
    /// switch to it. A loose tuning throws away pages that a strict one was holding for later, and
    /// switching back does not bring them back.
    pub fn stake(&self) -> f64 {
        match (self.steering, self.tuning.rule) {
            (Steering::Detector, _) | (_, Rule::Lenient | Rule::Recency) => FULL_STAKE,
            (_, Rule::Forecast | Rule::Blend) => FORECAST_STAKE,
            (_, Rule::Strict) => 0.0,
        }
    }

    const fn discounting_scans(mut self) -> Self {
        self.tuning.discounts_scans = true;
        self
    }

    const fn steered_by(self, steering: Steering) -> Self {
        Self { steering, ..self }
    }
}

/// The half-life is in turnovers.
const fn arm(name: &'static str, window_share: f32, half_life: u32, rule: Rule) -> Arm {
    let tuning = Tuning::new(window_share, HalfLife::turnovers(half_life), rule);
    Arm {
        name,
        tuning,
        steering: Steering::Fixed,
    }
}

/// The pool starts on the first, because it gives up least of what another arm would have kept.
const ARMS: [Arm; 8] = [
    // Loops, and most block traces.
    arm("strict", 0.003, 8, Rule::Strict),
    // Stable popularity in a cache too small to see it quickly, or beside scans.
    arm("patient", 0.02, 64, Rule::Strict).discounting_scans(),
    // Databases, and whatever has a reuse pattern of its own.
    arm("forecast", 0.01, 16, Rule::Forecast),
    // The same while the forecast has seen little, as in a large cache that has only just filled.
    arm(WIDE, 0.25, 16, Rule::Forecast),
    // Such a pattern, among pages that differ in popularity.
    arm("blend", 0.01, 16, Rule::Blend),
    // Nearly LRU, for working sets that move faster than the forecast learns.
    arm("recency", 0.01, 8, Rule::Recency),
    arm("detector", 0.1, 8, Rule::Strict).steered_by(Steering::Detector),
    arm("climber", 0.01, 8, Rule::Strict).steered_by(Steering::Climber),
];

pub(super) fn arms(options: Options) -> impl Iterator<Item = Arm> {
    ARMS.into_iter()
        .filter(move |arm| match (arm.steering, arm.tuning.rule) {
            (Steering::Detector, _) => true,
            _ if !options.has(Part::Shadows) => false,
            (Steering::Climber, _) => options.has(Part::Climb),
            _ if arm.name == WIDE && options.has(Part::Climb) => false,
            (_, Rule::Forecast) => options.has(Part::Forecast),
            (_, Rule::Blend) => options.has(Part::Forecast) && options.has(Part::Blend),
            _ => true,
        })
}

/// The tuning that the mode detector asks for.
pub(super) fn detected(
    base: Tuning,
    signals: &Signals,
    (mode, window_share): (Mode, f32),
    options: Options,
) -> Tuning {
    let mut tuning = base.with_window(window_share);
    if mode == Mode::Recency {
        tuning.rule = Rule::Recency;
    } else if options.has(Part::Basin) && signals.is_in_basin() {
        tuning.rule = Rule::Lenient;
    }
    if options.has(Part::SkipDecay) && signals.skips_decay() {
        tuning.half_life = HalfLife::FOREVER;
    }
    tuning
}
