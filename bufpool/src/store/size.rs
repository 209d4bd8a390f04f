//! A file's length, in memory and on its device.

use std::io;

use blockdev::Device;

use super::Store;
use super::checksum::CHECKSUM_BYTES;
use crate::error::{ErrorKind, Result};
use crate::ids::PageKey;
use crate::sync::Ordering::SeqCst;

impl Store {
    pub fn page_size(&self) -> u64 {
        self.page_size as u64
    }

    /// How much of a page is the caller's.
    pub fn page_len(&self) -> usize {
        self.page_size - if self.checksums { CHECKSUM_BYTES } else { 0 }
    }

    pub fn has_checksums(&self) -> bool {
        self.checksums
    }

    #[inline]
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(SeqCst)
    }

    pub fn page_count(&self) -> u64 {
        (self.size_bytes() + self.page_size() - 1) >> self.page_size.trailing_zeros()
    }

    /// How much of a page lies inside the file.
    pub fn stored_len(&self, page: u64) -> usize {
        let rest_bytes = self.size_bytes().saturating_sub(page * self.page_size());
        rest_bytes.min(self.page_size()) as usize
    }

    pub fn size_of_pages(&self, pages: u64) -> Result<u64> {
        let most = PageKey::PAGE_LIMIT.min(i64::MAX as u64 / self.page_size());
        if pages > most {
            let message = format!("a file can have at most {most} pages, not {pages}");
            return Err(self.error(ErrorKind::InvalidArgument, message));
        }
        Ok(pages * self.page_size())
    }

    pub fn check_resizable(&self) -> Result<()> {
        if self.device().is_block_device() {
            let pages = self.page_count();
            let message = format!("a block device keeps its size, here {pages} pages");
            return Err(self.error(ErrorKind::InvalidArgument, message));
        }
        Ok(())
    }

    /// Grows a file that ends inside `page` to the end of that page, in memory only. If so the
    /// caller, who holds the page's exclusive latch, must make it dirty.
    #[inline]
    pub fn extend_over(&self, page: u64) -> bool {
        let end = (page + 1) * self.page_size();
        self.size_bytes() < end && self.size_bytes.fetch_max(end, SeqCst) < end
    }

    pub fn ends_inside_a_page(&self) -> bool {
        self.size_bytes() & (self.page_size() - 1) != 0
    }

    /// Whether the device lacks the end of a page that it has the start of, though the file has it.
    pub fn ends_on_device_inside(&self, page: u64) -> bool {
        let start = page * self.page_size();
        (start + 1..start + self.stored_len(page) as u64).contains(&self.stored_bytes.load(SeqCst))
    }

    /// The caller holds the exclusive latches of the new pages, and must make them dirty.
    pub fn grow_in_memory(&self, size_bytes: u64) {
        self.size_bytes.fetch_max(size_bytes, SeqCst);
    }

    /// A file system takes direct writes that extend a file one at a time. So the device gets its
    /// length before an appended page. If that fails, the writes and the next flush see to it.
    pub(super) fn make_room_for(&self, page: u64) {
        let _ = self.store_length_if_below(page * self.page_size() + 1);
    }

    pub(super) fn store_length_if_below(&self, size_bytes: u64) -> Result<()> {
        match self.stored_bytes.load(SeqCst) < size_bytes {
            true => self.store_length(),
            false => Ok(()),
        }
    }

    /// The caller keeps everyone from the pages that this changes.
    pub fn set_size(&self, size_bytes: u64) -> Result<()> {
        if size_bytes < self.size_bytes() {
            return self.truncate(size_bytes);
        }
        self.device.alone(|device| self.resize(device, size_bytes))
    }

    fn truncate(&self, size_bytes: u64) -> Result<()> {
        self.forget_copies()?;
        let _no_sync = self.keep_syncs_out();
        self.device.alone(|device| {
            let before = (device.size_bytes())
                .map_err(|cause| self.device.error("cannot change the size", cause))?;
            let Err(cause) = self.resize(device, size_bytes) else {
                return Ok(());
            };
            if device.size_bytes().is_ok_and(|after| after >= before) {
                return Err(cause);
            }
            // A later write would bring the old length back, with zeros for the old pages.
            let message = "the truncation failed half way, and recent writes may be lost";
            let error = self.error(ErrorKind::Poisoned, message);
            self.note_poison(Err(error.caused_by(io::Error::other(cause))))
        })
    }

    /// Gives the device a length that the file has reached only in memory.
    pub fn store_length(&self) -> Result<()> {
        if self.stored_bytes.load(SeqCst) >= self.size_bytes() {
            return Ok(());
        }
        self.device.alone(|device| {
            let size_bytes = self.size_bytes();
            // Writing the last page has usually seen to it.
            if !device.size_bytes().is_ok_and(|len| len >= size_bytes) {
                return self.resize_device(device, size_bytes);
            }
            self.note_change(None);
            self.stored_bytes.store(size_bytes, SeqCst);
            Ok(())
        })
    }

    fn resize(&self, device: &Device, size_bytes: u64) -> Result<()> {
        self.resize_device(device, size_bytes)?;
        self.size_bytes.store(size_bytes, SeqCst);
        Ok(())
    }

    fn resize_device(&self, device: &Device, size_bytes: u64) -> Result<()> {
        let outcome = device.set_size_bytes(size_bytes);
        self.note_change(None);
        outcome.map_err(|cause| self.device.error("cannot change the size", cause))?;
        self.stored_bytes.store(size_bytes, SeqCst);
        Ok(())
    }
}
