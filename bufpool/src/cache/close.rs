//! Closing a file, and listing its pages for the next opening.

use super::CachedFile;
use crate::error::{Error, Result};
use crate::memory::Standing;

impl CachedFile {
    /// Flushes and closes the file, unless that fails in a way that it should stay open after.
    pub fn close_unless(&self, stays_open_after: impl Fn(&Error) -> bool) -> Result<()> {
        let (store, writeback) = (self.store(), self.writeback());
        let mut closed_with = self.closed_with.lock();
        if let Some(outcome) = &*closed_with {
            return outcome.clone();
        }
        store.set_closing(true);
        let stay_open = |outcome: Result<()>| match outcome {
            Err(error) if stays_open_after(&error) => {
                store.set_closing(false);
                Err(error)
            }
            outcome => Ok(outcome),
        };
        let (mut fenced, outcome) = loop {
            let flushed = stay_open(writeback.flush(&self.file))?;
            let fenced = self.fence_off(|| Ok(0..store.page_count()))?;
            // A guard that was out during the flush may have left its page dirty, or that page may
            // have been evicted since and need a sync.
            if flushed.is_err() || store.is_temporary() || !fenced.any_dirty() {
                let synced = flushed.and_then(|()| store.sync());
                break (
                    fenced,
                    stay_open(synced.and_then(|()| store.forget_copies()))?,
                );
            }
        };
        let _hook = writeback.close_file(&self.file);
        fenced.drop_pages(|_, _| true);
        self.cache.recorder.note_closed(self.file.key(0).file());
        closed_with.insert(outcome).clone()
    }

    /// Guards borrow a handle, so with every other one gone any that remain were leaked.
    pub fn release_leaked_guards(&mut self) {
        if !self.store().is_closed() {
            (self.pages).release_leaked_latches(0..self.file.store().page_count());
        }
    }

    /// The resident pages that someone has asked for, in order.
    pub fn warm_pages(&self) -> Vec<u64> {
        let memory = &self.cache.memory;
        let _no_moves = memory.forbid_moves();
        let mut residents = self.pages.residents(0..self.store().page_count());
        residents.retain(|page| memory[page.frame].state().standing() != Standing::Prefetched);
        let mut pages: Vec<u64> = residents.iter().map(|page| page.key.page()).collect();
        pages.sort_unstable();
        pages.dedup();
        pages
    }

    pub fn free_frames(&self) -> usize {
        self.cache.memory.free_count()
    }
}
