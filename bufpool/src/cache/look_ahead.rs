//! Reading ahead of a caller who has said which pages will come.

use std::collections::VecDeque;
use std::iter::Fuse;

use super::load::{Ahead, ReadBatch, Start};
use super::{CachedFile, Intent};
use crate::ids::{FrameId, Resident};
use crate::memory::Standing;
use crate::memory::state::LOADING;
use crate::sync::Ordering::Relaxed;

const DEFAULT_DEPTH: usize = 128;
/// About as many as a processor can fetch at once.
const PAGES_PREFETCHED: usize = 16;
/// Enough to share the cost of a system call, and few enough that the device does not run dry.
const SCATTERED_PAGES_PER_SUBMISSION: usize = 4;

pub(crate) struct LookAhead<'a, I> {
    file: &'a CachedFile,
    pages: Fuse<I>,
    ahead: VecDeque<Upcoming>,
    /// How many of `ahead` have been found resident or are being read.
    started: usize,
    /// How many of those the processor has been asked to fetch.
    prefetched: usize,
    pub depth: usize,
    /// This stream's share of the pool's cap on frames held by streams.
    allowance: usize,
}

struct Upcoming {
    page: u64,
    place: Ahead,
}

impl Upcoming {
    fn seen_at(&self) -> Option<Resident> {
        match self.place {
            Ahead::Found(page) | Ahead::Started(page) => Some(page),
            Ahead::Unknown => None,
        }
    }
}

impl<'a, I: Iterator<Item = u64>> LookAhead<'a, I> {
    pub fn new(file: &'a CachedFile, pages: I) -> Self {
        Self {
            file,
            pages: pages.fuse(),
            ahead: VecDeque::new(),
            started: 0,
            prefetched: 0,
            depth: DEFAULT_DEPTH,
            allowance: 0,
        }
    }

    pub fn is_ready(&mut self) -> bool {
        let was_started = self.started > 0;
        self.top_up(if was_started { Start::Now } else { Start::Soon });
        self.loading_frame().is_none_or(|frame| {
            // Polling would send a first read off alone, and it cannot have ended yet.
            if was_started {
                self.file.cache.poll_queue_of(frame);
            }
            self.loading_frame().is_none()
        })
    }

    /// The next page, and how to ask for it.
    pub fn front(&mut self) -> Option<(u64, Intent)> {
        self.start();
        if self.prefetched <= PAGES_PREFETCHED / 4 {
            self.prefetch();
        }
        let more_follow = self.ahead.len() > 1 || self.pages.size_hint().0 > 0;
        let intent = if more_follow {
            Intent::ReadMidStream
        } else {
            Intent::Read
        };
        Some((self.ahead.front()?.page, intent))
    }

    pub fn pop_front(&mut self, used: bool) {
        self.started = self.started.saturating_sub(1);
        self.prefetched = self.prefetched.saturating_sub(1);
        let unused = self.ahead.pop_front().filter(|_| !used);
        if let Some(page) = unused.and_then(|upcoming| upcoming.place.started()) {
            self.file.cache.abandon(page);
        }
    }

    pub fn size_hint(&self) -> (usize, Option<usize>) {
        let ((least, most), ahead) = (self.pages.size_hint(), self.ahead.len());
        (
            least.saturating_add(ahead),
            most.and_then(|most| most.checked_add(ahead)),
        )
    }

    /// Has the processor fetch what using the next pages will touch.
    fn prefetch(&mut self) {
        let (cache, until) = (&self.file.cache, self.started.min(PAGES_PREFETCHED));
        let from = std::mem::replace(&mut self.prefetched, until);
        let pages = self.ahead.range(from..until).filter_map(Upcoming::seen_at);
        // By themselves, so that their address translations overlap.
        (pages.clone()).for_each(|page| cache.memory.prefetch_frame(page.frame));
        for page in pages {
            cache.memory.prefetch_bucket(page.key);
            cache.policy.prefetch(page.key);
        }
    }

    fn loading_frame(&self) -> Option<FrameId> {
        let next = self.ahead.front()?;
        if let Some(page) = next.seen_at()
            && let Some(state) = self.file.cache.memory.state_of(page)
        {
            return state.has(LOADING).then_some(page.frame);
        }
        let found = self.file.pages.look_up(next.page)?;
        found.state().has(LOADING).then_some(found.page().frame)
    }

    pub fn start(&mut self) {
        self.top_up(Start::Now);
    }

    fn top_up(&mut self, start: Start) {
        if self.ahead.is_empty() {
            self.ask_for_allowance();
        }
        let depth = self.allowance.max(1);
        if self.started <= depth / 2 || self.wants_steady_depth(depth) {
            // The caller's iterator may itself use the pool, so it runs before the batch opens.
            let more = self
                .pages
                .by_ref()
                .take(depth.saturating_sub(self.ahead.len()));
            self.ahead.extend(more.map(|page| Upcoming {
                page,
                place: Ahead::Unknown,
            }));
            self.start_reads(start);
        }
    }

    /// Scattered pages cannot share a read, so they are sent in small groups, and whenever the caller
    /// would wait.
    fn wants_steady_depth(&self, depth: usize) -> bool {
        if self.started >= depth
            || (self.started == self.ahead.len() && self.pages.size_hint().1 == Some(0))
        {
            return false;
        }
        let mut last = self.ahead.iter().rev().map(|upcoming| upcoming.page);
        let adjacent = last
            .next()
            .zip(last.next())
            .is_some_and(|(a, b)| a.abs_diff(b) == 1);
        !adjacent
            && (depth - self.started >= SCATTERED_PAGES_PER_SUBMISSION
                || self.loading_frame().is_some())
    }

    fn ask_for_allowance(&mut self) {
        let cache = &self.file.cache;
        let wanted = self
            .depth
            .min(self.pages.size_hint().1.unwrap_or(usize::MAX));
        if wanted <= self.allowance {
            return;
        }
        let grant = |held: usize| {
            (wanted - self.allowance).min(cache.look_ahead_cap().saturating_sub(held))
        };
        let held = cache
            .stream_frames
            .fetch_update(Relaxed, Relaxed, |held| Some(held + grant(held)));
        self.allowance += held.map_or(0, grant);
        self.ahead.reserve(self.allowance);
    }

    fn start_reads(&mut self, start: Start) {
        if self.allowance == 0 || self.started == self.ahead.len() {
            return;
        }
        let pages = self
            .ahead
            .range(self.started..)
            .map(|upcoming| upcoming.page);
        let keys = pages.filter_map(|page| self.file.pages.key(page));
        self.file.cache.memory.prefetch_lookups(keys);
        let mut batch = ReadBatch::new(self.file, self.ahead.len() - self.started);
        for upcoming in self.ahead.range_mut(self.started..) {
            let Some(place) = batch.add_ahead(upcoming.page, Standing::Requested) else {
                break;
            };
            upcoming.place = place;
            self.started += 1;
        }
        batch.submit(start);
    }
}

impl<I> Drop for LookAhead<'_, I> {
    fn drop(&mut self) {
        let cache = &self.file.cache;
        let started = self
            .ahead
            .iter()
            .filter_map(|upcoming| upcoming.place.started());
        started.for_each(|page| cache.abandon(page));
        if self.allowance > 0 {
            cache.stream_frames.fetch_sub(self.allowance, Relaxed);
        }
    }
}
