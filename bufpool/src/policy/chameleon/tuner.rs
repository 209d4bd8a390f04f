//! Runs the shadows on the sampled accesses, and says which tuning the pool should follow.

use super::arms::{Steering, arms, detected};
use super::clock::{HalfLife, TICKS_PER_TURNOVER, Tick};
use super::directory::{Directory, Lookup};
use super::feed::Sample;
use super::forecast::{CLASSES, Forecast, LifeTable, REFRESHES_PER_TURNOVER, span_of};
use super::options::Options;
use super::shadow::Shadow;
use super::tuning::{Ranking, Rule, Tuning};
use crate::policy::bandit::{Scoreboard, Thompson};
use crate::policy::climber::Climber;
use crate::policy::signals::{Interval, Outcome, Signals, WARM_UP, WARM_UP_INTERVALS};
use crate::policy::{Mode, PolicyStats};

/// The bandit chooses this often in as many samples as a shadow has frames.
const CHOICES_PER_SHADOW: usize = 16;
/// Slots visited on each miss to tell the life table who has stayed away: all within a turnover.
const SWEEP_SLOTS: usize = 16;

pub(super) struct Tuner {
    options: Options,
    seed: u64,
    /// Of each shadow.
    frames: usize,
    directory: Directory,
    shadows: Vec<Shadow>,

    board: Scoreboard,
    bandit: Thompson,
    current: usize,
    switches: u64,
    samples_since_choice: usize,
    last_choice: Tick,

    interval: Interval,
    intervals: usize,
    signals: Signals,
    climber: Climber,

    /// The shadow whose records the life table learns from.
    forecaster: Option<usize>,
    life: LifeTable,
    sweep_slot: usize,
    /// A class is refreshed for each `frames` of this.
    refresh_credit: usize,
}

impl Tuner {
    pub fn new(options: Options, seed: u64, frames: usize, forecast: &Forecast) -> Self {
        let shadows: Vec<_> = arms(options)
            .map(|arm| Shadow::new(arm, frames, seed))
            .collect();
        Self {
            options,
            seed,
            frames,
            directory: Directory::new(frames),
            board: Scoreboard::new(shadows.len()),
            bandit: Thompson::new(seed),
            current: 0,
            switches: 0,
            samples_since_choice: 0,
            last_choice: 0,
            interval: Interval::default(),
            intervals: 0,
            signals: Signals::default(),
            climber: Climber::default(),
            forecaster: shadows
                .iter()
                .position(|shadow| shadow.tuning.rule == Rule::Forecast),
            life: LifeTable::new(forecast),
            sweep_slot: 0,
            refresh_credit: 0,
            shadows,
        }
    }

    /// Shadows of a new size start empty. The pool stays on its arm meanwhile.
    pub fn resize(&mut self, frames: usize, forecast: &Forecast) {
        if frames != self.frames {
            let fresh = Self::new(self.options, self.seed, frames, forecast);
            *self = Self {
                current: self.current,
                switches: self.switches,
                ..fresh
            };
        }
    }

    pub fn tuning(&self) -> Tuning {
        self.shadows[self.current].tuning
    }

    pub fn observe(&mut self, sample: Sample, now: Tick, forecast: &Forecast) {
        let Some(slot) = self.find_slot(sample, now) else {
            return;
        };
        self.run_shadows(slot, sample, now, forecast);
        self.detect(slot, sample.outcome());
        if sample.outcome() != Outcome::Hit {
            self.learn(now, forecast);
        }
        self.samples_since_choice += 1;
        if self.samples_since_choice * CHOICES_PER_SHADOW >= self.frames {
            self.choose(now);
        }
    }

    fn find_slot(&mut self, sample: Sample, now: Tick) -> Option<usize> {
        let slot = match self.directory.look_up(sample.tag(), now) {
            Lookup::Found(slot) => {
                if let Some((class, span)) = self.report_absence(slot, now) {
                    self.life.returned(class, span);
                }
                slot
            }
            Lookup::Absent(slot) => {
                self.report_absence(slot, now);
                self.directory.assign(slot, sample.tag());
                slot
            }
            Lookup::NoRoom => return None,
        };
        let page = &mut self.directory.pages[slot];
        (page.stamp, page.span) = (now, 0);
        Some(slot)
    }

    fn run_shadows(&mut self, slot: usize, sample: Sample, now: Tick, forecast: &Forecast) {
        let Directory { pages, records, .. } = &mut self.directory;
        let holders = pages[slot].holders;
        self.board.record(holders.into());
        for (index, shadow) in self.shadows.iter_mut().enumerate() {
            let (tuning, bit) = (shadow.tuning, 1 << index);
            let record = &mut records[slot][index];
            *record = record
                .used(now, tuning.half_life)
                .in_run(sample.is_in_run());
            if shadow.arm.steering == Steering::Climber {
                self.climber.observe(holders & bit != 0, self.frames);
                shadow.tuning = tuning.with_window(self.climber.window_share());
            }
            if holders & bit == 0 {
                let ranking = Ranking {
                    tuning,
                    forecast,
                    now,
                };
                if let Some(evicted) =
                    shadow.admit(slot, self.frames, ranking, |slot| records[slot][index])
                {
                    pages[evicted].holders &= !bit;
                }
                pages[slot].holders |= bit;
            }
        }
        pages[slot].scanned = records[slot][0].is_scanned();
    }

    fn detect(&mut self, slot: usize, outcome: Outcome) {
        let (page, interval) = (&mut self.directory.pages[slot], self.intervals as u8);
        page.uses = if page.interval == interval {
            page.uses.saturating_add(1)
        } else {
            1
        };
        page.interval = interval;
        self.interval.note(outcome, page.uses.into());
        let Some(signals) = self.interval.finish(self.frames) else {
            return;
        };
        self.signals = signals;
        self.intervals += 1;
        let mode = self.mode();
        for shadow in &mut self.shadows {
            if shadow.arm.steering == Steering::Detector {
                shadow.tuning = detected(shadow.arm.tuning, &signals, mode, self.options);
            }
        }
    }

    fn mode(&self) -> (Mode, f32) {
        if self.intervals < WARM_UP_INTERVALS {
            WARM_UP
        } else {
            self.signals.mode()
        }
    }

    /// Tells the life table of the spans that a page has gone unused, and gives its class and span.
    #[inline]
    fn report_absence(&mut self, slot: usize, now: Tick) -> Option<(usize, usize)> {
        let record = self.directory.records[slot][self.forecaster?];
        let (page, span) = (
            &mut self.directory.pages[slot],
            span_of(record.age_ticks(now)),
        );
        if span > page.span.into() && record.count() > 0 {
            self.life
                .stayed_away(record.class(), page.span.into()..span);
            page.span = span as u8;
        }
        Some((record.class(), span))
    }

    fn learn(&mut self, now: Tick, forecast: &Forecast) {
        // The directory is a whole number of sweeps long.
        for slot in self.sweep_slot..self.sweep_slot + SWEEP_SLOTS {
            self.report_absence(slot, now);
        }
        self.sweep_slot = (self.sweep_slot + SWEEP_SLOTS) % self.directory.pages.len();
        // Tiny shadows have too little to learn from to pay for more than a class on each miss.
        self.refresh_credit += (CLASSES * REFRESHES_PER_TURNOVER).min(self.frames);
        if self.refresh_credit >= self.frames {
            self.refresh_credit -= self.frames;
            self.life.refresh_next(forecast);
        }
    }

    fn choose(&mut self, now: Tick) {
        let scores = self.board.scores();
        let lead = |arm: usize| (scores[arm].hits - scores[0].hits) / self.frames as f64;
        let allowed = |arm| lead(arm) >= self.shadows[arm].arm.stake();
        let chosen = self.bandit.pick(scores, self.current, self.frames, allowed);
        self.switches += u64::from(chosen != self.current);
        self.current = chosen;
        self.board
            .fade(f64::from(now.wrapping_sub(self.last_choice)) / f64::from(TICKS_PER_TURNOVER));
        (self.samples_since_choice, self.last_choice) = (0, now);
    }

    pub fn stats(&self) -> PolicyStats {
        let names = self.shadows.iter().map(|shadow| shadow.arm.name.to_owned());
        PolicyStats {
            tuning: Some(self.shadows[self.current].arm.name.to_owned()),
            skipping_decay: self.tuning().half_life == HalfLife::FOREVER,
            switches: self.switches,
            arms: self.board.stats(names),
            ..self
                .signals
                .stats(self.mode().0, self.tuning().window_share())
        }
    }
}
