//! A file as a run of bytes, for engines that do not think in this pool's pages.

use std::ops::Range;

use super::File;
use crate::cache::Intent;
use crate::error::{ErrorKind, Result};

/// The part of a byte range that lies in one page.
struct Piece {
    page: u64,
    in_page: Range<usize>,
    in_buffer: Range<usize>,
}

impl File {
    /// The length in bytes. With checksums it leaves them out, as offsets do.
    pub fn len(&self) -> u64 {
        let file = self.store();
        if file.has_checksums() {
            file.page_count() * self.page_len() as u64
        } else {
            file.size_bytes()
        }
    }

    /// Whether the length is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Like [`set_page_count`](Self::set_page_count), to the byte. With checksums the length must
    /// be a multiple of [`page_len`](Self::page_len).
    pub fn set_len(&self, bytes: u64) -> Result<()> {
        let page_len = self.page_len() as u64;
        if self.store().has_checksums() && !bytes.is_multiple_of(page_len) {
            let message =
                format!("with checksums the length must be a multiple of {page_len}, not {bytes}");
            return Err(self.store().error(ErrorKind::InvalidArgument, message));
        }
        self.cached.set_size(self.size_for_len(bytes)?)
    }

    /// Fills `buffer` from `offset` on, or fails if the file ends first. Pages that are not
    /// resident are read together. Each page is copied under its own latch, one after another.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let len = self.len();
        if offset
            .checked_add(buffer.len() as u64)
            .is_none_or(|end| end > len)
        {
            let message = format!(
                "cannot read {} bytes at offset {offset}: the file has {len}",
                buffer.len()
            );
            return Err(self.store().error(ErrorKind::OutOfRange, message));
        }
        let mut pieces = self.pieces(offset, buffer.len());
        let pages = pieces.clone().map(|piece| piece.page);
        let mut copy = |piece: Piece, page: &[u8]| {
            buffer[piece.in_buffer].copy_from_slice(&page[piece.in_page]);
        };
        // A stream pays only if it has reads to merge or overlap.
        let mut absent = (pages.clone()).filter(|&page| !self.cached.seems_resident(page));
        if pieces.clone().nth(1).is_none() || absent.nth(1).is_none() {
            pieces.try_for_each(|piece| self.read(piece.page).map(|page| copy(piece, &page)))
        } else {
            pieces
                .zip(self.stream(pages))
                .try_for_each(|(piece, page)| page.map(|page| copy(piece, &page)))
        }
    }

    /// Writes `bytes` at `offset`, growing the file if it ends earlier (with checksums, by whole
    /// pages). Whole pages are not read first. An error may leave the earlier pages written.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.store().check_writable()?;
        let end = offset.saturating_add(bytes.len() as u64);
        if !bytes.is_empty() && end > self.len() {
            self.cached.grow_to(self.size_for_len(end)?)?;
        }
        for piece in self.pieces(offset, bytes.len()) {
            let whole = piece.in_page.len() == self.page_len();
            let intent = if whole {
                Intent::Overwrite
            } else {
                Intent::Write
            };
            // Not `write`, which would extend a partial last page.
            let mut page = self.check_writer(self.cached.write(piece.page, intent)?)?;
            if self.store().has_checksums() {
                // A power cut can end the file inside a page, and the trailer needs all of it.
                page.complete_last_page();
            }
            let stored_len = self.store().stored_len(piece.page);
            if piece.in_page.end > stored_len {
                if whole {
                    // The old bytes may be gone already, so zeros must not stand in for them.
                    page[..stored_len].copy_from_slice(&bytes[piece.in_buffer][..stored_len]);
                }
                let error = self.store().error(
                    ErrorKind::OutOfRange,
                    "the file was truncated during the write",
                );
                return Err(error.on_page(piece.page));
            }
            page[piece.in_page].copy_from_slice(&bytes[piece.in_buffer]);
        }
        Ok(())
    }

    /// The size on the device of a file of `len` bytes.
    fn size_for_len(&self, len: u64) -> Result<u64> {
        let whole_pages = self
            .store()
            .size_of_pages(len.div_ceil(self.page_len() as u64))?;
        Ok(if self.store().has_checksums() {
            whole_pages
        } else {
            len
        })
    }

    fn pieces(&self, offset: u64, len: usize) -> impl Iterator<Item = Piece> + Clone + use<> {
        let page_len = self.page_len();
        let (mut page, mut start) = (
            offset / page_len as u64,
            (offset % page_len as u64) as usize,
        );
        let mut done = 0;
        std::iter::from_fn(move || {
            let take = (page_len - start).min(len - done);
            let piece = Piece {
                page,
                in_page: start..start + take,
                in_buffer: done..done + take,
            };
            (page, start, done) = (page + 1, 0, done + take);
            (take > 0).then_some(piece)
        })
    }
}
