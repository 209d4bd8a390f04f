//! Writing a set of pages, and making files durable.

use super::batch::WriteBatch;
use super::{OpenFile, WriteBack};
use crate::error::{ErrorKind, Result};
use crate::ids::Resident;
use crate::memory::state::{DIRTY, EXCLUSIVE, WRITING};
use crate::memory::{Claim, Contender, State};

/// What to do about a dirty page that a writer holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnGuard {
    Wait,
    /// For a thread that may hold guards of its own.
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
        let written =
            (self.write_dirty_pages(file)).and_then(|()| file.store.withdraw_failed_discard());
        // Even after a failure, so that what was written is safe.
        let synced = file.store.sync();
        let earlier = file.unreported.lock().take();
        // A failed sync comes first, being the worst news.
        match earlier {
            Some(first) if first.kind() == ErrorKind::Poisoned => Err(first),
            earlier => synced.and(written).and(earlier.map_or(Ok(()), Err)),
        }
    }

    /// A failure in one file does not stop the others from being flushed.
    pub fn flush_all(&self) -> Result<()> {
        let outcomes = self.files.all().into_iter().map(|file| self.flush(&file));
        let failures = outcomes.filter_map(Result::err);
        let first = failures
            .filter(|error| error.kind() != ErrorKind::Closed)
            .reduce(|first, _| first);
        first.map_or(Ok(()), Err)
    }

    /// Hands the device every change released so far, and the length.
    pub fn write_dirty_pages(&self, file: &OpenFile) -> Result<()> {
        file.store.check_usable()?;
        self.write_file_pages(file, self.dirty_pages_of(file).collect(), OnGuard::Wait)?;
        file.store.store_length()
    }

    pub fn oldest_unflushed_lsn(&self, file: &OpenFile) -> Option<u64> {
        let in_memory = self
            .dirty_pages_of(file)
            .filter_map(|page| self.lsns.oldest(page.frame));
        let oldest = in_memory.min();
        oldest
            .into_iter()
            .chain(file.store.oldest_unsynced_lsn())
            .min()
    }

    /// The oldest number that the recovery of any file could need.
    pub fn oldest_needed_lsn(&self) -> Option<u64> {
        let open = self
            .files
            .all()
            .into_iter()
            .filter(|file| !file.store.is_closed());
        let oldest = open
            .filter_map(|file| self.oldest_unflushed_lsn(&file))
            .min();
        // Second, because a file is noted there before it counts as closed.
        oldest.into_iter().chain(self.files.oldest_lost_lsn()).min()
    }

    /// Every page that is dirty or being written, and perhaps others.
    pub fn dirty_pages(&self) -> impl Iterator<Item = Resident> {
        self.dirty.iter().map(|frame| self.memory.page_in(frame))
    }

    /// Writes pages of any files, each file's in sorted batches.
    pub fn write_pages(&self, mut pages: Vec<Resident>, on_guard: OnGuard) -> Result<()> {
        pages.sort_unstable();
        let mut outcome = Ok(());
        for of_one_file in pages.chunk_by(|left, right| left.key.file() == right.key.file()) {
            if let Some(file) = self.files.get(of_one_file[0].key.file()) {
                outcome = outcome.and(self.write_file_pages(&file, of_one_file.to_vec(), on_guard));
            }
        }
        outcome
    }

    /// Writes a dirty page that the caller has claimed.
    pub fn write_claimed(&self, claim: &mut Claim<'_>) -> Result<()> {
        let Some(file) = self.files.get(claim.page().key.file()) else {
            return Ok(());
        };
        self.staging.lend(|buffer| {
            let mut batch = WriteBatch::new(self, &file, buffer);
            batch.add_claimed(claim);
            batch.write()
        })
    }

    fn dirty_pages_of(&self, file: &OpenFile) -> impl Iterator<Item = Resident> {
        self.dirty_pages().filter(|page| page.key.file() == file.id)
    }

    /// Sees to it that what these pages hold now has reached the device. One failure does not keep
    /// the other pages back.
    fn write_file_pages(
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
                    outcome = outcome.clone().and(batch.write());
                }
                Ok(())
            })?;
            if let Some(&first) = pages.first()
                && let Some(state) = self.memory.state_of(first)
            {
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
