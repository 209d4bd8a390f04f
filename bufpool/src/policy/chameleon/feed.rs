//! Carries sampled accesses from any thread to the shadows, dropping them rather than waiting.

use std::sync::atomic::{
    AtomicBool, AtomicU64, AtomicUsize,
    Ordering::{Acquire, Relaxed, Release},
};

use crossbeam_utils::CachePadded;

use super::clock::Tick;
use super::record::Record;
use crate::lane::Lane;
use crate::policy::signals::Outcome;

/// A page is sampled at most once a tick, and a ring that is half full is drained at the next
/// sampled miss, of which each tick has a few. So a ring twice the size of a small shadow seldom fills.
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

/// One event: 32 bits of the page's hash, 16 of the time, 13 of its surroundings and 3 of what
/// happened.
#[derive(Clone, Copy)]
pub(super) struct Sample(u64);

impl Sample {
    pub fn new(hash: u64, record: Record, event: Event, now: Tick) -> Self {
        let event = match event {
            Event::Used(outcome) => outcome as u64,
            Event::Written => 3,
            Event::Cleaned => 4,
            Event::Flush => 5,
        };
        Self(
            hash >> 32 << 32 | u64::from(now) << 16 | u64::from(record.surroundings()) << 3 | event,
        )
    }

    /// Stands for the page. Never zero.
    pub fn tag(self) -> u32 {
        (self.0 >> 32) as u32 | 1
    }

    pub fn time(self) -> Tick {
        (self.0 >> 16) as Tick
    }

    pub fn surroundings(self) -> u16 {
        self.0 as u16 >> 3
    }

    pub fn event(self) -> Event {
        match self.0 & 7 {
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
    is_filling: AtomicBool,
}

impl Feed {
    pub fn new() -> Self {
        Self {
            cursors: (0..Lane::COUNT).map(|_| CachePadded::default()).collect(),
            rings: bytemuck::zeroed_slice_box(Lane::COUNT),
            highest_lane: 0.into(),
            is_filling: false.into(),
        }
    }

    pub fn push(&self, lane: Lane, sample: Sample) {
        let (lane, cursors) = (lane.index(), &self.cursors[lane.index()]);
        let written = cursors.written.load(Relaxed);
        match written.wrapping_sub(cursors.read.load(Acquire)) {
            RING_SAMPLES.. => return,
            waiting if waiting == RING_SAMPLES / 2 => self.is_filling.store(true, Relaxed),
            _ => {}
        }
        self.rings[lane][written % RING_SAMPLES].store(sample.0, Relaxed);
        cursors.written.store(written.wrapping_add(1), Release);
        if lane > self.highest_lane.load(Relaxed) {
            self.highest_lane.fetch_max(lane, Relaxed);
        }
    }

    pub fn is_filling(&self) -> bool {
        self.is_filling.load(Relaxed)
    }

    /// Moves every ring's samples to `batch`. One thread at a time may call it.
    pub fn drain(&self, batch: &mut Vec<Sample>) {
        if self.is_filling() {
            self.is_filling.store(false, Relaxed);
        }
        let lanes = self.cursors.iter().zip(&self.rings);
        for (cursors, ring) in lanes.take(self.highest_lane.load(Relaxed) + 1) {
            let (read, written) = (cursors.read.load(Relaxed), cursors.written.load(Acquire));
            if read != written {
                let sample = |offset| ring[read.wrapping_add(offset) % RING_SAMPLES].load(Relaxed);
                let waiting = written.wrapping_sub(read).min(RING_SAMPLES);
                batch.extend((0..waiting).map(sample).map(Sample));
                cursors.read.store(written, Release);
            }
        }
    }
}
