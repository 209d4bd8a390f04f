//! Learns how soon pages of each class come back, and so what a frame spent on one will earn.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::clock::TICKS_PER_TURNOVER;
use super::record::Record;

pub(super) const CLASSES: usize = Record::FAMILIES * Record::CLASSES_PER_FAMILY;
/// Times that each class is worked out afresh in a turnover.
pub(super) const REFRESHES_PER_TURNOVER: usize = 2;
/// Ages fall in spans, two to each doubling. The last starts at 48 turnovers.
const SPANS: usize = 24;
const FIRST_SPAN_BITS: u32 = 4f32.to_bits();
/// Drops all of a float's mantissa but its first bit.
const SPAN_SHIFT: u32 = f32::MANTISSA_DIGITS - 2;
/// What was seen loses a factor of e in this many turnovers.
const MEMORY_TURNOVERS: f32 = 46.0;
/// The returns that a class must show before its own record outweighs its family's.
const FAMILY_WEIGHT: f32 = 2.0;
/// The returns that a family must show before its record outweighs the first guess.
const GUESS_WEIGHT: f32 = 4.0;
/// The first guess is that a page comes back this many times in its age plus a turnover, and more
/// in a higher family. Ages not yet reached thus look good, so the start of a long loop is kept.
const HOPE: f32 = 2.0;

#[inline]
pub(super) fn span_of(age_ticks: u32) -> usize {
    let bits = (age_ticks as f32 + f32::from_bits(FIRST_SPAN_BITS)).to_bits();
    (((bits - FIRST_SPAN_BITS) >> SPAN_SHIFT) as usize).min(SPANS - 1)
}

fn span_start(span: usize) -> f32 {
    f32::from_bits(FIRST_SPAN_BITS + ((span as u32) << SPAN_SHIFT))
}

/// For each class and age, the hits for each tick that keeping a page is expected to earn, if it
/// is kept for the best length of time. The shadows write it, and evictions read it with no lock.
pub(super) struct Forecast(Box<[[AtomicU32; SPANS]; CLASSES]>);

impl Forecast {
    pub fn new() -> Self {
        Self(bytemuck::zeroed_box())
    }

    #[inline]
    pub fn hits_per_tick(&self, class: usize, age_ticks: u32) -> f32 {
        f32::from_bits(self.0[class % CLASSES][span_of(age_ticks)].load(Relaxed))
    }
}

/// Of the pages that reached a span, those used during it and those not.
#[derive(Clone, Copy, Default)]
struct Tally {
    returned: f32,
    stayed_away: f32,
}

impl Tally {
    /// The chance of a return, pulled toward `prior` while there are fewer than `weight`.
    fn chance(self, prior: f32, weight: f32) -> f32 {
        (self.returned + weight) / (self.returned + self.stayed_away + weight / prior)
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

/// When the sampled pages came back, resident or not. So no eviction biases it.
pub(super) struct LifeTable {
    classes: Vec<[Tally; SPANS]>,
    families: Vec<[Tally; SPANS]>,
    next_class: usize,
}

impl LifeTable {
    pub fn new(forecast: &Forecast) -> Self {
        let rows = |count| vec![[Tally::default(); SPANS]; count];
        let mut table = Self {
            classes: rows(CLASSES),
            families: rows(Record::FAMILIES),
            next_class: 0,
        };
        (0..CLASSES).for_each(|_| table.refresh_next(forecast));
        table
    }

    pub fn stayed_away(&mut self, class: usize, spans: Range<usize>) {
        for span in spans {
            self.classes[class][span].stayed_away += 1.0;
            self.families[class / Record::CLASSES_PER_FAMILY][span].stayed_away += 1.0;
        }
    }

    pub fn returned(&mut self, class: usize, span: usize) {
        self.classes[class][span].returned += 1.0;
        self.families[class / Record::CLASSES_PER_FAMILY][span].returned += 1.0;
    }

    /// Works out the forecast of one class, taking them in turn.
    pub fn refresh_next(&mut self, forecast: &Forecast) {
        let class = self.next_class;
        self.next_class = (class + 1) % CLASSES;
        let family = class / Record::CLASSES_PER_FAMILY;

        // From the oldest span down. The stack holds the stays that follow, each worse than the one
        // before; a span takes in those that would raise its rate.
        let (mut stack, mut depth) = ([Stay::default(); SPANS], 0);
        for span in (0..SPANS - 1).rev() {
            let width = span_start(span + 1) - span_start(span);
            let guess =
                HOPE * (1 + family) as f32 * width / (span_start(span) + TICKS_PER_TURNOVER as f32);
            let prior = self.families[family][span].chance(guess.min(0.9), GUESS_WEIGHT);
            let hits = self.classes[class][span].chance(prior, FAMILY_WEIGHT);
            let mut stay = Stay {
                hits,
                ticks: width * (1.0 - hits / 2.0),
            };
            while depth > 0
                && stack[depth - 1].hits * stay.ticks > stay.hits * stack[depth - 1].ticks
            {
                depth -= 1;
                stay = stay.then(stack[depth]);
            }
            stack[depth] = stay;
            depth += 1;
            forecast.0[class][span].store((stay.hits / stay.ticks).to_bits(), Relaxed);
        }

        fade(&mut self.classes[class]);
        if class.is_multiple_of(Record::CLASSES_PER_FAMILY) {
            fade(&mut self.families[family]);
        }
    }
}

fn fade(tallies: &mut [Tally; SPANS]) {
    let factor = 1.0 - 1.0 / (MEMORY_TURNOVERS * REFRESHES_PER_TURNOVER as f32);
    // What has all but faded is dropped, since arithmetic on subnormal floats is slow.
    let faded = |pages: f32| if pages < 1e-3 { 0.0 } else { pages * factor };
    for tally in tallies {
        *tally = Tally {
            returned: faded(tally.returned),
            stayed_away: faded(tally.stayed_away),
        };
    }
}
