//! Estimates how often the pool would miss at other sizes, by running small copies of its policy on
//! a sample of the pages.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::hash::mix;
use super::sampling::{Sampling, ticket};
use super::{Access, Policy, Simulator, SizeEstimate};
use crate::lane::Lane;
use crate::sync::Mutex;

/// The sizes that are estimated, in halves of the pool.
const HALVES: [usize; 3] = [1, 4, 8];
/// Sampled events that a thread gathers before it runs the models: few beside a model's frames, so
/// that threads' events stay nearly in order.
const BATCH_EVENTS: usize = 32;
/// A thread that finds the models busy until it has this many drops them rather than wait.
const MOST_EVENTS: usize = 8 * BATCH_EVENTS;
/// The sampled misses that it takes for their measured share to outweigh the share of pages.
const PRIOR_MISSES: f64 = 64.0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    Hit,
    Miss,
    Written,
    Cleaned,
}

/// What one thread has seen since it last ran the models.
#[derive(Default)]
struct Batch {
    accesses: u64,
    misses: u64,
    sampled: Vec<(Event, Access)>,
}

pub(super) struct Advisor {
    threshold: AtomicU32,
    batches: Box<[CachePadded<Mutex<Batch>>]>,
    models: Mutex<Models>,
}

impl Advisor {
    pub fn new(policy: &Policy, frames: usize) -> Self {
        Self {
            threshold: Sampling::new(frames).threshold.into(),
            batches: (0..Lane::COUNT).map(|_| CachePadded::default()).collect(),
            models: Mutex::new(Models::new(policy.clone().size_advice(false), frames)),
        }
    }

    #[inline(never)]
    pub fn observe(&self, event: Event, access: Access) {
        let mut batch = self.batches[access.lane.index()].lock();
        batch.accesses += u64::from(matches!(event, Event::Hit | Event::Miss));
        batch.misses += u64::from(event == Event::Miss);
        // Hashed twice, so that each model's own shadows sample its pages afresh.
        if ticket(mix(mix(access.key.0))) >= self.threshold.load(Relaxed) {
            return;
        }
        batch.sampled.push((event, access));
        if batch.sampled.len() < BATCH_EVENTS {
            return;
        }
        match self.models.try_lock() {
            Some(mut models) => models.run(&batch),
            None if batch.sampled.len() < MOST_EVENTS => return,
            None => {}
        }
        batch.sampled.clear();
        (batch.accesses, batch.misses) = (0, 0);
    }

    /// Starts afresh.
    pub fn resize(&self, frames: usize) {
        let mut models = self.models.lock();
        *models = Models::new(models.policy.clone(), frames);
        self.threshold
            .store(Sampling::new(frames).threshold, Relaxed);
    }

    pub fn estimates(&self) -> Vec<SizeEstimate> {
        let models = self.models.lock();
        let estimate = |model: &Model| SizeEstimate {
            frames: model.stands_for_frames,
            accesses: models.accesses,
            misses: model.misses as u64,
        };
        models.sizes.iter().map(estimate).collect()
    }
}

struct Model {
    cache: Simulator,
    stands_for_frames: usize,
    /// Scaled up to all the pages.
    misses: f64,
}

struct Models {
    policy: Policy,
    sizes: [Model; HALVES.len()],
    accesses: u64,
    /// The pool's own misses, on all pages and on the sampled ones. Their ratio scales the models'
    /// misses, and so corrects for a sample that happens to be busier or quieter than the rest.
    misses: f64,
    sampled_misses: f64,
}

impl Models {
    fn new(policy: Policy, frames: usize) -> Self {
        let sampled_frames = Sampling::new(frames).shadow_frames;
        let model = |halves: usize| Model {
            cache: Simulator::new(&policy, (sampled_frames * halves).div_ceil(2))
                .expect("the pool has this policy, and a model is small"),
            stands_for_frames: (frames * halves).div_ceil(2),
            misses: 0.0,
        };
        Self {
            sizes: HALVES.map(model),
            policy,
            accesses: 0,
            misses: PRIOR_MISSES * frames as f64 / sampled_frames as f64,
            sampled_misses: PRIOR_MISSES,
        }
    }

    fn run(&mut self, batch: &Batch) {
        let sampled_misses = batch
            .sampled
            .iter()
            .filter(|(event, _)| *event == Event::Miss);
        self.sampled_misses += sampled_misses.count() as f64;
        self.misses += batch.misses as f64;
        self.accesses += batch.accesses;
        let scale = self.misses / self.sampled_misses;
        for Model { cache, misses, .. } in &mut self.sizes {
            for &(event, access) in &batch.sampled {
                let access = Access {
                    lane: Lane::FIRST,
                    ..access
                };
                match event {
                    Event::Hit | Event::Miss => *misses += scale * f64::from(!cache.fetch(access)),
                    Event::Written | Event::Cleaned => {
                        _ = cache.set_dirty(access, event == Event::Written)
                    }
                }
            }
        }
    }
}
