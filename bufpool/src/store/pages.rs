//! Pages on their way to and from the device: checksums, the partial last page, double-write.

use std::io;
use std::ops::Range;

use super::double_write::{DoubleWrite, Intent};
use super::{Store, checksum};
use crate::error::{ErrorKind, Result};

impl Store {
    /// Takes in the end of a read that was made on [`device`](Self::device).
    pub fn note_read(&self, outcome: io::Result<usize>) -> Result<usize> {
        self.device.count_reaped_read();
        outcome.map_err(|cause| self.device.error("cannot read", cause))
    }

    /// Checks a page of which a read gave `bytes_read`, and zeroes what lies past the end.
    pub fn check_read(&self, page: u64, bytes: &mut [u8], bytes_read: usize) -> Result<()> {
        let stored_len = self.stored_len(page);
        if bytes_read < stored_len {
            let message = "something else has shortened the file";
            let cause = io::Error::new(io::ErrorKind::UnexpectedEof, message);
            return Err(self.device.error("cannot read", cause));
        }
        // Even an empty fill touches memory that the device has just written.
        if stored_len < bytes.len() {
            bytes[stored_len..].fill(0);
        }
        if self.checksums && !checksum::is_intact(bytes, page) {
            let message = "checksum mismatch: the page is damaged, misplaced, or was written without checksums";
            return Err(self.error(ErrorKind::Corrupt, message));
        }
        Ok(())
    }

    /// Writes a batch from `copies`, and marks in `written` the pages that need not be written
    /// again. `pages` is sorted and not empty. The caller notes the change.
    pub fn write_pages(
        &self,
        pages: &[u64],
        copies: &mut [u8],
        written: &mut [bool],
    ) -> Result<()> {
        if self.checksums {
            for (copy, &page) in copies.chunks_mut(self.page_size).zip(pages) {
                checksum::stamp(copy, page);
            }
        }
        self.make_room_for(pages[pages.len() - 1]);
        if self.double_write.is_none() {
            return self.write_in_place(pages, copies, written);
        }
        let checksums = copies.chunks(self.page_size).map(checksum::stored);
        let intent = Intent {
            zeroed: 0..0,
            copies: pages.iter().copied().zip(checksums).collect(),
        };
        let outcome = self.with_side_file(|area| {
            area.protect(&self.device, intent, copies, || {
                self.write_in_place(pages, copies, written)
            })
        });
        written.fill(outcome.is_ok());
        outcome
    }

    /// Makes pages read as zeros. The caller keeps everyone from them.
    pub fn zero_pages(&self, pages: Range<u64>) -> Result<()> {
        let size_bytes = self.size_bytes();
        let bytes = pages.start * self.page_size()..size_bytes.min(pages.end * self.page_size());
        // The file may have grown over them in memory only, by writes that are now dropped.
        self.store_length_if_below(bytes.end)?;
        let zero = || {
            let _no_sync = self.keep_syncs_out();
            let outcome = self.device.zero_range(bytes.start, bytes.end - bytes.start);
            self.note_change(None);
            outcome.map_err(|cause| {
                self.device
                    .error("cannot discard", cause)
                    .on_page(pages.start)
            })
        };
        if self.double_write.is_none() {
            return zero();
        }
        let intent = Intent {
            zeroed: pages.clone(),
            copies: Vec::new(),
        };
        let outcome = self.with_side_file(|area| {
            area.protect(&self.device, intent, &[], zero)?;
            area.clear(&self.device)
        });
        // So that the next checkpoint comes to withdraw it.
        outcome.inspect_err(|_| self.note_change(None))
    }

    /// Makes sure that no repair can bring back a page that is about to go.
    pub fn forget_copies(&self) -> Result<()> {
        self.with_side_file(|area| area.clear(&self.device))
    }

    pub fn withdraw_failed_discard(&self) -> Result<()> {
        self.with_side_file(|area| area.withdraw_zeroing(&self.device))
    }

    fn with_side_file(&self, work: impl FnOnce(&mut DoubleWrite) -> Result<()>) -> Result<()> {
        let area = self.double_write.as_ref();
        area.map_or(Ok(()), |area| self.note_poison(work(&mut area.lock())))
    }

    /// One write for each run of adjacent pages.
    fn write_in_place(&self, pages: &[u64], copies: &[u8], written: &mut [bool]) -> Result<()> {
        let last = pages.len() - 1;
        let tail_len = self.stored_len(pages[last]);
        let has_partial_page = tail_len < self.page_size && !self.checksums;
        let whole = if has_partial_page {
            &pages[..last]
        } else {
            pages
        };

        let mut spans: Vec<Range<usize>> = Vec::new();
        for run in whole.chunk_by(|left, right| left + 1 == *right) {
            let start = spans.last().map_or(0, |span| span.end);
            spans.push(start..start + run.len());
        }
        let run_of = |span: &Range<usize>| {
            let bytes = &copies[span.start * self.page_size..span.end * self.page_size];
            (pages[span.start] * self.page_size(), bytes)
        };
        let runs: Vec<(u64, &[u8])> = spans.iter().map(run_of).collect();
        let mut results = self.device.write_runs(&runs);
        if has_partial_page {
            let (offset_bytes, bytes) = run_of(&(last..last + 1));
            let result = (self.device)
                .alone(|device| device.write_unaligned(offset_bytes, &bytes[..tail_len]));
            results.push(result.map(|()| tail_len));
            spans.push(last..last + 1);
        }

        let mut outcome = Ok(());
        for (span, result) in spans.into_iter().zip(results) {
            written[span.clone()].fill(result.is_ok());
            let describe = |cause| {
                self.device
                    .error("cannot write", cause)
                    .on_page(pages[span.start])
            };
            outcome = outcome.and(result.map(drop).map_err(describe));
        }
        outcome
    }
}
