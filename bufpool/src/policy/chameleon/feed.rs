//! Carries sampled accesses from any thread to the shadows, dropping them rather than waiting.

use std::sync::atomic::{
    AtomicU64, AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

use crossbeam_utils::CachePadded;

use super::record::Record;
use crate::lane::Lane;
use crate::policy::signals::Outcome;

/// A page is sampled at most once a tick, and a few sampled misses, which drain the ring, fall in
/// each tick. So a ring the size of a small shadow seldom fills.
const RING_SAMPLES: usize = 1024;

/// What happened to a page in the pool.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    Used(Outcome),
    Written,
    /// It was written back, and stayed.
    Cleaned,
    /// A flush began. This is of no one page.
    Flush,
}

/// One event: 32 bits of the page's hash, 16 of its surroundings, and 16 of what happened.
#[derive(Clone, Copy)]
pub(super) struct Sample(u64);

impl Sample {
    pub fn new(hash: u64, record: Record, event: Event) -> Self {
        let event = match event {
            Event::Used(outcome) => outcome as u64,
            Event::Written => 3,
            Event::Cleaned => 4,
            Event::Flush => 5,
        };
        Self(hash >> 32 << 32 | u64::from(record.surroundings()) << 16 | event)
    }

    /// Stands for the page. Never zero.
    pub fn tag(self) -> u32 {
        (self.0 >> 32) as u32 | 1
    }

    pub fn surroundings(self) -> u16 {
        (self.0 >> 16) as u16
    }

    pub fn event(self) -> Event {
        match self.0 as u16 {
            0 => Event::Used(Outcome::Hit),
            1 => Event::Used(Outcome::Ghost),
            2 => Event::Used(Outcome::New),
            3 => Event::Written,
            4 => Event::Cleaned,
            _ => Event::Flush,
        }
    }
}

#[derive(Default)]
struct Cursors {
    written: AtomicUsize,
    read: AtomicUsize,
}

/// A ring for each lane. Threads that share a lane may lose or repeat each other's samples.
pub(super) struct Feed {
    cursors: Box<[CachePadded<Cursors>]>,
    rings: Box<[[AtomicU64; RING_SAMPLES]]>,
    highest_lane: AtomicUsize,
    /// Only the thread that drains uses it.
    next_lane: CachePadded<AtomicUsize>,
}

impl Feed {
    pub fn new() -> Self {
        Self {
            cursors: (0..Lane::COUNT).map(|_| CachePadded::default()).collect(),
            rings: bytemuck::zeroed_slice_box(Lane::COUNT),
            highest_lane: 0.into(),
            next_lane: CachePadded::default(),
        }
    }

    pub fn push(&self, lane: Lane, sample: Sample) {
        let (lane, cursors) = (lane.index(), &self.cursors[lane.index()]);
        let written = cursors.written.load(Relaxed);
        if written.wrapping_sub(cursors.read.load(Acquire)) >= RING_SAMPLES {
            return;
        }
        self.rings[lane][written % RING_SAMPLES].store(sample.0, Relaxed);
        cursors.written.store(written.wrapping_add(1), Release);
        if lane > self.highest_lane.load(Relaxed) {
            self.highest_lane.fetch_max(lane, Relaxed);
        }
    }

    /// Empties the caller's ring, and one other in turn, whose thread may never miss. One thread
    /// at a time may call it.
    pub fn drain(&self, lane: Lane, mut observe: impl FnMut(Sample)) {
        let other = self.next_lane.load(Relaxed);
        self.next_lane.store(
            if other < self.highest_lane.load(Relaxed) {
                other + 1
            } else {
                0
            },
            Relaxed,
        );
        for lane in [other, lane.index()] {
            let cursors = &self.cursors[lane];
            let (read, written) = (cursors.read.load(Relaxed), cursors.written.load(Acquire));
            for offset in 0..written.wrapping_sub(read).min(RING_SAMPLES) {
                observe(Sample(
                    self.rings[lane][read.wrapping_add(offset) % RING_SAMPLES].load(Relaxed),
                ));
            }
            cursors.read.store(written, Release);
        }
    }
}
