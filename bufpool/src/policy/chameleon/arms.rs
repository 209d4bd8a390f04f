//! The tunings that compete for the pool.

use super::clock::HalfLife;
use super::parts::{Part, Parts};
use super::tuning::{Rule, Tuning};
use crate::policy::Mode;
use crate::policy::signals::Signals;

pub(super) const MAX_ARMS: usize = 8;
/// The hits for each frame that a switch may cost, if it lets the whole of main be replaced.
const FULL_EXPOSURE_PRICE: f64 = 0.2;
/// A forecast replaces some of what a strict tuning has kept, but not all.
const FORECAST_EXPOSURE: f32 = 0.5;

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

const fn fixed(name: &'static str, window_share: f32, half_life: u32, rule: Rule) -> Arm {
    let tuning = Tuning::new(window_share, HalfLife::turnovers(half_life), rule);
    Arm {
        name,
        tuning,
        steering: Steering::Fixed,
    }
}

/// The pool starts on the first, because it gives up least of what another arm would have kept.
const ARMS: [Arm; MAX_ARMS] = [
    fixed("strict", 0.003, 16, Rule::Strict),
    fixed("patient", 0.02, 64, Rule::Strict),
    fixed("nimble", 0.05, 4, Rule::Strict),
    Arm {
        tuning: Tuning::new(0.2, HalfLife::turnovers(16), Rule::Strict).discounting_scans(),
        ..fixed("wide", 0.2, 16, Rule::Strict)
    },
    fixed("forecast", 0.01, 16, Rule::Forecast),
    fixed("recency", 0.1, 4, Rule::Recency),
    Arm {
        steering: Steering::Detector,
        ..fixed("detector", 0.1, 8, Rule::Strict)
    },
    Arm {
        steering: Steering::Climber,
        ..fixed("climber", 0.01, 8, Rule::Strict)
    },
];

pub(super) fn arms(parts: Parts) -> impl Iterator<Item = Arm> {
    ARMS.into_iter()
        .filter(move |arm| match (arm.steering, arm.tuning.rule) {
            (Steering::Detector, _) => true,
            _ if !parts.has(Part::Shadows) => false,
            (Steering::Climber, _) => parts.has(Part::Climb),
            (_, Rule::Forecast) => parts.has(Part::Forecast),
            _ => true,
        })
}

/// The tuning that the mode detector asks for.
pub(super) fn detected(
    base: Tuning,
    signals: &Signals,
    (mode, window_share): (Mode, f32),
    parts: Parts,
) -> Tuning {
    let mut tuning = base.with_window(window_share);
    if mode == Mode::Recency {
        tuning.rule = Rule::Recency;
    } else if parts.has(Part::Basin) && signals.is_in_basin() {
        tuning.rule = Rule::Lenient;
    }
    if parts.has(Part::SkipDecay) && signals.skips_decay() {
        tuning.half_life = HalfLife::FOREVER;
    }
    tuning
}

/// The extra lead that a switch needs, in hits for each frame. A looser tuning throws away pages
/// that a stricter one was holding for later, and switching back does not bring them back.
pub(super) fn surcharge(from: Tuning, to: Tuning) -> f64 {
    let exposure = |tuning: Tuning| match tuning.rule {
        Rule::Strict => tuning.window_share(),
        Rule::Forecast | Rule::Lenient => FORECAST_EXPOSURE,
        Rule::Recency => 1.0,
    };
    FULL_EXPOSURE_PRICE * f64::from(exposure(to) - exposure(from)).max(0.0)
}
