//! A page's first use: it joins the policy, feeds the stride detector, and may start read-ahead.

use crossbeam_utils::CachePadded;

use crate::api::file::File;
use crate::cache::ReadBatch;
use crate::error::Result;
use crate::ids::FrameId;
use crate::lane::Lane;
use crate::memory::frames::Standing;
use crate::policy::{Access, Replacer, Run, StrideDetector};
use crate::stats::Counter;
use crate::sync::Mutex;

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
/// Guesses are judged in lots of this many pages.
const PAGES_PER_VERDICT: u32 = 256;
/// Misses between visits to the probation list, which all threads share.
const MISSES_PER_AGEING: u64 = 32;

pub(crate) struct ReadAhead {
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

    /// Moves the run's window up to `key`, and settles what was guessed on the way.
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

impl File {
    /// Hands a latched page to the policy. `standing` is what the frame's was until now.
    #[inline(never)]
    pub(crate) fn adopt(
        &self,
        frame: FrameId,
        access: Access,
        standing: Standing,
        read_ahead: bool,
    ) {
        let (shared, lane) = (&*self.shared, access.lane);
        if matches!(standing, Standing::Doomed | Standing::Stranded) {
            shared.counters.add_in(lane, Counter::Hits, 1);
            shared.policy.insert(frame, access, 1);
            return shared.room.notify();
        }
        let guessed = standing == Standing::Guessed;
        shared.counters.add_in(
            lane,
            if guessed {
                Counter::PrefetchHits
            } else {
                Counter::Misses
            },
            1,
        );
        let (run, steps) = self.follow(access, read_ahead);
        shared.policy.insert(frame, access, run.length);
        shared.room.notify();
        if !guessed
            && shared
                .counters
                .get(lane, Counter::Misses)
                .is_multiple_of(MISSES_PER_AGEING)
        {
            shared.age_probation(MISSES_PER_AGEING as usize);
        }
        if let Some(steps) = steps {
            let page = access.key.page();
            self.guess(
                steps.map_while(|step| {
                    page.checked_add_signed(run.stride.checked_mul(step.into())?)
                }),
            );
        }
    }

    fn follow(&self, access: Access, read_ahead: bool) -> (Run, Option<Steps>) {
        let shared = &*self.shared;
        let mut follower = shared.read_ahead.lanes[access.lane.index()].lock();
        let follower = follower.get_or_insert_with(Follower::new);
        let run = follower.detector.observe(access.key);
        if !shared.read_ahead.enabled {
            return (run, None);
        }
        follower.advance(access.key.0, run);
        let in_pages = |bytes: usize| (bytes >> shared.page_size.trailing_zeros()) as u32;
        let shared_pages = (shared.frame_count() / FRAMES_PER_PAGE_AHEAD) as u32;
        (
            run,
            read_ahead
                .then(|| {
                    follower.plan(
                        run,
                        shared_pages,
                        in_pages(MOST_BYTES_AHEAD),
                        in_pages(STEP_BYTES),
                    )
                })
                .flatten(),
        )
    }

    /// Starts to read `pages` and returns at once. Adjacent pages are read together.
    ///
    /// This is advice: it takes no more pages than a quarter of the pool, and stops where it would
    /// have to wait for a frame. A page that goes unused for as many misses is evicted first.
    pub fn prefetch(&self, pages: impl IntoIterator<Item = u64>) -> Result<()> {
        let pages: Vec<u64> = pages
            .into_iter()
            .take(self.shared.look_ahead_cap())
            .collect();
        pages
            .iter()
            .try_for_each(|&page| self.open().check_page(page))?;
        self.guess(pages.into_iter());
        Ok(())
    }

    fn guess(&self, pages: impl Iterator<Item = u64>) {
        if self.shared.guesses_are_backed_up() {
            return;
        }
        let mut batch = ReadBatch::new(self.open(), pages.size_hint().0);
        for key in pages.map_while(|page| self.key(page)) {
            if batch
                .add_ahead(self.access(key), Standing::Guessed)
                .is_err()
            {
                break;
            }
        }
        if !batch.pages().is_empty() {
            self.shared
                .counters
                .add(Counter::PrefetchedPages, batch.pages().len());
            self.shared.put_on_probation(batch.pages());
            batch.submit();
        }
    }
}
