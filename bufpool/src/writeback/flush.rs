//! Writing a set of pages, and making a file durable.

use crate::api::file::OpenFile;
use crate::cache::wait::{Obstacle, Shared};
use crate::error::{Error, Result};
use crate::ids::{FrameId, Resident};
use crate::memory::frames::{Contender, State};
use crate::memory::state::{DIRTY, EXCLUSIVE, WRITING};
use crate::sync::Mutex;
use crate::writeback::batch::WriteBatch;

/// What to do about a dirty page that a writer holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnGuard {
    Wait,
    /// For a thread that may hold guards of its own.
    Skip,
}

/// What a file's device has been given since its last sync.
pub(crate) struct SyncLedger {
    /// Held across a sync. Those who queue here often find their work done.
    syncing: Mutex<()>,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    needs_sync: bool,
    oldest_unsynced: Option<u64>,
    oldest_being_synced: Option<u64>,
    unreported: Option<Error>,
}

fn older(left: Option<u64>, right: Option<u64>) -> Option<u64> {
    left.into_iter().chain(right).min()
}

impl SyncLedger {
    pub fn new(needs_sync: bool) -> Self {
        Self {
            syncing: Mutex::new(()),
            entries: Mutex::new(Entries {
                needs_sync,
                ..Entries::default()
            }),
        }
    }

    /// Call after the change has reached the device.
    pub fn note_change(&self, oldest_lsn: Option<u64>) {
        let mut entries = self.entries.lock();
        entries.needs_sync = true;
        entries.oldest_unsynced = older(entries.oldest_unsynced, oldest_lsn);
    }

    pub(crate) fn note_failure(&self, error: &Error) {
        self.entries
            .lock()
            .unreported
            .get_or_insert_with(|| error.clone());
    }
}

impl OpenFile {
    pub fn flush(&self) -> Result<()> {
        self.check_usable()?;
        let mut written = self.write_dirty_pages();
        if let Some(area) = &self.double_write {
            written = written.and_then(|()| area.lock().withdraw_failed_zeroing(self));
        }
        // Even after a failure, so that what was written is safe.
        let synced = self.sync();
        let earlier = self.ledger.entries.lock().unreported.take();
        // A failed sync comes first, being the worst news.
        match earlier {
            Some(first) if first.kind() == crate::ErrorKind::Poisoned => Err(first),
            earlier => synced.and(written).and(earlier.map_or(Ok(()), Err)),
        }
    }

    /// Hands the device every change released so far, and the length.
    pub fn write_dirty_pages(&self) -> Result<()> {
        self.check_usable()?;
        self.write_back(self.dirty_pages().collect(), OnGuard::Wait)?;
        self.store_length()
    }

    pub fn sync(&self) -> Result<()> {
        let _syncing = self.ledger.syncing.lock();
        self.check_usable()?;
        {
            let mut entries = self.ledger.entries.lock();
            if !std::mem::take(&mut entries.needs_sync) {
                return Ok(());
            }
            entries.oldest_being_synced = entries.oldest_unsynced.take();
        }
        self.shared
            .sync_device(&self.device)
            .map_err(|error| self.noting_poison(error))?;
        self.ledger.entries.lock().oldest_being_synced = None;
        Ok(())
    }

    pub fn oldest_unflushed_lsn(&self) -> Option<u64> {
        let in_memory = self
            .dirty_pages()
            .filter_map(|page| self.shared.lsns.oldest(page.frame))
            .min();
        let entries = self.ledger.entries.lock();
        older(
            in_memory,
            older(entries.oldest_unsynced, entries.oldest_being_synced),
        )
    }

    fn dirty_pages(&self) -> impl Iterator<Item = Resident> {
        let pages = self.shared.dirty.iter().map(|frame| Resident {
            key: self.shared.frames[frame].key(),
            frame,
        });
        pages.filter(|page| page.key.file() == self.id)
    }

    /// Sees to it that what these pages hold now has reached the device. One failure does not keep
    /// the other pages back.
    fn write_back(&self, mut pages: Vec<Resident>, on_guard: OnGuard) -> Result<()> {
        pages.sort_unstable();
        pages.dedup();
        let mut contender = Contender::new(&self.shared.frames, false);
        let mut outcome = Ok(());
        while !pages.is_empty() {
            let mut deferred = Vec::new();
            let mut rest = pages.iter().copied().peekable();
            while rest.peek().is_some() {
                let mut batch = WriteBatch::new(self);
                while let Some(page) = rest.next_if(|_| !batch.is_full()) {
                    match batch.add(page) {
                        Err(state) if state.has(WRITING) || on_guard == OnGuard::Wait => {
                            deferred.push(page)
                        }
                        _ => {}
                    }
                }
                outcome = outcome.and(batch.write());
            }
            pages = deferred;
            if let Some(&first) = pages.first() {
                self.wait_until_writable(first, on_guard, &mut contender);
            }
        }
        outcome
    }

    fn wait_until_writable(
        &self,
        page: Resident,
        on_guard: OnGuard,
        contender: &mut Contender<'_>,
    ) {
        let Some(state) = self.shared.frames[page.frame].state_if_holding(page.key) else {
            return;
        };
        let held =
            |state: State| on_guard == OnGuard::Wait && state.has(EXCLUSIVE) && state.has(DIRTY);
        // Asked for its count of the turns that writers have taken, so that they cannot starve this.
        contender.may_latch(page.frame, state);
        if (state.has(WRITING) || held(state))
            && let Some(state) = contender.announce(page.frame, state)
        {
            self.shared.wait_out(Obstacle::Frame(page.frame, state));
        }
    }
}

impl Shared {
    /// Writes pages of any files, each file's in sorted batches.
    pub fn write_back(&self, mut pages: Vec<Resident>, on_guard: OnGuard) -> Result<()> {
        pages.sort_unstable();
        let mut outcome = Ok(());
        for of_one_file in pages.chunk_by(|left, right| left.key.file() == right.key.file()) {
            if let Some(file) = self.files.get(of_one_file[0].key.file()) {
                outcome = outcome.and(file.write_back(of_one_file.to_vec(), on_guard));
            }
        }
        outcome
    }

    /// Writes a dirty page that the caller has claimed, and keeps the claim.
    pub fn write_claimed(&self, frame: FrameId) -> Result<()> {
        let key = self.frames[frame].key();
        self.files.get(key.file()).map_or(Ok(()), |file| {
            let mut batch = WriteBatch::new(&file);
            batch.add_claimed(Resident { key, frame });
            batch.write()
        })
    }
}
