//! An optional second doorkeeper: two-bit counters for pages that the ghosts have forgotten.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::policy::hash::mix;

/// A word holds 32 counters, so there are 16 for each frame.
const FRAMES_PER_WORD: usize = 2;
/// One word is halved in this many sightings, which keeps about a quarter of the counters raised.
const SIGHTINGS_PER_HALVING: usize = 4;
const COUNTERS_PER_PAGE: u32 = 3;
const LOW_BITS: u64 = 0x5555_5555_5555_5555;

/// Racing threads can lose a sighting.
pub(super) struct Sketch {
    words: Box<[AtomicU64]>,
    sightings: AtomicUsize,
}

impl Sketch {
    pub fn new(frames: usize) -> Self {
        let words = bytemuck::zeroed_slice_box(frames.div_ceil(FRAMES_PER_WORD));
        Self {
            words,
            sightings: 0.into(),
        }
    }

    /// Counts a sighting, and tells how many came before it, up to three.
    pub fn sight(&self, hash: u64) -> u32 {
        let sightings = self.sightings.fetch_add(1, Relaxed);
        if sightings.is_multiple_of(SIGHTINGS_PER_HALVING) {
            let word = &self.words[sightings / SIGHTINGS_PER_HALVING % self.words.len()];
            word.store(word.load(Relaxed) >> 1 & LOW_BITS, Relaxed);
        }
        let hash = mix(hash);
        let word = &self.words[(hash >> 32) as usize % self.words.len()];
        let shifts = (0..COUNTERS_PER_PAGE).map(|n| (hash >> (5 * n)) % 32 * 2);
        let counters = word.load(Relaxed);
        let least = shifts
            .clone()
            .map(|shift| counters >> shift & 3)
            .min()
            .unwrap_or(0);
        let raise = |counters: u64, shift| {
            counters + (u64::from(least < 3 && counters >> shift & 3 == least) << shift)
        };
        word.store(shifts.fold(counters, raise), Relaxed);
        least as u32
    }
}
