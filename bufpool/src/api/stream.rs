//! Reading a list of pages in order, with many reads in flight.

use std::collections::VecDeque;
use std::fmt;
use std::iter::{Fuse, FusedIterator};

use crate::api::file::File;
use crate::api::guard::ReadGuard;
use crate::cache::{Ahead, Intent, ReadBatch};
use crate::error::Result;
use crate::ids::{FrameId, Resident};
use crate::memory::arena::prefetch;
use crate::memory::frames::Standing;
use crate::memory::state::LOADING;
use crate::sync::Ordering::Relaxed;

const DEFAULT_DEPTH: usize = 128;
/// About as many as a processor can fetch at once.
const PAGES_PREFETCHED: usize = 16;
/// Enough to share the cost of a system call, and few enough that the device does not run dry.
const SCATTERED_PAGES_PER_SUBMISSION: usize = 4;

/// Read guards for a sequence of pages, in its order. Made by [`File::stream`].
///
/// The stream reads ahead of its caller, adjacent pages together. It latches a page only when it
/// yields it, so it never holds a writer up, and shows each page as it is at that moment. After an
/// error it goes on with the next page.
#[must_use = "a stream reads nothing until it is used"]
pub struct PageStream<'a, I> {
    file: &'a File,
    pages: Fuse<I>,
    ahead: VecDeque<Upcoming>,
    /// How many of `ahead` have been found resident or are being read.
    started: usize,
    /// How many of those the processor has been asked to fetch.
    prefetched: usize,
    depth: usize,
    /// This stream's share of the pool's cap on frames held by streams.
    allowance: usize,
}

struct Upcoming {
    page: u64,
    place: Ahead,
}

impl File {
    /// Reads `pages`, which may be a range or any other sequence, in order.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let pool = bufpool::Pool::builder().frames(64).build()?;
    /// # let file = pool.open(folder.path().join("data"), bufpool::FileOptions::new().create(true))?;
    /// # file.set_page_count(1_000)?;
    /// # file.write(500)?[0] = 1;
    /// let mut in_use = 0;
    /// for page in file.with_hint(bufpool::policy::Hint::Once).stream(0..file.page_count()) {
    ///     in_use += u32::from(page?[0]);
    /// }
    /// assert_eq!(in_use, 1);
    /// # Ok(()) }
    /// ```
    pub fn stream<I: IntoIterator<Item = u64>>(&self, pages: I) -> PageStream<'_, I::IntoIter> {
        PageStream {
            file: self,
            pages: pages.into_iter().fuse(),
            ahead: VecDeque::new(),
            started: 0,
            prefetched: 0,
            depth: DEFAULT_DEPTH,
            allowance: 0,
        }
    }
}

impl<'a, I: Iterator<Item = u64>> PageStream<'a, I> {
    /// How many pages to look ahead; 128 by default. All the streams of a pool together get at
    /// most a quarter of its frames.
    pub fn depth(mut self, pages: usize) -> Self {
        self.depth = pages.max(1);
        self
    }

    /// Starts the first reads now, without waiting for them.
    pub fn start(&mut self) {
        self.top_up();
    }

    /// Whether the next page can be had without waiting for a read that is in flight.
    pub fn is_ready(&mut self) -> bool {
        self.top_up();
        self.loading_frame().is_none_or(|frame| {
            self.file.shared.poll_queue_of(frame);
            self.loading_frame().is_none()
        })
    }

    /// The async form of `next`. If the future is dropped, the stream has not moved.
    pub async fn next_async(&mut self) -> Option<Result<ReadGuard<'a>>> {
        let (page, intent) = self.front()?;
        let guard = self.file.read_async_for(page, intent).await;
        self.pop_front(guard.is_ok());
        Some(guard)
    }

    fn front(&mut self) -> Option<(u64, Intent)> {
        self.top_up();
        if self.prefetched <= PAGES_PREFETCHED / 4 {
            self.prefetch();
        }
        let more_follow = self.ahead.len() > 1 || self.pages.size_hint().0 > 0;
        Some((
            self.ahead.front()?.page,
            if more_follow {
                Intent::ReadMidStream
            } else {
                Intent::Read
            },
        ))
    }

    /// Has the processor fetch what using the next pages will touch.
    fn prefetch(&mut self) {
        let (file, until) = (self.file, self.started.min(PAGES_PREFETCHED));
        let pages = self
            .ahead
            .range(std::mem::replace(&mut self.prefetched, until)..until);
        // By themselves, so that their address translations overlap.
        for slot in pages
            .clone()
            .filter_map(|upcoming| file.slot(upcoming.frame()?))
        {
            prefetch(slot.frame);
            prefetch(slot.bytes.cast::<u8>().as_ptr());
        }
        for key in pages.filter_map(|upcoming| file.key(upcoming.page)) {
            file.shared.table.prefetch_bucket(key);
            file.shared.policy.prefetch(key);
        }
    }

    fn pop_front(&mut self, used: bool) {
        self.started = self.started.saturating_sub(1);
        self.prefetched = self.prefetched.saturating_sub(1);
        if let Some(upcoming) = self.ahead.pop_front().filter(|_| !used) {
            upcoming.abandon(self.file);
        }
    }

    fn loading_frame(&self) -> Option<FrameId> {
        let next = self.ahead.front()?;
        if let Some(frame) = next.frame()
            && let Some(state) =
                self.file.shared.frames[frame].state_if_holding(self.file.key(next.page)?)
        {
            return state.has(LOADING).then_some(frame);
        }
        let found = self.file.look_up(next.page)?;
        found.state.has(LOADING).then_some(found.slot.id)
    }

    fn top_up(&mut self) {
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
            self.start_reads();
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
        let shared = &self.file.shared;
        let wanted = self
            .depth
            .min(self.pages.size_hint().1.unwrap_or(usize::MAX));
        if wanted <= self.allowance {
            return;
        }
        let grant = |held: usize| {
            (wanted - self.allowance).min(shared.look_ahead_cap().saturating_sub(held))
        };
        let held = shared
            .stream_frames
            .fetch_update(Relaxed, Relaxed, |held| Some(held + grant(held)));
        self.allowance += held.map_or(0, grant);
        self.ahead.reserve(self.allowance);
    }

    fn start_reads(&mut self) {
        if self.allowance == 0 || self.started == self.ahead.len() {
            return;
        }
        let keys = self
            .ahead
            .range(self.started..)
            .filter_map(|upcoming| self.file.key(upcoming.page));
        self.file
            .shared
            .table
            .prefetch(&self.file.shared.frames, keys);
        let mut batch = ReadBatch::new(self.file.open(), self.ahead.len() - self.started);
        for upcoming in self.ahead.range_mut(self.started..) {
            if let Some(key) = self.file.key(upcoming.page) {
                let Ok(place) = batch.add_ahead(self.file.access(key), Standing::Named) else {
                    break;
                };
                upcoming.place = place;
            }
            self.started += 1;
        }
        batch.submit();
    }
}

impl Upcoming {
    fn frame(&self) -> Option<FrameId> {
        match self.place {
            Ahead::Found(frame) | Ahead::Started(frame) => Some(frame),
            Ahead::Unknown => None,
        }
    }

    fn abandon(&self, file: &File) {
        if let (Ahead::Started(frame), Some(key)) = (self.place, file.key(self.page)) {
            file.shared.abandon(Resident { key, frame });
        }
    }
}

impl<'a, I: Iterator<Item = u64>> Iterator for PageStream<'a, I> {
    type Item = Result<ReadGuard<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let (page, intent) = self.front()?;
        let guard = self.file.read_for(page, intent);
        self.pop_front(guard.is_ok());
        Some(guard)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let ((least, most), ahead) = (self.pages.size_hint(), self.ahead.len());
        (
            least.saturating_add(ahead),
            most.and_then(|most| most.checked_add(ahead)),
        )
    }
}

impl<I: Iterator<Item = u64>> FusedIterator for PageStream<'_, I> {}

impl<I> Drop for PageStream<'_, I> {
    fn drop(&mut self) {
        self.ahead
            .iter()
            .for_each(|upcoming| upcoming.abandon(self.file));
        if self.allowance > 0 {
            self.file
                .shared
                .stream_frames
                .fetch_sub(self.allowance, Relaxed);
        }
    }
}

impl<I> fmt::Debug for PageStream<'_, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageStream")
            .field("file", self.file)
            .field("depth", &self.depth)
            .finish_non_exhaustive()
    }
}
