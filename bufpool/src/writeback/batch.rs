//! One batch of writes to one file: copy the pages out, ask the log, write, and settle the frames.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{OpenFile, WriteBack};
use crate::error::{ErrorKind, Result};
use crate::ids::Resident;
use crate::memory::state::{DIRTY, EXCLUSIVE, MODIFIED, WRITING};
use crate::memory::{Claim, State};
use crate::policy::{Access, Replacer};

/// Dropping it settles its frames, even in a panic. Pages that were not written are dirty again.
pub(super) struct WriteBatch<'a> {
    writeback: &'a WriteBack,
    file: &'a OpenFile,
    buffer: &'a mut [u8],
    /// In the order of their copies in the buffer.
    pages: Vec<Resident>,
    written: Vec<bool>,
    log_needed: Option<u64>,
}

impl<'a> WriteBatch<'a> {
    pub fn new(writeback: &'a WriteBack, file: &'a OpenFile, buffer: &'a mut [u8]) -> Self {
        Self {
            writeback,
            file,
            buffer,
            pages: Vec::new(),
            written: Vec::new(),
            log_needed: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.copied_bytes() == self.buffer.len()
    }

    /// Copies the page in, if it is dirty. Never waits: fails with the frame's state if a writer
    /// or an earlier write is in the way.
    pub fn add(&mut self, page: Resident) -> Result<(), State> {
        let memory = &self.writeback.memory;
        while let Some(state) = memory.state_of(page) {
            if state.has(WRITING) || (state.has(DIRTY) && state.has(EXCLUSIVE)) {
                return Err(state);
            } else if !state.has(DIRTY) {
                break;
            } else if let Some(latch) = memory.try_copy(page.frame, state) {
                self.copy(page, &latch);
                break;
            }
        }
        Ok(())
    }

    /// Copies in a dirty page that the caller has claimed.
    pub fn add_claimed(&mut self, claim: &mut Claim<'_>) {
        let before_hold = claim.begin_write();
        self.copy(claim.page(), before_hold.as_deref().unwrap_or(claim));
    }

    /// Writes the copies, and returns the first error.
    pub fn write(mut self) -> Result<()> {
        if self.pages.is_empty() {
            return Ok(());
        }
        // Before the frames are let go, so that a flush that waits for them hears of it.
        self.write_copies().inspect_err(|error| {
            let mut unreported = self.file.unreported.lock();
            unreported.get_or_insert_with(|| error.clone());
        })
    }

    fn copied_bytes(&self) -> usize {
        self.pages.len() * self.writeback.memory.page_size()
    }

    fn copy(&mut self, page: Resident, bytes: &[u8]) {
        let start = self.copied_bytes();
        self.buffer[start..][..bytes.len()].copy_from_slice(bytes);
        let newest_lsn = self.writeback.begin_logged_write(self.file, page.frame);
        self.log_needed = self.log_needed.max(newest_lsn);
        let access = Access::on_this_thread(page.key);
        self.writeback.policy.cleaned(page.frame, access);
        self.pages.push(page);
        self.written.push(false);
    }

    fn write_copies(&mut self) -> Result<()> {
        let (store, len) = (&self.file.store, self.copied_bytes());
        store.check_usable()?;
        self.wait_for_log()?;
        let pages: Vec<u64> = self.pages.iter().map(|page| page.key.page()).collect();
        store.write_pages(&pages, &mut self.buffer[..len], &mut self.written)
    }

    fn wait_for_log(&self) -> Result<()> {
        let Some(lsn) = self.log_needed else {
            return Ok(());
        };
        let Some(hook) = self.file.write_ahead.lock().clone() else {
            return Ok(());
        };
        catch_unwind(AssertUnwindSafe(|| hook(lsn)))
            .unwrap_or_else(|_| Err(io::Error::other("the hook panicked")))
            .map_err(|cause| {
                let message = format!("held back, because the log is not durable up to {lsn}");
                let error = self.file.store.error(ErrorKind::WriteAhead, message);
                error.caused_by(cause).on_page(self.pages[0].key.page())
            })
    }
}

impl Drop for WriteBatch<'_> {
    fn drop(&mut self) {
        if self.pages.is_empty() {
            return;
        }
        let WriteBack { memory, dirty, .. } = self.writeback;
        let outcomes = self.pages.iter().copied().zip(self.written.iter().copied());
        let frames = outcomes
            .clone()
            .map(|(page, written)| (page.frame, written));
        self.writeback.end_logged_writes(self.file, frames);
        for (page, written) in outcomes {
            // While the write still keeps the page in its frame.
            let stays = || !written || memory[page.frame].state().has(DIRTY | MODIFIED);
            dirty.remove_unless(&self.file.dirty, page.frame, stays);
            memory.end_write(page, written);
        }
        memory.room().notify();
    }
}
