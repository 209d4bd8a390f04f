//! Adding a page at the end of a file, in memory only.
//!
//! The page enters the table, latched, before the length takes it in, and it is dirty from then
//! until it is written. So no miss ever reads it from beyond the device's end.

use super::acquire::{Acquisition, Step};
use super::wait::Obstacle;
use super::{CachedFile, Intent};
use crate::error::Result;
use crate::memory::{Standing, WriteLatch};
use crate::sync::thread;

impl CachedFile {
    pub fn append(&self) -> Result<WriteLatch<'_>> {
        if self.writeback().is_cleaning() {
            self.writeback().admit_dirty_page(&self.file);
        }
        Ok(self.begin_append()?.block()?.exclusive().0)
    }

    pub async fn append_async(&self) -> Result<WriteLatch<'_>> {
        if self.writeback().is_cleaning() {
            self.writeback().admit_dirty_page_async(&self.file).await;
        }
        Ok(self.begin_append()?.future().await?.exclusive().0)
    }

    fn begin_append(&self) -> Result<Acquisition<'_>> {
        self.store().check_writable()?;
        self.store().check_resizable()?;
        Ok(Acquisition::unchecked(self, 0, Intent::Append))
    }
}

impl<'a> Acquisition<'a> {
    /// `None` means that a race was lost.
    pub(super) fn step_to_append(&mut self, standing: Standing) -> Result<Option<Step<'a>>> {
        let (file, store) = (self.file, self.file.store());
        store.check_writable()?;
        if file.fence.is_up() {
            self.place.leave();
            let wait = Step::Wait(Obstacle::Room(file.cache.memory.room().listen()));
            return Ok(file.fence.is_up().then_some(wait));
        }
        let pages = store.page_count();
        store.size_of_pages(pages + 1)?;
        if store.ends_inside_a_page() {
            return file.complete_last_page().map(|()| None);
        }
        // The number that it will get, unless others append meanwhile.
        self.key = file.file.key(pages);
        let mut claim = match self.take_frame(standing)? {
            Ok(claim) => claim,
            Err(step) => return Ok(step),
        };
        let end = file.fence.lock_end();
        if file.fence.is_up() || store.ends_inside_a_page() {
            return Ok(None);
        }
        // A close that starts after this check raises its fence, finds the frame, and waits for it.
        store.check_writable()?;
        let page = store.page_count();
        let size_bytes = store.size_of_pages(page + 1)?;
        if !claim.insert(file.file.key(page)) {
            // A miss from before a truncation has the key, and is about to find that it is too late.
            drop(end);
            thread::yield_now();
            return Ok(None);
        }
        store.grow_in_memory(size_bytes);
        drop(end);
        Ok(Some(self.make_zeroed(claim)))
    }
}
