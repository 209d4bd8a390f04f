//! Changing which bytes a file has: growing, truncating and discarding.

use std::ops::Range;

use super::CachedFile;
use crate::error::{ErrorKind, Result};

impl CachedFile {
    pub fn set_size(&self, size_bytes: u64) -> Result<()> {
        self.reshape(|_| size_bytes)
    }

    pub fn grow_to(&self, size_bytes: u64) -> Result<()> {
        self.reshape(|current| current.max(size_bytes))
    }

    pub(super) fn complete_last_page(&self) -> Result<()> {
        self.reshape(|current| current.next_multiple_of(self.store().page_size()))
    }

    /// `new_size` is given the size in bytes, as often as that may have changed.
    fn reshape(&self, new_size: impl Fn(u64) -> u64) -> Result<()> {
        let (store, page_size) = (self.store(), self.store().page_size());
        store.check_writable()?;
        let before = store.size_bytes();
        if new_size(before) == before {
            return Ok(());
        }
        store.check_resizable()?;
        let mut fenced = self.fence_off(|| {
            store.check_writable()?;
            let before = store.size_bytes();
            // A partial last page is fenced for growth too, as its write depends on the size.
            Ok(before.min(new_size(before)) / page_size..store.page_count())
        })?;
        let before = store.size_bytes();
        let size_bytes = new_size(before);
        if size_bytes == before {
            return Ok(());
        }
        store.set_size(size_bytes)?;
        let kept_bytes = before.min(size_bytes);
        fenced.zero_from(kept_bytes / page_size, (kept_bytes % page_size) as usize);
        fenced.drop_pages(|page, _| page >= kept_bytes.div_ceil(page_size));
        self.record_discard(kept_bytes.div_ceil(page_size)..before.div_ceil(page_size));
        Ok(())
    }

    pub fn discard(&self, pages: Range<u64>) -> Result<()> {
        let store = self.store();
        store.check_writable()?;
        if pages.start > pages.end {
            let message = format!("cannot discard {pages:?}: the range runs backwards");
            return Err(store.error(ErrorKind::InvalidArgument, message));
        } else if pages.is_empty() {
            return Ok(());
        }
        let mut fenced = self.fence_off(|| {
            store.check_writable()?;
            store.check_page(pages.end - 1).map(|()| pages.clone())
        })?;
        self.record_discard(pages.clone());
        let outcome = store.zero_pages(pages);
        // After a failure the device may hold either, so clean pages are read from it again.
        if outcome.is_err() {
            fenced.make_held_pages_dirty();
        }
        fenced.drop_pages(|_, dirty| outcome.is_ok() || !dirty);
        outcome
    }

    fn record_discard(&self, pages: Range<u64>) {
        (self.cache.recorder).note_discarded(self.file.key(0).file(), pages);
    }
}
