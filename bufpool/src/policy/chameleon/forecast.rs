//! Learns how soon pages come back, and so what a frame spent on one will earn.
//!
//! Pages of about the same count are a *family*. Each of three *clues* (history, source, warmth)
//! splits a family into classes, and each class has a factor that says how it differs from its
//! family. One class for every combination of clues would see too few pages to learn from.

use std::ops::Range;
use std::sync::atomic::{AtomicI16, Ordering::Relaxed};

use super::clock::{HalfLife, TICKS_PER_TURNOVER, Tick};
use super::record::Record;

/// Ages fall in spans, two to each doubling. The last starts at 48 turnovers.
const SPANS: usize = 24;
const FIRST_SPAN_BITS: u32 = 4f32.to_bits();
/// Drops all of a float's mantissa but its first bit.
const SPAN_SHIFT: u32 = f32::MANTISSA_DIGITS - 2;
/// A float's bits, less this many, are close to its logarithm in 256ths of a doubling.
const LOG_SHIFT: u32 = f32::MANTISSA_DIGITS - 9;

/// How the counts that sort pages into families decay.
pub(super) const COUNT_HALF_LIFE: HalfLife = HalfLife::turnovers(16);
/// How what was seen fades. It must outlast the oldest span.
const MEMORY: HalfLife = HalfLife::turnovers(64);
/// The returns that a family must show at an age to outweigh the first guess.
const FAMILY_PRIOR_RETURNS: f32 = 2.0;
/// The returns that a class must show at an age to outweigh what its family and older ages say.
const CLASS_PRIOR_RETURNS: f32 = 10.0;
/// The power to which each class's factor is raised. The clues overlap, so whole factors would
/// count the same evidence twice.
const TRUST: f32 = 0.7;
/// A row is worked out afresh after this many reports, which then cost more than that does. A new
/// row changes faster, so its wait starts at nothing and grows by the step.
const LONGEST_WAIT: u16 = 512;
const WAIT_STEP: u16 = 2;
/// The highest chance of a return that is ever guessed.
const SUREST: f32 = 0.9;

const ROWS_PER_FAMILY: usize = 1 + Record::HISTORIES + Record::SOURCES + Record::WARMTHS;
const ROWS: usize = Record::FAMILIES * ROWS_PER_FAMILY;

/// The rows that describe a page: its family's, and then one for each clue.
#[inline(always)]
fn rows_of(record: Record) -> [usize; 4] {
    let family = record.family() * ROWS_PER_FAMILY;
    [
        family,
        family + 1 + record.history(),
        family + 1 + Record::HISTORIES + record.source(),
        family + 1 + Record::HISTORIES + Record::SOURCES + record.warmth(),
    ]
}

#[inline]
pub(super) fn span_of(age_ticks: u32) -> usize {
    let bits = (age_ticks as f32 + f32::from_bits(FIRST_SPAN_BITS)).to_bits();
    (((bits - FIRST_SPAN_BITS) >> SPAN_SHIFT) as usize).min(SPANS - 1)
}

fn span_start(span: usize) -> f32 {
    f32::from_bits(FIRST_SPAN_BITS + ((span as u32) << SPAN_SHIFT))
}

fn span_width(span: usize) -> f32 {
    span_start(span + 1) - span_start(span)
}

/// For each family and age, the hits for each tick that keeping a page is expected to earn if it is
/// kept for the best length of time, and for each class its factor. All are logarithms, so a class
/// never seen changes nothing. The tuner writes it, and evictions read it with no lock.
pub(super) struct Forecast(Box<[[AtomicI16; SPANS]; ROWS]>);

impl Forecast {
    pub fn new() -> Self {
        Self(bytemuck::zeroed_box())
    }

    #[inline(always)]
    pub fn hits_per_tick(&self, record: Record, age_ticks: u32) -> f32 {
        let span = span_of(age_ticks);
        let log = |row: usize| i32::from(self.0[row][span].load(Relaxed));
        // Not the array's `map`, which stays a call here.
        let [family, history, source, warmth] = rows_of(record);
        let sum = log(family) + log(history) + log(source) + log(warmth);
        f32::from_bits(1f32.to_bits().wrapping_add_signed(sum << LOG_SHIFT))
    }
}

fn log(value: f32) -> i16 {
    // The bounds keep a family's rate times three factors a normal number.
    ((value.clamp(1e-9, 1.0).to_bits() as i32 - 1f32.to_bits() as i32) >> LOG_SHIFT) as i16
}

/// Of the pages of one family or class that reached each span, those used during it and those not.
#[derive(Clone, Copy, Default)]
struct Row {
    returned: [f32; SPANS],
    stayed_away: [f32; SPANS],
    /// Reports to wait for before its forecast is worked out again.
    wait: u16,
    last_wait: u16,
    refreshed_at: Tick,
}

impl Row {
    /// The chance of a return in each span, pulled toward `prior` while there are few.
    fn chances(&self, prior: &[f32; SPANS], prior_returns: f32) -> [f32; SPANS] {
        std::array::from_fn(|span| {
            let returned = self.returned[span];
            (returned + prior_returns)
                / (returned + self.stayed_away[span] + prior_returns / prior[span])
        })
    }

    /// What to expect of a class in each span: its family's chance, scaled by how the class has
    /// differed at older ages, each counting half as much as the one before. Younger ages say
    /// nothing, since the pages of a loop stay away until they are due.
    fn expected(&self, family: &[f32; SPANS]) -> [f32; SPANS] {
        let (mut chances, mut returned, mut expected) = (*family, 0.0, 0.0);
        for span in (0..SPANS).rev() {
            chances[span] = (family[span] * (1.0 + returned) / (1.0 + expected)).min(SUREST);
            let reached = self.returned[span] + self.stayed_away[span];
            returned = (returned + self.returned[span]) / 2.0;
            expected = (expected + reached * family[span]) / 2.0;
        }
        chances
    }

    fn fade(&mut self, now: Tick) {
        let elapsed = now.wrapping_sub(std::mem::replace(&mut self.refreshed_at, now));
        let factor = MEMORY.left_after(elapsed.into());
        for pages in self.returned.iter_mut().chain(&mut self.stayed_away) {
            // What has all but faded is dropped, since arithmetic on subnormal floats is slow.
            *pages = if *pages < 1e-3 { 0.0 } else { *pages * factor };
        }
    }
}

/// What keeping a page through some consecutive spans comes to, on average.
#[derive(Clone, Copy, Default)]
struct Stay {
    hits: f32,
    ticks: f32,
}

impl Stay {
    /// A page goes on to the later stay only if it did not hit in this one.
    fn then(self, later: Self) -> Self {
        let away = 1.0 - self.hits;
        Self {
            hits: self.hits + away * later.hits,
            ticks: self.ticks + away * later.ticks,
        }
    }
}

/// The logarithm of the hits for each tick of the best stay that starts in each span.
fn best_rates(chances: &[f32; SPANS]) -> [i16; SPANS] {
    // From the oldest span down. The stack holds the stays that follow, each worse than the one
    // before; a span takes in those that would raise its rate.
    let (mut stack, mut depth) = ([Stay::default(); SPANS], 0);
    let mut rates = [0.0; SPANS];
    for span in (0..SPANS - 1).rev() {
        let hits = chances[span];
        let ticks = span_width(span) * (1.0 - hits / 2.0);
        let mut stay = Stay { hits, ticks };
        while depth > 0 && stack[depth - 1].hits * stay.ticks > stay.hits * stack[depth - 1].ticks {
            depth -= 1;
            stay = stay.then(stack[depth]);
        }
        stack[depth] = stay;
        depth += 1;
        rates[span] = stay.hits / stay.ticks;
    }
    rates.map(log)
}

/// When the sampled pages came back, resident or not. So no eviction biases it.
pub(super) struct LifeTable {
    /// Made when first needed, since most classes never occur.
    rows: Vec<Option<Box<Row>>>,
    /// Each family's chance of a return in each span.
    families: [[f32; SPANS]; Record::FAMILIES],
}

impl LifeTable {
    pub fn new(forecast: &Forecast) -> Self {
        let mut table = Self {
            rows: vec![None; ROWS],
            families: Default::default(),
        };
        for family in 0..Record::FAMILIES {
            table.refresh(family * ROWS_PER_FAMILY, 0, forecast);
        }
        table
    }

    /// Notes that a page went unused through `spans`, and whether it came back in the next.
    pub fn report(
        &mut self,
        record: Record,
        spans: Range<usize>,
        returned: bool,
        now: Tick,
        forecast: &Forecast,
    ) {
        let (first, end) = (spans.start as i32, spans.end as i32);
        let absent: [f32; SPANS] =
            std::array::from_fn(|span| f32::from((first..end).contains(&(span as i32))));
        for index in rows_of(record) {
            let row = self.rows[index].get_or_insert_default();
            (0..SPANS).for_each(|span| row.stayed_away[span] += absent[span]);
            row.returned[spans.end] += f32::from(returned);
            match row.wait.checked_sub(1) {
                Some(wait) => row.wait = wait,
                None => self.refresh(index, now, forecast),
            }
        }
    }

    fn refresh(&mut self, index: usize, now: Tick, forecast: &Forecast) {
        let (row, family) = (
            self.rows[index].get_or_insert_default(),
            index / ROWS_PER_FAMILY,
        );
        row.fade(now);
        row.last_wait = LONGEST_WAIT.min(row.last_wait + WAIT_STEP);
        row.wait = row.last_wait;
        let logs = if index.is_multiple_of(ROWS_PER_FAMILY) {
            // The first guess is that a page comes back once in its age plus a turnover, and more
            // often in a higher family. Ages not yet reached thus look good, so the start of a long
            // loop is kept.
            let guess = std::array::from_fn(|span| {
                let returns = (1 + family) as f32 * span_width(span);
                (returns / (span_start(span) + TICKS_PER_TURNOVER as f32)).min(SUREST)
            });
            self.families[family] = row.chances(&guess, FAMILY_PRIOR_RETURNS);
            best_rates(&self.families[family])
        } else {
            let expected = row.expected(&self.families[family]);
            let rates = best_rates(&row.chances(&expected, CLASS_PRIOR_RETURNS));
            let base = &forecast.0[family * ROWS_PER_FAMILY];
            std::array::from_fn(|span| {
                (f32::from(rates[span] - base[span].load(Relaxed)) * TRUST) as i16
            })
        };
        for (slot, log) in forecast.0[index].iter().zip(logs) {
            slot.store(log, Relaxed);
        }
    }
}
