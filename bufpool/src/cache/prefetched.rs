//! Pages that were read in case someone wants them, and how long they are given.

use std::collections::VecDeque;

use super::load::{ReadBatch, Start};
use super::{Cache, CachedFile};
use crate::error::Result;
use crate::ids::Resident;
use crate::memory::{Claim, Reusable, Standing};
use crate::stats::Counter;
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

#[derive(Default)]
pub(super) struct Prefetched {
    len: AtomicUsize,
    ages: Mutex<Ages>,
}

/// Oldest first. Time is counted in frames taken.
#[derive(Default)]
struct Ages {
    now: u32,
    since: VecDeque<(u32, Resident)>,
}

impl CachedFile {
    pub fn prefetch(&self, pages: impl Iterator<Item = u64>) -> Result<()> {
        let pages: Vec<u64> = pages.take(self.cache.look_ahead_cap()).collect();
        (pages.iter()).try_for_each(|&page| self.store().check_page(page))?;
        self.start_prefetch(pages.into_iter());
        Ok(())
    }

    pub(super) fn start_prefetch(&self, pages: impl Iterator<Item = u64>) {
        if self.cache.prefetches_are_backed_up() {
            return;
        }
        let mut batch = ReadBatch::new(self, pages.size_hint().0);
        let added = pages.map_while(|page| batch.add_ahead(page, Standing::Prefetched));
        let started: Vec<Resident> = added.filter_map(|ahead| ahead.started()).collect();
        if !started.is_empty() {
            self.cache
                .counters
                .add(Counter::PrefetchedPages, started.len());
            self.cache.let_age(&started);
            batch.submit(Start::Now);
        }
    }
}

impl Cache {
    /// Lets go of a page that was read for someone who no longer wants it.
    pub(super) fn abandon(&self, page: Resident) {
        if self.memory.abandon(page) {
            self.counters.add(Counter::PrefetchedPages, 1);
            self.let_age(&[page]);
            self.memory.room().notify();
        }
    }

    /// Gives unwanted pages a while to be used before their frames are reusable.
    pub(super) fn let_age(&self, pages: &[Resident]) {
        let mut ages = self.prefetched.ages.lock();
        let now = ages.now;
        ages.since.extend(pages.iter().map(|&page| (now, page)));
        self.pass_time(&mut ages, pages.len());
    }

    /// Ages the prefetched pages by misses that had nothing to do with them.
    pub(super) fn age_prefetched(&self, misses: usize) {
        if self.prefetched.len.load(SeqCst) > 0
            && let Some(mut ages) = self.prefetched.ages.try_lock()
        {
            self.pass_time(&mut ages, misses);
        }
    }

    /// For a miss that would otherwise wait for a write.
    pub(super) fn claim_oldest_prefetched(&self) -> Option<Claim<'_>> {
        let ages = (self.prefetched.len.load(SeqCst) > 0).then(|| self.prefetched.ages.lock())?;
        ages.since.iter().find_map(|&(_, page)| {
            let state = self.memory.state_of(page)?;
            (state.standing() == Standing::Prefetched)
                .then(|| self.memory.try_claim(page.frame, state))?
        })
    }

    /// Whether prefetches are being made faster than the device finishes them. More would then take
    /// the frames of pages in use.
    fn prefetches_are_backed_up(&self) -> bool {
        self.engine().poll(self.engine().queue());
        (self.memory.reusable().front()).is_some_and(|Reusable { page, .. }| {
            (self.memory.state_of(page))
                .is_some_and(|state| self.is_still_loading(page.frame, state))
        })
    }

    fn pass_time(&self, ages: &mut Ages, frames_taken: usize) {
        ages.now = ages.now.wrapping_add(frames_taken as u32);
        while let Some(&(since, page)) = ages.since.front() {
            if (self.memory.state_of(page)).is_some_and(|state| state.standing().is_unwanted()) {
                if ages.now.wrapping_sub(since) as usize <= self.look_ahead_cap() {
                    break;
                }
                self.memory.offer(page, None, false);
            }
            ages.since.pop_front();
        }
        self.prefetched.len.store(ages.since.len(), SeqCst);
    }
}
