//! The default policy. `docs/policy.md` gives the design.
//!
//! A hit rewrites its frame's [`Record`] at most once a tick, and takes no lock. A miss locks one
//! [`Shard`]. A sample of both goes through the [`Feed`] to the [`Tuner`], which a miss runs
//! now and then, if no other thread is running it. No two of these locks are ever held together.

mod arms;
mod clock;
mod directory;
mod feed;
mod forecast;
mod ghosts;
mod line;
mod options;
mod record;
mod shadow;
mod shard;
mod share;
mod shrink;
mod sketch;
mod tuner;
mod tuning;
mod victim;
mod warmth;
mod watchdog;

pub(crate) use clock::Ticker;
pub(super) use options::Options;

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::hash::mix;
use super::sampling::{Sampling, ticket};
use super::signals::Outcome;
use super::{Access, Claim, Hint, PolicyStats, Replacer, Victim};
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;
use crate::sync::Mutex;
use clock::{Clock, Tick};
use feed::{Event, Feed, Sample};
use forecast::Forecast;
use ghosts::Ghosts;
use options::Part;
use record::{ONE_USE, Record, Records};
use shard::Shard;
use share::{BLOCK_FRAMES, Share};
use sketch::Sketch;
use tuner::Tuner;
use tuning::{Ranking, Tuning};
use warmth::Warmth;

/// A run longer than this is a scan. Shorter ones are mostly single requests.
const SCAN_RUN_PAGES: u32 = 16;
/// A page with this many uses is judged by its own. Leaving it out also keeps the busiest pages'
/// hits from writing to shared counters.
const WARMTH_MOST_USES: u32 = 5;
/// Odd, and far from small file numbers, so that the first files and groups stay apart.
const GROUP_STRIDE: u32 = 37;
/// A shard this large still has tens of frames in the smallest window.
const MIN_SHARD_FRAMES: usize = 16_384;
/// Shards are planned for a pool that grows to this many times its first size, if it may.
const PLANNED_GROWTH: usize = 8;
/// A thread stays with a shard for about as many victims as a processor can fetch at once.
const EVICTIONS_PER_TURN: usize = 16;

pub(crate) struct Chameleon {
    records: Records,
    clock: Clock,
    /// A power of two of them.
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// Each lane's count of evictions, by which it takes the shards in turn.
    evictions: Box<[CachePadded<AtomicUsize>]>,
    ghosts: Ghosts,
    warmth: Warmth,
    write_weight: f32,
    sketch: Option<Sketch>,
    options: Options,
    /// Gives each seed its own sample of the pages.
    salt: u64,
    sample_threshold: AtomicU32,
    feed: Feed,
    tuner: Box<CachePadded<Mutex<Tuner>>>,
    /// What the tuner last chose.
    tuning: AtomicU32,
    forecast: Forecast,
}

impl Chameleon {
    pub(super) fn new(
        options: Options,
        seed: u64,
        write_weight: f32,
        frames: usize,
        max_frames: usize,
    ) -> Self {
        let planned_frames = max_frames.min(frames.saturating_mul(PLANNED_GROWTH));
        let shards = 1
            << (planned_frames / MIN_SHARD_FRAMES)
                .clamp(1, Lane::COUNT)
                .ilog2();
        let shard = |index| {
            Mutex::new(Shard::new(
                Share {
                    index,
                    count: shards,
                },
                frames,
                seed,
            ))
            .into()
        };
        let (sampling, forecast) = (Sampling::new(frames), Forecast::new());
        let tuner = Tuner::new(
            options,
            seed,
            write_weight,
            sampling.shadow_frames,
            &forecast,
        );
        Self {
            records: Records::new(max_frames),
            clock: Clock::default(),
            shards: (0..shards).map(shard).collect(),
            evictions: (0..Lane::COUNT)
                .map(|lane| AtomicUsize::new(lane * EVICTIONS_PER_TURN).into())
                .collect(),
            ghosts: Ghosts::new(frames, max_frames),
            warmth: Warmth::new(frames, max_frames),
            write_weight,
            sketch: options.has(Part::Sketch).then(|| Sketch::new(frames)),
            options,
            salt: mix(seed),
            sample_threshold: sampling.threshold.into(),
            feed: Feed::new(),
            tuning: tuner.tuning().to_bits().into(),
            tuner: Box::new(Mutex::new(tuner).into()),
            forecast,
        }
    }

    #[inline]
    fn hash(&self, key: PageKey) -> u64 {
        mix(key.0 ^ self.salt)
    }

    #[inline]
    fn tuning(&self) -> Tuning {
        Tuning::from_bits(self.tuning.load(Relaxed))
    }

    #[inline]
    fn is_sampled(&self, hash: u64) -> bool {
        ticket(hash) < self.sample_threshold.load(Relaxed)
    }

    #[inline]
    fn shard_of(&self, frame: FrameId) -> &Mutex<Shard> {
        self.shard_at(frame.index() / BLOCK_FRAMES)
    }

    #[inline]
    fn shard_at(&self, position: usize) -> &Mutex<Shard> {
        &self.shards[position & (self.shards.len() - 1)]
    }

    pub(super) fn ticker(&self) -> Ticker {
        self.clock.ticker()
    }

    #[inline]
    pub(super) fn prefetch(&self, key: PageKey) {
        self.ghosts.prefetch(self.hash(key));
        self.warmth.prefetch(key);
    }

    #[inline]
    pub(super) fn foresee_victims(&self, lane: Lane, visit: impl FnMut(FrameId)) {
        let evictions = self.evictions[lane.index()].load(Relaxed);
        if evictions.is_multiple_of(EVICTIONS_PER_TURN) {
            let shard = self.shard_at(evictions / EVICTIONS_PER_TURN).lock();
            shard.foresee(&self.records, EVICTIONS_PER_TURN, visit);
        }
    }

    #[inline(never)]
    fn count_hit(&self, frame: FrameId, access: Access) {
        let (old, now) = (self.records.get(frame), self.clock.now());
        if access.hint == Hint::Once || !old.is_tracked() {
            return;
        }
        let mut new = old
            .used(now, self.tuning().count_half_life())
            .kept_if(access.hint == Hint::Keep);
        if new.count() != old.count() {
            new = self.placed(new, access, now);
        }
        // If the exchange fails, another hit or an eviction came first, and this one is not needed.
        if new != old && self.records.replace(frame, old, new) {
            self.sample(access, new, Event::Used(Outcome::Hit));
        }
    }

    /// Notes in a page's record where it lies.
    #[inline]
    fn placed(&self, record: Record, access: Access, now: Tick) -> Record {
        let heeds_warmth =
            record.count() < WARMTH_MOST_USES * ONE_USE && self.options.has(Part::Warmth);
        let warmth = if heeds_warmth {
            self.warmth.touch(access.key, now)
        } else {
            0
        };
        let group = u32::from(access.key.file().0) + u32::from(access.group) * GROUP_STRIDE;
        let group = group * u32::from(self.options.has(Part::Groups));
        record.with_warmth(warmth).in_group(group)
    }

    #[inline]
    fn sample(&self, access: Access, record: Record, event: Event) {
        let hash = self.hash(access.key);
        if self.is_sampled(hash) {
            let sample = Sample::new(hash, record, event, self.clock.now());
            self.feed.push(access.lane, sample);
        }
    }

    #[inline]
    fn ranking(&self) -> Ranking<'_> {
        Ranking {
            tuning: self.tuning(),
            forecast: &self.forecast,
            now: self.clock.now(),
            write_weight: self.write_weight,
        }
    }

    /// The record of a page that missed, with whatever is remembered of it.
    #[inline]
    fn recall(&self, hash: u64, in_run: bool, now: Tick, tuning: Tuning) -> (Record, Outcome) {
        if let Some(ghost) = self.ghosts.take(hash) {
            return (ghost.used(now, tuning.count_half_life()), Outcome::Ghost);
        }
        let sketch = self.sketch.as_ref().filter(|_| !in_run);
        // A sighting is old and may be another page's, so it counts for half.
        let credit = sketch.map_or(0, |sketch| sketch.sight(hash) * ONE_USE / 2);
        (Record::remembered(ONE_USE + credit, now), Outcome::New)
    }

    #[inline(never)]
    fn run_tuner(&self) {
        let Some(mut tuner) = self.tuner.try_lock() else {
            return;
        };
        tuner.catch_up(&self.feed, self.clock.now(), &self.forecast);
        if tuner.tuning() != self.tuning() {
            self.tuning.store(tuner.tuning().to_bits(), Relaxed);
        }
    }
}

impl Replacer for Chameleon {
    #[inline]
    fn hit(&self, frame: FrameId, access: Access) {
        if self.records.get(frame).stamp() != self.clock.now() || access.hint == Hint::Keep {
            self.count_hit(frame, access);
        }
    }

    fn insert(&self, frame: FrameId, access: Access, run_length: u32) {
        let (now, tuning) = (self.clock.now(), self.tuning());
        let in_run = run_length > SCAN_RUN_PAGES && self.options.has(Part::Doorkeeper);
        if access.hint == Hint::Once {
            // Stamped in the past, so that a plain hit in this tick still saves it.
            let record = Record::remembered(0, now.wrapping_sub(1)).in_run(in_run);
            return self
                .shard_of(frame)
                .lock()
                .insert(&self.records, frame, record, tuning);
        }
        let hash = self.hash(access.key);
        let (record, outcome) = self.recall(hash, in_run, now, tuning);
        let record = self
            .placed(record, access, now)
            .in_run(in_run)
            .kept_if(access.hint == Hint::Keep);

        let mut shard = self.shard_of(frame).lock();
        shard.insert(&self.records, frame, record, tuning);
        shard.line.count_miss(run_length);
        let batch = shard.count_miss(if record.is_scanned() { run_length } else { 0 });
        let is_tuner_due =
            self.is_sampled(hash) && (shard.count_sample() || self.feed.is_filling());
        drop(shard);

        self.sample(access, record, Event::Used(outcome));
        if is_tuner_due {
            self.run_tuner();
        }
        if let Some((steps, frames)) = batch {
            self.clock.advance(steps, frames);
        }
    }

    #[inline]
    fn written(&self, frame: FrameId, access: Access) {
        if let Some(record) = self.records.change(frame, Record::written) {
            self.sample(access, record, Event::Written);
        }
    }

    fn cleaned(&self, frame: FrameId, access: Access) {
        if let Some(record) = self.records.change(frame, |record| record.dirty_if(false)) {
            self.sample(access, record, Event::Cleaned);
        }
    }

    fn flushing(&self, lane: Lane) {
        let sample = Sample::new(0, Record::default(), Event::Flush, self.clock.now());
        self.feed.push(lane, sample);
    }

    fn is_cold(&self, frame: FrameId) -> bool {
        let (record, ranking) = (self.records.get(frame), self.ranking());
        let (victim, worth) = self.shard_of(frame).lock().last_victim;
        // It would lose a duel now, even one in which being dirty settled no tie.
        !record.is_tracked() || !ranking.admits(record, victim.dirty_if(true), worth)
    }

    fn evict(&self, incoming: Access, claim: Claim<'_>) -> Option<Victim> {
        let evictions = &self.evictions[incoming.lane.index()];
        let count = evictions.load(Relaxed);
        evictions.store(count.wrapping_add(1), Relaxed);
        let ranking = self.ranking();
        let evicted = (0..self.shards.len()).find_map(|offset| {
            let shard = self.shard_at(count / EVICTIONS_PER_TURN + offset);
            shard.lock().evict(&self.records, ranking, claim)
        })?;
        if evicted.record.count() > 0 {
            self.ghosts
                .put(self.hash(evicted.key), evicted.record, ranking.now);
        }
        Some(evicted.victim)
    }

    fn relocate(&self, from: FrameId, to: FrameId) -> bool {
        debug_assert!(std::ptr::eq(self.shard_of(from), self.shard_of(to)));
        let _locked = self.shard_of(from).lock();
        self.records.relocate(from, to)
    }

    fn coldest_first(&self) -> Vec<FrameId> {
        self.rank_frames()
    }

    fn transfer(&self, from: FrameId, to: FrameId, _access: Access) {
        self.move_record(from, to);
    }

    fn remove(&self, frame: FrameId) {
        self.shard_of(frame).lock().remove(&self.records, frame);
    }

    fn resize(&self, frames: usize) {
        self.shards
            .iter()
            .for_each(|shard| shard.lock().resize(frames));
        self.ghosts.resize(frames);
        self.warmth.resize(frames);
        let sampling = Sampling::new(frames);
        self.sample_threshold.store(sampling.threshold, Relaxed);
        self.tuner
            .lock()
            .resize(sampling.shadow_frames, &self.forecast);
    }

    fn stats(&self) -> PolicyStats {
        let turned_away = self
            .shards
            .iter()
            .map(|shard| shard.lock().scan_pages_turned_away);
        PolicyStats {
            scan_pages_turned_away: turned_away.sum(),
            ..self.tuner.lock().stats()
        }
    }
}
