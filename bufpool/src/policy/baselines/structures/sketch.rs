//! A count-min sketch that ages, as in TinyLFU.

use crate::ids::PageKey;
use crate::policy::hash::mix;

const HASHES: u64 = 4;
const MAX_COUNT: u8 = 15;
const COUNTERS_PER_FRAME: usize = 16;
/// Every counter is halved once in this many additions for each frame.
const PERIOD_PER_FRAME: usize = 10;

pub(in crate::policy) struct Sketch {
    counters: Vec<u8>,
    additions: usize,
}

impl Sketch {
    pub fn new(frames: usize) -> Self {
        Self {
            counters: vec![0; frames * COUNTERS_PER_FRAME],
            additions: 0,
        }
    }

    fn positions(&self, key: PageKey) -> impl Iterator<Item = usize> + use<> {
        let (hash, len) = (mix(key.0), self.counters.len() as u128);
        let step = hash.rotate_left(32) | 1;
        (0..HASHES).map(move |n| {
            ((u128::from(hash.wrapping_add(step.wrapping_mul(n))) * len) >> 64) as usize
        })
    }

    pub fn estimate(&self, key: PageKey) -> u8 {
        self.positions(key)
            .map(|position| self.counters[position])
            .min()
            .unwrap_or(0)
    }

    pub fn add(&mut self, key: PageKey) {
        if self.estimate(key) == MAX_COUNT {
            return;
        }
        for position in self.positions(key) {
            self.counters[position] = (self.counters[position] + 1).min(MAX_COUNT);
        }
        self.additions += 1;
        if self.additions * COUNTERS_PER_FRAME >= self.counters.len() * PERIOD_PER_FRAME {
            self.counters.iter_mut().for_each(|counter| *counter /= 2);
            self.additions = 0;
        }
    }
}
