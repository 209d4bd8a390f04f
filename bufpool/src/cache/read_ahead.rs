//! A page's first use: it joins the policy, feeds the stride detector, and may start read-ahead.

use crossbeam_utils::CachePadded;

use super::CachedFile;
use crate::ids::Resident;
use crate::lane::Lane;
use crate::memory::Standing;
use crate::policy::{Access, Replacer, Run, StrideDetector};
use crate::recorder::Use;
use crate::stats::Counter;
use crate::sync::{Mutex, Ordering::Relaxed};

/// The furthest ahead that one run is read: eight large reads, enough to keep a disk streaming.
const MOST_BYTES_AHEAD: usize = 2 << 20;
/// A thread's runs share this part of the pool between them. Pages ahead take frames from the
/// working set, and at this share four scans still cost it under a point of hit ratio.
const FRAMES_PER_PAGE_AHEAD: usize = 32;
/// A run that has missed so many of its thread's first uses no longer counts toward that sharing.
const USES_UNTIL_DORMANT: u32 = 64;
/// A window is topped up in steps of this size at most, so that reads are large but steady.
const STEP_BYTES: usize = 256 << 10;
/// The range of the run length at which read-ahead starts. Three pages make the shortest run.
const TRIGGERS: std::ops::RangeInclusive<u32> = 4..=1024;
/// Prefetches are judged in lots of this many pages.
const PAGES_PER_VERDICT: u32 = 256;
/// Misses between visits to the list of prefetched pages, which all threads share.
const MISSES_PER_AGEING: u64 = 32;

pub(super) struct ReadAhead {
    enabled: bool,
    lanes: Box<[CachePadded<LaneFollower>]>,
}

/// Made at a lane's first miss. The lock matters only in the lane that threads share.
type LaneFollower = Mutex<Option<Box<Follower>>>;

impl ReadAhead {
    pub fn new(enabled: bool) -> Self {
        Self {
            enabled,
            lanes: (0..Lane::COUNT).map(|_| CachePadded::default()).collect(),
        }
    }
}

/// One thread's runs, and how far each has been read ahead.
struct Follower {
    detector: StrideDetector,
    windows: [Window; StrideDetector::STREAMS],
    /// The run length at which read-ahead starts. Waste raises it, and use lowers it.
    trigger: u32,
    used: u32,
    wasted: u32,
    uses: u32,
}

#[derive(Clone, Copy, Default)]
struct Window {
    /// The run as last seen, to tell when another has taken its place.
    last_key: u64,
    stride: i64,
    /// Steps past `last_key` that have been asked for.
    lead: u32,
    /// The thread's count of first uses when the run was last seen.
    seen_at: u32,
}

/// Steps of a run to read ahead, counted from the page in use.
type Steps = std::ops::RangeInclusive<u32>;

impl Follower {
    fn new() -> Box<Self> {
        Box::new(Self {
            detector: StrideDetector::default(),
            windows: [Window::default(); StrideDetector::STREAMS],
            trigger: *TRIGGERS.start(),
            used: 0,
            wasted: 0,
            uses: 0,
        })
    }

    /// Moves the run's window up to `key`, and settles what was read ahead on the way.
    fn advance(&mut self, key: u64, run: Run) {
        let window = &mut self.windows[run.stream];
        let continues = run.length > 1 && run.stride != 0 && run.stride == window.stride;
        let mut lead = 0;
        if window.lead > 0 {
            let steps = if continues {
                key.wrapping_sub(window.last_key) as i64 / run.stride
            } else {
                -1
            };
            match u32::try_from(steps) {
                Ok(steps) => {
                    self.used += steps.min(window.lead);
                    lead = window.lead.saturating_sub(steps);
                }
                Err(_) => self.wasted += window.lead,
            }
        }
        self.uses = self.uses.wrapping_add(1);
        *window = Window {
            last_key: key,
            stride: run.stride,
            lead,
            seen_at: self.uses,
        };
        if self.used + self.wasted >= PAGES_PER_VERDICT {
            // Between a fifth and a third wasted, the trigger is about right.
            let trigger = if self.wasted * 2 > self.used {
                self.trigger * 2
            } else if self.wasted * 4 < self.used {
                self.trigger * 3 / 4
            } else {
                self.trigger
            };
            self.trigger = trigger.clamp(*TRIGGERS.start(), *TRIGGERS.end());
            (self.used, self.wasted) = (0, 0);
        }
    }

    /// The window is as long as the run so far, so it ramps up, and at most half is ever wasted.
    fn plan(
        &mut self,
        run: Run,
        shared_pages: u32,
        most_pages: u32,
        step_pages: u32,
    ) -> Option<Steps> {
        if run.length < self.trigger || run.stride == 0 {
            return None;
        }
        let is_active = |window: &&Window| {
            window.lead > 0 && self.uses.wrapping_sub(window.seen_at) < USES_UNTIL_DORMANT
        };
        let active = self.windows.iter().filter(is_active).count().max(1) as u32;
        let size = run.length.min(most_pages).min(shared_pages / active);
        let window = &mut self.windows[run.stream];
        let gap = size.checked_sub(window.lead)?;
        (gap >= size.div_ceil(2).clamp(1, step_pages))
            .then(|| std::mem::replace(&mut window.lead, size) + 1..=size)
    }
}

impl CachedFile {
    /// Hands a latched page to the policy. `standing` is what the frame's was until now.
    #[inline(never)]
    pub(super) fn adopt(&self, page: Resident, standing: Standing, kind: Use, read_ahead: bool) {
        let (cache, access) = (&*self.cache, self.access(page.key));
        cache.recorder.note_access(page.key, kind);
        // The frame's mark is for its last page. Any earlier tick lets the next hit through.
        let reported_at = &cache.memory[page.frame].reported_at;
        reported_at.store(reported_at.load(Relaxed).wrapping_sub(1), Relaxed);
        match standing {
            Standing::Victim => self.hits.add_in(access.lane),
            Standing::Prefetched => self.store().counters().add(Counter::PrefetchHits, 1),
            _ => self.store().counters().add(Counter::Misses, 1),
        }
        if standing == Standing::Victim {
            cache.policy.insert(page.frame, access, 1);
            return cache.memory.room().notify();
        }
        let (run, steps) = self.follow(access, read_ahead);
        cache.policy.insert(page.frame, access, run.length);
        cache.memory.room().notify();
        let misses = cache.counters.get(access.lane, Counter::Misses);
        if standing != Standing::Prefetched && misses.is_multiple_of(MISSES_PER_AGEING) {
            cache.age_prefetched(MISSES_PER_AGEING as usize);
        }
        if let Some(steps) = steps {
            let distance = |step: u32| run.stride.checked_mul(step.into());
            self.start_prefetch(
                steps.map_while(|step| page.key.page().checked_add_signed(distance(step)?)),
            );
        }
    }

    fn follow(&self, access: Access, read_ahead: bool) -> (Run, Option<Steps>) {
        let (ReadAhead { enabled, lanes }, memory) = (&self.cache.read_ahead, &self.cache.memory);
        let mut follower = lanes[access.lane.index()].lock();
        let follower = follower.get_or_insert_with(Follower::new);
        let run = follower.detector.observe(access.key);
        if !enabled {
            return (run, None);
        }
        follower.advance(access.key.0, run);
        let in_pages = |bytes: usize| (bytes >> memory.page_size().trailing_zeros()) as u32;
        let shared_pages = (memory.frame_count() / FRAMES_PER_PAGE_AHEAD) as u32;
        let plan = || {
            follower.plan(
                run,
                shared_pages,
                in_pages(MOST_BYTES_AHEAD),
                in_pages(STEP_BYTES),
            )
        };
        (run, read_ahead.then(plan).flatten())
    }
}
