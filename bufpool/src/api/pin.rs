//! Keeping a page resident with no latch.

use std::fmt;

use super::{File, ReadGuard, WriteGuard};
use crate::error::Result;
use crate::memory::Pin;

/// Keeps a page from being evicted, and holds nobody up. It counts as a handle to its file.
///
/// Truncating, discarding and closing do not wait for a pin. They end it, and its calls then do what
/// the file's would. Shrinking the pool moves the page to a frame that stays.
#[must_use]
pub struct PinnedPage {
    pub(super) pin: Pin,
    pub(super) file: File,
}

impl File {
    /// Pins a page, read from the device if it is not resident. A page may have any number of pins,
    /// and may be pinned under the caller's own guard.
    pub fn pin(&self, page: u64) -> Result<PinnedPage> {
        Ok(PinnedPage::new(self, self.cached.pin(page)?))
    }

    /// The async form of [`pin`](Self::pin).
    pub async fn pin_async(&self, page: u64) -> Result<PinnedPage> {
        Ok(PinnedPage::new(self, self.cached.pin_async(page).await?))
    }
}

impl PinnedPage {
    pub(super) fn new(file: &File, pin: Pin) -> Self {
        let file = file.clone();
        Self { pin, file }
    }

    /// The page's number.
    pub fn page(&self) -> u64 {
        self.pin.page_number()
    }

    /// Like [`File::read`], with no lookup.
    #[inline]
    pub fn read(&self) -> Result<ReadGuard<'_>> {
        match self.file.cached.read_pinned(&self.pin) {
            Some(latch) => Ok(ReadGuard::new(&self.file, latch)),
            None => self.file.read(self.page()),
        }
    }

    /// Like [`File::write`], with no lookup.
    #[inline]
    pub fn write(&self) -> Result<WriteGuard<'_>> {
        match self.file.cached.write_pinned(&self.pin) {
            Some(latch) => self.file.admit_writer((latch, false)),
            None => self.file.write(self.page()),
        }
    }

    /// The async form of [`read`](Self::read).
    pub async fn read_async(&self) -> Result<ReadGuard<'_>> {
        self.file.read_async(self.page()).await
    }

    /// The async form of [`write`](Self::write).
    pub async fn write_async(&self) -> Result<WriteGuard<'_>> {
        self.file.write_async(self.page()).await
    }
}

impl fmt::Debug for PinnedPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.file.path().display();
        write!(f, "PinnedPage({path}, page {})", self.page())
    }
}
