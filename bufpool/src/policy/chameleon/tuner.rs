//! Runs the shadows on the sampled accesses, and says which tuning the pool should follow.

use std::cmp::Reverse;

use super::arms::{Steering, arms, detected};
use super::clock::{HalfLife, TICKS_PER_TURNOVER, Tick, age_ticks};
use super::directory::{Directory, Lookup};
use super::feed::{Event, Feed, Sample};
use super::forecast::{COUNT_HALF_LIFE, Forecast, LifeTable, span_of};
use super::options::{Options, Part};
use super::shadow::Shadow;
use super::tuning::{Ranking, Tuning};
use super::watchdog::Watchdog;
use crate::policy::bandit::{Scoreboard, Thompson};
use crate::policy::climber::Climber;
use crate::policy::signals::{Interval, Outcome, Signals, WARM_UP, WARM_UP_INTERVALS};
use crate::policy::{Mode, PolicyStats};

/// The bandit chooses this often in as many samples as a shadow has frames.
const CHOICES_PER_SHADOW: usize = 16;
/// No arm is more than this many hits for each frame behind the best. So when the workload changes,
/// a long history costs about one turnover before the pool moves on.
const LONGEST_LEAD: f64 = 1.0;
/// The share of a write's cost that is saved if the page stays until a flush, which merges it with
/// its neighbours and keeps no miss waiting.
const SAVED_BY_FLUSH: f64 = 0.5;
/// Slots visited on each miss to tell the life table who has stayed away: all within a turnover.
const SWEEP_SLOTS: usize = 16;

pub(super) struct Tuner {
    options: Options,
    seed: u64,
    write_weight: f32,
    /// Of each shadow.
    frames: usize,
    directory: Directory,
    shadows: Vec<Shadow>,
    /// Empty between runs.
    batch: Vec<Sample>,
    /// When it last ran. No sample is taken to be older, so that its time never runs backwards.
    last_run: Tick,

    board: Scoreboard,
    bandit: Thompson,
    watchdog: Watchdog,
    current: usize,
    switches: u64,
    samples_since_choice: usize,
    last_choice: Tick,

    interval: Interval,
    intervals: usize,
    signals: Signals,
    climber: Climber,

    life: LifeTable,
    sweep_slot: usize,
    flushes: u32,
}

impl Tuner {
    pub fn new(
        options: Options,
        seed: u64,
        write_weight: f32,
        frames: usize,
        forecast: &Forecast,
    ) -> Self {
        let shadows: Vec<_> = arms(options)
            .map(|arm| Shadow::new(arm, frames, seed))
            .collect();
        Self {
            options,
            seed,
            write_weight,
            frames,
            directory: Directory::new(frames),
            board: Scoreboard::new(shadows.len()),
            bandit: Thompson::new(seed),
            watchdog: Watchdog::default(),
            current: 0,
            switches: 0,
            samples_since_choice: 0,
            last_choice: 0,
            interval: Interval::default(),
            intervals: 0,
            signals: Signals::default(),
            climber: Climber::default(),
            life: LifeTable::new(forecast),
            sweep_slot: 0,
            flushes: 0,
            shadows,
            batch: Vec::new(),
            last_run: 0,
        }
    }

    /// Shadows of a new size start empty. The pool stays on its arm meanwhile.
    pub fn resize(&mut self, frames: usize, forecast: &Forecast) {
        if frames != self.frames {
            let fresh = Self::new(self.options, self.seed, self.write_weight, frames, forecast);
            *self = Self {
                current: self.current,
                switches: self.switches,
                last_run: self.last_run,
                ..fresh
            };
        }
    }

    pub fn tuning(&self) -> Tuning {
        self.shadows[self.current].tuning
    }

    /// Observes what the feed holds, oldest first.
    pub fn catch_up(&mut self, feed: &Feed, now: Tick, forecast: &Forecast) {
        let mut batch = std::mem::take(&mut self.batch);
        feed.drain(&mut batch);
        batch
            .iter()
            .for_each(|sample| self.directory.prefetch(sample.tag()));
        let since_last_run = age_ticks(self.last_run, now);
        let age = |sample: &Sample| age_ticks(sample.time(), now).min(since_last_run) as Tick;
        batch.sort_by_key(|sample| Reverse(age(sample)));
        for sample in batch.drain(..) {
            self.observe(sample, now.wrapping_sub(age(&sample)), forecast);
        }
        (self.batch, self.last_run) = (batch, now);
    }

    fn observe(&mut self, sample: Sample, now: Tick, forecast: &Forecast) {
        match (sample.event(), self.directory.look_up(sample.tag(), now)) {
            (Event::Used(outcome), Lookup::Found(slot)) => {
                self.report(slot, true, now, forecast);
                self.use_page(slot, sample, outcome, now, forecast);
            }
            (Event::Used(outcome), Lookup::Absent(slot)) => {
                self.report(slot, false, now, forecast);
                self.directory.assign(slot, sample.tag());
                self.use_page(slot, sample, outcome, now, forecast);
            }
            (Event::Written, Lookup::Found(slot)) => {
                let history = &mut self.directory.histories[slot];
                self.board.record(
                    history.dirty.into(),
                    f64::from(self.write_weight) * (1.0 - SAVED_BY_FLUSH),
                );
                history.flushes_before_write = self.flushes;
                history.record = history.record.written();
                history.dirty = self.directory.pages[slot].holders;
            }
            (Event::Cleaned, Lookup::Found(slot)) => self.directory.histories[slot].dirty = 0,
            (Event::Flush, _) => self.flushes = self.flushes.wrapping_add(1),
            _ => {}
        }
    }

    fn use_page(
        &mut self,
        slot: usize,
        sample: Sample,
        outcome: Outcome,
        now: Tick,
        forecast: &Forecast,
    ) {
        let history = &mut self.directory.histories[slot];
        for (count, shadow) in history.counts.iter_mut().zip(&self.shadows) {
            let record = history.record.with_count((*count).into());
            *count = record.used(now, shadow.tuning.count_half_life()).count() as u16;
        }
        history.record = history
            .record
            .used(now, COUNT_HALF_LIFE)
            .with_surroundings(sample.surroundings());
        let page = &mut self.directory.pages[slot];
        (page.stamp, page.span, page.scanned) = (now, 0, history.record_in(0).is_scanned());

        let holders = page.holders;
        self.board.record(holders.into(), 1.0);
        self.watchdog
            .observe(outcome == Outcome::Hit, holders >> self.current & 1 != 0);
        self.run_shadows(slot, now, forecast);
        self.detect(slot, outcome);
        if outcome != Outcome::Hit {
            self.sweep(now, forecast);
        }
        self.samples_since_choice += 1;
        if self.samples_since_choice * CHOICES_PER_SHADOW >= self.frames {
            self.choose(now);
        }
    }

    fn run_shadows(&mut self, slot: usize, now: Tick, forecast: &Forecast) {
        let Directory {
            pages, histories, ..
        } = &mut self.directory;
        let holders = pages[slot].holders;
        let mut wrote_early = 0;
        for (index, shadow) in self.shadows.iter_mut().enumerate() {
            let (tuning, bit) = (shadow.tuning, 1 << index);
            if shadow.arm.steering == Steering::Climber {
                self.climber.observe(holders & bit != 0, self.frames);
                shadow.tuning = tuning.with_window(self.climber.window_share());
            }
            if holders & bit == 0 {
                let ranking = Ranking {
                    tuning,
                    forecast,
                    now,
                    write_weight: self.write_weight,
                };
                let record = |slot: usize| histories[slot].record_in(index);
                if let Some(evicted) = shadow.admit(slot, self.frames, ranking, record) {
                    pages[evicted].holders &= !bit;
                    let evicted = &mut histories[evicted];
                    if evicted.flushes_before_write == self.flushes {
                        wrote_early |= evicted.dirty & bit;
                    }
                    evicted.dirty &= !bit;
                }
                pages[slot].holders |= bit;
            }
        }
        if wrote_early != 0 {
            let spared = !u32::from(wrote_early) % (1 << self.shadows.len());
            self.board
                .record(spared, f64::from(self.write_weight) * SAVED_BY_FLUSH);
        }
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

    /// Tells the life table of the spans that a page has gone unused, and whether it is now back.
    #[inline]
    fn report(&mut self, slot: usize, returned: bool, now: Tick, forecast: &Forecast) {
        let page = &mut self.directory.pages[slot];
        let spans = usize::from(page.span)..span_of(age_ticks(page.stamp, now));
        if returned || !spans.is_empty() {
            page.span = page.span.max(spans.end as u8);
            let record = self.directory.histories[slot].record;
            if record.count() > 0 {
                self.life.report(record, spans, returned, now, forecast);
            }
        }
    }

    fn sweep(&mut self, now: Tick, forecast: &Forecast) {
        // The directory is a whole number of sweeps long.
        for slot in self.sweep_slot..self.sweep_slot + SWEEP_SLOTS {
            self.report(slot, false, now, forecast);
        }
        self.sweep_slot = (self.sweep_slot + SWEEP_SLOTS) % self.directory.pages.len();
    }

    fn choose(&mut self, now: Tick) {
        if self.options.has(Part::Watchdog) {
            self.board
                .charge(self.current, self.watchdog.take_excess(self.frames));
        }
        self.board.limit_leads(LONGEST_LEAD * self.frames as f64);
        let scores = self.board.scores();
        let lead = |arm: usize| (scores[arm].hits - scores[0].hits) / self.frames as f64;
        let allowed = |arm| lead(arm) >= self.shadows[arm].arm.stake();
        let chosen = self.bandit.pick(scores, self.current, self.frames, allowed);
        if chosen != self.current {
            (self.current, self.watchdog) = (chosen, Watchdog::default());
            self.switches += 1;
        }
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

#[cfg(test)]
mod tests {
    use super::super::record::Record;
    use super::*;
    use crate::policy::hash::mix;

    /// The switches in a loop of twice the frames, in which the first arm's shadow is never beaten.
    fn switches(options: Options, pool_keeps_up: bool) -> u64 {
        const FRAMES: u64 = 256;
        let forecast = Forecast::new();
        let mut tuner = Tuner::new(options, 0, 1.0, FRAMES as usize, &forecast);
        for step in 0..20 * FRAMES {
            let page = step % (2 * FRAMES);
            let hit = pool_keeps_up && step > page && page < FRAMES;
            let event = Event::Used(if hit { Outcome::Hit } else { Outcome::Ghost });
            tuner.observe(
                Sample::new(mix(page), Record::default(), event, 0),
                step as Tick,
                &forecast,
            );
        }
        tuner.switches
    }

    #[test]
    fn a_pool_that_falls_behind_its_shadow_leaves_that_arm() {
        let mut unwatched = Options::default();
        unwatched.set_option("no-watchdog").unwrap();
        assert_eq!(switches(Options::default(), true), 0);
        assert_eq!(switches(unwatched, false), 0);
        assert!(switches(Options::default(), false) > 0);
    }
}
