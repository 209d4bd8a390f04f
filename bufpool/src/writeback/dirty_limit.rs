//! The optional limit on dirty pages: writing the oldest early, and slowing those who make more.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::flush::OnGuard;
use super::{OpenFile, WriteBack};
use crate::ids::FrameId;
use crate::memory::state::EXCLUSIVE;
use crate::store::MOST_PAGES_PER_BATCH;
use crate::sync::{AtomicUsize, Ordering::SeqCst, thread};

/// Writing starts at this part of the limit, which leaves the rest to absorb a burst.
const CLEANING_FROM: f64 = 0.5;
/// With a small limit, a full batch would take the hot pages too.
const PART_CLEANED_AT_ONCE: f64 = 0.125;
/// Writers are slowed from this part on.
const SLOWING_FROM: f64 = 0.75;
/// A page's delay halfway from there to the limit, about what a fast disk takes to write one. It
/// grows without bound toward the limit, so it finds the pace of any disk.
const HALFWAY_DELAY: Duration = Duration::from_micros(10);
/// Shorter sleeps cost more than they ask for, so delays are saved up. Longer ones outlast the news.
const SLEEPS: std::ops::RangeInclusive<Duration> =
    Duration::from_micros(100)..=Duration::from_millis(10);
/// Finding the file with the most dirty pages looks at every file, so it is not done for each page.
const PAGES_PER_LOOK: u64 = 256;

pub(super) struct DirtyLimit {
    share: f64,
    cleaners: AtomicUsize,
    pages_admitted: AtomicU64,
    owed_nanos: AtomicU64,
}

impl DirtyLimit {
    pub fn new(share: f64) -> Self {
        Self {
            share,
            cleaners: AtomicUsize::new(0),
            pages_admitted: AtomicU64::new(0),
            owed_nanos: AtomicU64::new(0),
        }
    }

    /// How long to sleep before making a page dirty, with the limit used to `fullness`.
    fn delay(&self, fullness: f64) -> Option<Duration> {
        if !(SLOWING_FROM..1.0).contains(&fullness) {
            return None;
        }
        let nearness = (fullness - SLOWING_FROM) / (1.0 - fullness);
        let nanos = (HALFWAY_DELAY.as_nanos() as f64 * nearness * nearness)
            .min(SLEEPS.end().as_nanos() as f64) as u64;
        let owed = Duration::from_nanos(self.owed_nanos.fetch_add(nanos, Relaxed) + nanos);
        (owed >= *SLEEPS.start()).then(|| Duration::from_nanos(self.owed_nanos.swap(0, Relaxed)))
    }
}

impl WriteBack {
    /// Whether a writer should call [`admit_dirty_page`](Self::admit_dirty_page) first.
    #[inline]
    pub fn is_cleaning(&self) -> bool {
        self.limit.is_some() && self.fullness() >= CLEANING_FROM
    }

    /// Sees to it that old pages are being written, and waits as long as the limit demands. The
    /// caller may hold guards: nothing that it waits for waits for one.
    pub fn admit_dirty_page(self: &Arc<Self>, file: &Arc<OpenFile>) {
        let Some(limit) = self.limit.as_ref().filter(|_| !file.store.is_temporary()) else {
            return;
        };
        if !self.writes_in_background {
            // The next dirtiest stands in for a file that cannot be written.
            let _ = self.idle_files().iter().any(|file| self.clean_oldest(file));
            return self.writers.resume_panic();
        }
        if let Some(delay) = self.pace(limit, file) {
            thread::sleep(delay);
        }
        self.memory.room().wait_for(|| self.may_dirty(file));
    }

    pub async fn admit_dirty_page_async(self: &Arc<Self>, file: &Arc<OpenFile>) {
        let Some(limit) = self.limit.as_ref().filter(|_| !file.store.is_temporary()) else {
            return;
        };
        if let Some(delay) = self.pace(limit, file) {
            self.alarms.sleep_until(Instant::now() + delay).await;
        }
        self.memory
            .room()
            .wait_for_async(|| self.may_dirty(file))
            .await;
    }

    fn most_dirty_pages(&self) -> f64 {
        let share = self.limit.as_ref().map_or(1.0, |limit| limit.share);
        (share * self.memory.frame_count() as f64).floor().max(1.0)
    }

    fn fullness(&self) -> f64 {
        self.dirty.len() as f64 / self.most_dirty_pages()
    }

    fn pace(self: &Arc<Self>, limit: &DirtyLimit, file: &Arc<OpenFile>) -> Option<Duration> {
        let is_time = limit
            .pages_admitted
            .fetch_add(1, Relaxed)
            .is_multiple_of(PAGES_PER_LOOK);
        if (is_time || limit.cleaners.load(SeqCst) == 0)
            && let Some(dirtiest) = self.idle_files().into_iter().next()
        {
            self.start_cleaner(dirtiest);
        }
        if self.fullness() >= 1.0 {
            self.start_cleaner(file.clone());
        }
        limit.delay(self.fullness())
    }

    /// At the limit a writer waits for its own file alone, so that another's slow log cannot stop it.
    fn may_dirty(&self, file: &OpenFile) -> Option<()> {
        (self.fullness() < 1.0 || !file.has_cleaner.load(SeqCst)).then_some(())
    }

    /// Those with dirty pages and no cleaner, the dirtiest first.
    fn idle_files(&self) -> Vec<Arc<OpenFile>> {
        let mut files = self.files.durable();
        files.retain(|file| file.dirty.len() > 0 && !file.has_cleaner.load(SeqCst));
        files.sort_by_cached_key(|file| Reverse(file.dirty.len()));
        files
    }

    fn start_cleaner(self: &Arc<Self>, file: Arc<OpenFile>) {
        let Some(limit) = self
            .limit
            .as_ref()
            .filter(|_| !file.has_cleaner.swap(true, SeqCst))
        else {
            return;
        };
        limit.cleaners.fetch_add(1, SeqCst);
        let (writeback, own) = (self.clone(), file.clone());
        if self
            .writers
            .run(move || writeback.run_cleaner(&own))
            .is_err()
        {
            self.end_cleaner(&file);
        }
    }

    fn run_cleaner(self: &Arc<Self>, file: &OpenFile) {
        let mut has_written = false;
        while self.is_cleaning() && self.clean_oldest(file) {
            has_written = true;
        }
        let next =
            (has_written && self.is_cleaning()).then(|| self.idle_files().into_iter().next());
        self.end_cleaner(file);
        next.flatten()
            .into_iter()
            .for_each(|next| self.start_cleaner(next));
    }

    fn end_cleaner(&self, file: &OpenFile) {
        file.has_cleaner.store(false, SeqCst);
        if let Some(limit) = &self.limit {
            limit.cleaners.fetch_sub(1, SeqCst);
            self.memory.room().notify();
        }
    }

    /// Writes a batch of the file's oldest dirty pages. Returns whether another is worth trying.
    fn clean_oldest(&self, file: &OpenFile) -> bool {
        let most = (self.most_dirty_pages() * PART_CLEANED_AT_ONCE) as usize;
        let is_idle = |frame: FrameId| !self.memory[frame].state().has(EXCLUSIVE);
        let pages = self.oldest_dirty_pages(file, most.clamp(1, MOST_PAGES_PER_BATCH), is_idle);
        !pages.is_empty()
            && (self.writers)
                .contain(|| self.write_pages(file, pages, OnGuard::Skip))
                .is_ok()
    }
}
