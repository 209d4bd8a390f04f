//! Getting at a page.

use super::{File, ReadGuard, WriteGuard};
use crate::cache::Intent;
use crate::error::Result;
use crate::memory::WriteLatch;

impl File {
    /// Shared access to a page, read from the device if it is not resident.
    #[inline(always)]
    pub fn read(&self, page: u64) -> Result<ReadGuard<'_>> {
        Ok(ReadGuard::new(self, self.cached.read(page, Intent::Read)?))
    }

    /// Exclusive access to a page, read from the device if it is not resident.
    #[inline]
    pub fn write(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_writer(self.cached.write(page, Intent::Write)?)
    }

    /// Exclusive access to a page whose old contents are not wanted. It is filled with zeros, and
    /// never read from the device.
    ///
    /// The zeros are themselves a change, made before the caller can log anything. Under the
    /// write-ahead rule, use [`write`](Self::write) for a page that recovery might still need.
    pub fn overwrite(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_overwriter(self.cached.write(page, Intent::Overwrite)?)
    }

    /// Exclusive access to a new last page, filled with zeros. Each of many threads gets its own,
    /// and [`WriteGuard::page`] tells which.
    ///
    /// The device hears of it only when pages are written. A crash leaves a length between the last
    /// that was flushed and the last that was appended, in which pages never written are zeros.
    pub fn append(&self) -> Result<WriteGuard<'_>> {
        Ok(WriteGuard::new(self, self.cached.append()?))
    }

    /// Like [`read`](Self::read), but gives `None` rather than wait for the device, a writer, or the
    /// pool's own brief hold on a page.
    pub fn try_read(&self, page: u64) -> Result<Option<ReadGuard<'_>>> {
        let latch = self.cached.try_read(page)?;
        Ok(latch.map(|latch| ReadGuard::new(self, latch)))
    }

    /// Like [`write`](Self::write), but gives `None` rather than wait for the device, a guard or the pool.
    pub fn try_write(&self, page: u64) -> Result<Option<WriteGuard<'_>>> {
        let latch = self.cached.try_write(page)?;
        latch.map(|latch| self.admit_writer(latch)).transpose()
    }

    /// Shared access to a page if it is resident, for looking without being seen: neither the
    /// eviction policy nor the statistics hear of it. Waits for a writer, but never for the device.
    pub fn read_if_resident(&self, page: u64) -> Result<Option<ReadGuard<'_>>> {
        let latch = self.cached.peek(page)?;
        Ok(latch.map(|latch| ReadGuard::new(self, latch)))
    }

    /// Whether the page is in memory at this moment.
    pub fn is_resident(&self, page: u64) -> bool {
        self.cached.is_resident(page)
    }

    /// Like [`read`](Self::read), but yields to the executor rather than block on the device or a
    /// latch. Works on any executor, and may be dropped at any point.
    pub async fn read_async(&self, page: u64) -> Result<ReadGuard<'_>> {
        let latch = self.cached.read_async(page, Intent::Read).await?;
        Ok(ReadGuard::new(self, latch))
    }

    /// The async form of [`write`](Self::write).
    pub async fn write_async(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_writer(self.cached.write_async(page, Intent::Write).await?)
    }

    /// The async form of [`overwrite`](Self::overwrite).
    pub async fn overwrite_async(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_overwriter(self.cached.write_async(page, Intent::Overwrite).await?)
    }

    /// The async form of [`append`](Self::append). It blocks only if the file ends inside a page.
    pub async fn append_async(&self) -> Result<WriteGuard<'_>> {
        Ok(WriteGuard::new(self, self.cached.append_async().await?))
    }

    /// Starts to read `pages` and returns at once. Adjacent pages are read together.
    ///
    /// This is advice: it takes no more pages than a quarter of the pool, and stops where it would
    /// have to wait for a frame. A page that goes unused for as many misses is evicted first.
    pub fn prefetch(&self, pages: impl IntoIterator<Item = u64>) -> Result<()> {
        self.cached.prefetch(pages.into_iter())
    }

    /// Checked under the latch, so that a close either refuses this write or waits for it. A page
    /// that an overwrite has just made has passed that check, and cannot be taken back.
    #[inline]
    pub(super) fn check_writer<'a>(
        &'a self,
        (latch, is_new): (WriteLatch<'a>, bool),
    ) -> Result<WriteGuard<'a>> {
        let guard = WriteGuard::new(self, latch);
        if !is_new {
            (self.store().check_writable()).map_err(|error| error.on_page(guard.page()))?;
        }
        Ok(guard)
    }

    #[inline]
    pub(super) fn admit_writer<'a>(
        &'a self,
        latched: (WriteLatch<'a>, bool),
    ) -> Result<WriteGuard<'a>> {
        let mut guard = self.check_writer(latched)?;
        guard.complete_last_page();
        Ok(guard)
    }

    fn admit_overwriter<'a>(&'a self, latched: (WriteLatch<'a>, bool)) -> Result<WriteGuard<'a>> {
        let is_new = latched.1;
        let mut guard = self.admit_writer(latched)?;
        if !is_new {
            guard.fill(0);
        }
        Ok(guard)
    }
}
