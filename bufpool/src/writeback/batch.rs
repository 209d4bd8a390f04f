//! One batch of writes to one file: copy the pages out, ask the log, write, and settle the frames.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::api::file::OpenFile;
use crate::error::{ErrorKind, Result};
use crate::ids::{FrameId, Resident};
use crate::memory::frames::State;
use crate::memory::state::{COPYING, DIRTY, EXCLUSIVE, WRITING};
use crate::store::checksum;
use crate::sync::Ordering::Relaxed;
use crate::writeback::staging::Buffer;

pub(crate) struct WriteBatch<'a> {
    file: &'a OpenFile,
    buffer: Buffer<'a>,
    /// In the order of their copies in the buffer.
    pages: Vec<Resident>,
    log_needed: Option<u64>,
}

impl<'a> WriteBatch<'a> {
    pub fn new(file: &'a OpenFile) -> Self {
        Self {
            file,
            buffer: file.shared.staging.take(),
            pages: Vec::new(),
            log_needed: None,
        }
    }

    pub fn is_full(&self) -> bool {
        self.pages.len() * self.file.shared.page_size == self.buffer.len()
    }

    /// Copies the page in, if it is dirty. Never waits: fails with the frame's state if a writer
    /// or an earlier write is in the way.
    pub fn add(&mut self, page: Resident) -> Result<(), State> {
        let frames = &self.file.shared.frames;
        while let Some(state) = frames[page.frame].state_if_holding(page.key) {
            if state.has(WRITING) || (state.has(DIRTY) && state.has(EXCLUSIVE)) {
                return Err(state);
            }
            if !state.has(DIRTY) {
                self.file.shared.leave_dirty_set(page.frame);
                break;
            }
            if !state.has(COPYING)
                && frames[page.frame].replace(state, state.without(DIRTY).with(COPYING | WRITING))
            {
                self.copy(page);
                frames.release(page.frame, |state| state.without(COPYING));
                break;
            }
        }
        Ok(())
    }

    /// Copies in a dirty page that the caller has claimed.
    pub fn add_claimed(&mut self, page: Resident) {
        self.file.shared.frames[page.frame].update(|state| state.without(DIRTY).with(WRITING));
        self.copy(page);
    }

    fn copy(&mut self, page: Resident) {
        let (shared, page_size) = (&self.file.shared, self.file.shared.page_size);
        // SAFETY: both callers hold a latch that keeps writers out.
        let bytes = unsafe {
            std::slice::from_raw_parts(shared.arena.slot(page.frame.index()).as_ptr(), page_size)
        };
        self.buffer[self.pages.len() * page_size..][..page_size].copy_from_slice(bytes);
        if shared.lsns.begin_write(page.frame) {
            self.log_needed = self
                .log_needed
                .max(Some(shared.frames[page.frame].newest_lsn.load(Relaxed)));
        }
        self.pages.push(page);
    }

    /// Writes the copies. Pages that fail are dirty again, and the first error is returned.
    pub fn write(mut self) -> Result<()> {
        if self.pages.is_empty() {
            return Ok(());
        }
        let (file, shared) = (self.file, &self.file.shared);
        let mut failed = vec![false; self.pages.len()];
        let outcome = self
            .write_copies(&mut failed)
            .map_err(|error| file.noting_poison(error));
        if let Err(error) = &outcome {
            if !failed.contains(&true) {
                failed.fill(true);
            }
            // Before the frames are let go, so that a flush that waits for them hears of it.
            file.ledger.note_failure(error);
        }
        let settled = || {
            self.pages
                .iter()
                .map(|page| page.frame)
                .zip(failed.iter().copied())
        };
        shared.lsns.end_writes(
            settled()
                .filter(|&(_, failed)| !failed)
                .map(|(frame, _)| frame),
            &file.ledger,
        );
        for (frame, failed) in settled() {
            shared.frames.release(frame, |state| {
                state.without(WRITING).with(if failed { DIRTY } else { 0 })
            });
            shared.leave_dirty_set(frame);
        }
        for (&page, _) in self
            .pages
            .iter()
            .zip(&failed)
            .filter(|(_, failed)| !**failed)
        {
            shared.refloat(page);
        }
        shared.room.notify();
        outcome
    }

    /// Marks the pages that failed in `failed`. An error with none marked is one for them all.
    fn write_copies(&mut self, failed: &mut [bool]) -> Result<()> {
        let (file, page_size) = (self.file, self.file.shared.page_size);
        file.check_usable()?;
        self.wait_for_log()?;
        let copies = &mut self.buffer[..self.pages.len() * page_size];
        if file.checksums {
            for (copy, page) in copies.chunks_mut(page_size).zip(&self.pages) {
                checksum::stamp(copy, page.key.page());
            }
        }
        match &file.double_write {
            None => write_in_place(file, &self.pages, copies, failed),
            Some(area) => area.lock().protect_writes(file, &self.pages, copies, || {
                write_in_place(file, &self.pages, copies, &mut vec![false; failed.len()])
            }),
        }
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
                self.file
                    .error(ErrorKind::WriteAhead, message)
                    .caused_by(cause)
                    .on_page(self.pages[0].key.page())
            })
    }
}

/// One write for each run of adjacent pages. `pages` is sorted and not empty.
fn write_in_place(
    file: &OpenFile,
    pages: &[Resident],
    copies: &[u8],
    failed: &mut [bool],
) -> Result<()> {
    let page_size = file.shared.page_size;
    let last = pages.len() - 1;
    let tail_len = file.stored_len(pages[last].key.page());
    let whole = if tail_len < page_size && !file.checksums {
        &pages[..last]
    } else {
        pages
    };

    let mut spans = Vec::new();
    for run in whole.chunk_by(|left, right| left.key.0 + 1 == right.key.0) {
        let start = spans
            .last()
            .map_or(0, |span: &std::ops::Range<usize>| span.end);
        spans.push(start..start + run.len());
    }
    let offset_of = |index: usize| pages[index].key.page() * file.page_size();
    let runs: Vec<(u64, &[u8])> = spans
        .iter()
        .map(|span| {
            (
                offset_of(span.start),
                &copies[span.start * page_size..span.end * page_size],
            )
        })
        .collect();
    let mut results = {
        let _beside_other_batches = file.write_gate.read();
        file.shared.write_runs(&file.device, &runs)
    };
    if whole.len() < pages.len() {
        let _alone = file.write_gate.write();
        let tail = &copies[last * page_size..][..tail_len];
        results.push(
            file.device
                .write_unaligned(offset_of(last), tail)
                .map(|()| tail_len),
        );
        spans.push(last..last + 1);
    }

    let mut outcome = Ok(());
    for (span, result) in spans.into_iter().zip(results) {
        if let Err(cause) = result {
            outcome = outcome.and(Err(file
                .io_error("cannot write", cause)
                .on_page(pages[span.start].key.page())));
            failed[span].fill(true);
        }
    }
    outcome
}

impl crate::cache::wait::Shared {
    /// Takes a frame out of the dirty set if it is clean. Skipping this is harmless.
    fn leave_dirty_set(&self, frame: FrameId) {
        let state = self.frames[frame].state();
        if !state.has(DIRTY | WRITING | EXCLUSIVE | COPYING)
            && self.frames[frame].replace(state, state.with(COPYING))
        {
            self.dirty.remove(frame);
            self.frames.release(frame, |state| state.without(COPYING));
            self.room.notify();
        }
    }
}
