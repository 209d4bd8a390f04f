//! Writing a set of one file's pages, and making the file durable.

use super::batch::WriteBatch;
use super::{OpenFile, WriteBack};
use crate::error::{ErrorKind, Result};
use crate::ids::{FrameId, Resident};
use crate::lane::Lane;
use crate::memory::state::{DIRTY, EXCLUSIVE, WRITING};
use crate::memory::{Claim, Contender, State};
use crate::policy::Replacer;

/// What to do about a dirty page that a writer holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnGuard {
    Wait,
    /// For a thread that may hold guards of its own, or that their holders may be waiting for.
    Skip,
}

impl OnGuard {
    fn waits_at(self, state: State) -> bool {
        state.has(WRITING) || (self == Self::Wait && state.has(EXCLUSIVE) && state.has(DIRTY))
    }
}

impl WriteBack {
    pub fn flush(&self, file: &OpenFile) -> Result<()> {
        file.store.check_usable()?;
        self.finish_flush(file, self.write_dirty_pages(file))
    }

    /// Hands the device every change released so far, and the length.
    pub fn write_dirty_pages(&self, file: &OpenFile) -> Result<()> {
        file.store.check_usable()?;
        if file.store.is_temporary() {
            return Ok(());
        }
        let pages = self.oldest_dirty_pages(file, usize::MAX, |_| true);
        if !pages.is_empty() {
            self.policy.flushing(Lane::current());
        }
        self.write_pages(file, pages, OnGuard::Wait)?;
        file.store.store_length()
    }

    /// Syncs after writes that ended as `written`, and reports any failure since the last time.
    pub(super) fn finish_flush(&self, file: &OpenFile, written: Result<()>) -> Result<()> {
        let written = written.and_then(|()| file.store.withdraw_failed_discard());
        // Even after a failure, so that what was written is safe.
        let synced = file.store.sync();
        let earlier = file.unreported.lock().take();
        // A failed sync comes first, being the worst news.
        match earlier {
            Some(first) if first.kind() == ErrorKind::Poisoned => Err(first),
            earlier => synced.and(written).and(earlier.map_or(Ok(()), Err)),
        }
    }

    /// Writes those of these claimed pages that are dirty. They are sorted, and none is being written.
    pub fn write_claimed(&self, claims: &mut [Claim<'_>]) -> Result<()> {
        let mut dirty: Vec<_> = claims
            .iter_mut()
            .filter(|claim| claim.state().has(DIRTY))
            .collect();
        let file_of = |claim: &Claim<'_>| claim.page().key.file();
        for of_one_file in dirty.chunk_by_mut(|left, right| file_of(left) == file_of(right)) {
            let file = self
                .files
                .get(file_of(of_one_file[0]))
                .expect("a file with pages is open");
            let mut rest = of_one_file.iter_mut().peekable();
            while rest.peek().is_some() {
                self.staging.lend(|buffer| {
                    let mut batch = WriteBatch::new(self, &file, buffer);
                    while let Some(claim) = rest.next_if(|_| !batch.is_full()) {
                        batch.add_claimed(claim);
                    }
                    batch.write()
                })?;
            }
        }
        Ok(())
    }

    /// About the `most` oldest of the file's dirty pages that are `wanted`.
    pub(super) fn oldest_dirty_pages(
        &self,
        file: &OpenFile,
        most: usize,
        wanted: impl Fn(FrameId) -> bool,
    ) -> Vec<Resident> {
        let mut pages = Vec::with_capacity(file.dirty.len().min(most));
        self.dirty.visit(&file.dirty, most, |frame| {
            wanted(frame)
                .then(|| pages.push(self.memory.page_in(frame)))
                .is_some()
        });
        pages
    }

    /// Sees to it that what these pages hold now has reached the device. One failure does not keep
    /// the other pages back.
    pub(super) fn write_pages(
        &self,
        file: &OpenFile,
        mut pages: Vec<Resident>,
        on_guard: OnGuard,
    ) -> Result<()> {
        pages.sort_unstable();
        pages.dedup();
        let mut contender = Contender::new(&self.memory, false);
        let mut outcome = Ok(());
        while !pages.is_empty() {
            let mut rest = std::mem::take(&mut pages).into_iter().peekable();
            self.staging.lend(|buffer| {
                while rest.peek().is_some() {
                    let mut batch = WriteBatch::new(self, file, buffer);
                    while let Some(page) = rest.next_if(|_| !batch.is_full()) {
                        if batch.add(page).is_err_and(|state| on_guard.waits_at(state)) {
                            pages.push(page);
                        }
                    }
                    // Writers are held back for a copy, and never for the log or the device.
                    if !batch.is_empty() {
                        contender.withdraw();
                    }
                    outcome = outcome.clone().and(batch.write());
                }
                Ok(())
            })?;
            if let Some(&first) = pages.first()
                && let Some(state) = self.memory.state_of(first)
            {
                if state.has(WRITING) {
                    contender.withdraw();
                }
                // Asked for its count of the turns that writers take, so that they cannot starve this.
                contender.may_latch(first.frame, state);
                if on_guard.waits_at(state)
                    && let Some(state) = contender.announce(first.frame, state)
                {
                    self.memory.wait_for_change(first.frame, state);
                }
            }
        }
        outcome
    }
}
