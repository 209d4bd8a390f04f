//! Changing which bytes a file has: growing, truncating and discarding.

use std::ops::Range;

use crate::api::file::OpenFile;
use crate::error::{ErrorKind, Result};
use crate::ids::PageKey;
use crate::sync::Ordering::SeqCst;

impl OpenFile {
    pub fn size_of_pages(&self, pages: u64) -> Result<u64> {
        let most = PageKey::PAGE_LIMIT.min(i64::MAX as u64 / self.page_size());
        if pages > most {
            let message = format!("a file can have at most {most} pages, not {pages}");
            return Err(self.error(ErrorKind::InvalidArgument, message));
        }
        Ok(pages * self.page_size())
    }

    pub fn set_size(&self, size_bytes: u64) -> Result<()> {
        self.reshape(size_bytes, |current| current != size_bytes)
    }

    pub fn grow_to(&self, size_bytes: u64) -> Result<()> {
        self.reshape(size_bytes, |current| current < size_bytes)
    }

    /// Grows a file that ends inside `page` to the end of that page, whose exclusive latch the
    /// caller holds. If so the page must be made dirty: writing it is what grows the device.
    #[inline]
    pub fn extend_over(&self, page: u64) -> bool {
        let end = (page + 1) * self.page_size();
        self.size_bytes() < end && self.size_bytes.fetch_max(end, SeqCst) < end
    }

    fn reshape(&self, size_bytes: u64, is_needed: impl Fn(u64) -> bool) -> Result<()> {
        self.check_writable()?;
        if !is_needed(self.size_bytes()) {
            return Ok(());
        }
        let mut seized = self.seize(|| {
            self.check_writable()?;
            let before = self.size_bytes();
            if is_needed(before) && self.device.is_block_device() {
                let message = format!(
                    "a block device keeps its size, here {} pages",
                    self.page_count()
                );
                return Err(self.error(ErrorKind::InvalidArgument, message));
            }

            // A partial last page is seized for growth too, as its write depends on the size.
            let first_touched = if is_needed(before) {
                before.min(size_bytes)
            } else {
                before
            };
            Ok(first_touched / self.page_size()..self.page_count())
        })?;
        let before = self.size_bytes();
        if !is_needed(before) {
            return Ok(());
        }
        if size_bytes < before {
            self.forget_copies()?;
        }
        {
            let _alone = self.write_gate.write();
            self.set_device_size(size_bytes)?;
            self.size_bytes.store(size_bytes, SeqCst);
        }
        let kept_bytes = before.min(size_bytes);
        let kept_pages = kept_bytes.div_ceil(self.page_size());
        seized.zero_from(
            kept_bytes / self.page_size(),
            (kept_bytes % self.page_size()) as usize,
        );
        seized.drop_pages(|page, _| page >= kept_pages);
        Ok(())
    }

    /// Gives the device a length that the file has reached only in memory.
    pub fn store_length(&self) -> Result<()> {
        if self.stored_bytes.load(SeqCst) >= self.size_bytes() {
            return Ok(());
        }
        let _alone = self.write_gate.write();
        let size_bytes = self.size_bytes();
        // Writing the last page has usually seen to it.
        if self.device.size_bytes().is_ok_and(|len| len >= size_bytes) {
            self.ledger.note_change(None);
            self.stored_bytes.store(size_bytes, SeqCst);
            return Ok(());
        }
        self.set_device_size(size_bytes)
    }

    /// The caller holds the write gate alone.
    fn set_device_size(&self, size_bytes: u64) -> Result<()> {
        let outcome = self.device.set_size_bytes(size_bytes);
        self.ledger.note_change(None);
        outcome.map_err(|cause| self.io_error("cannot change the size", cause))?;
        self.stored_bytes.store(size_bytes, SeqCst);
        Ok(())
    }

    pub fn discard(&self, pages: Range<u64>) -> Result<()> {
        self.check_writable()?;
        if pages.start > pages.end {
            let message = format!("cannot discard {pages:?}: the range runs backwards");
            return Err(self.error(ErrorKind::InvalidArgument, message));
        }
        if pages.is_empty() {
            return Ok(());
        }
        let mut seized = self.seize(|| {
            self.check_writable()?;
            self.check_page(pages.end - 1).map(|()| pages.clone())
        })?;
        let outcome = self.zero_on_device(pages);
        // After a failure the device may hold either, so clean pages are read from it again.
        seized.drop_pages(|_, dirty| outcome.is_ok() || !dirty);
        outcome
    }

    fn zero_on_device(&self, pages: Range<u64>) -> Result<()> {
        let size_bytes = self.size_bytes();
        let bytes = pages.start * self.page_size()..size_bytes.min(pages.end * self.page_size());
        // The last page may have been extended in memory only, by the write that is now dropped.
        if bytes.end == size_bytes {
            self.store_length()?;
        }
        let zero = || {
            let _alone = self.write_gate.write();
            let outcome = self.device.zero_range(bytes.start, bytes.end - bytes.start);
            self.ledger.note_change(None);
            outcome.map_err(|cause| self.io_error("cannot discard", cause).on_page(pages.start))
        };
        match &self.double_write {
            None => zero(),
            Some(area) => area.lock().protect_zeroing(self, pages.clone(), zero),
        }
    }

    /// Makes sure that no repair can bring back a page that is about to go.
    pub(crate) fn forget_copies(&self) -> Result<()> {
        self.double_write
            .as_ref()
            .map_or(Ok(()), |area| area.lock().clear(self))
    }
}
