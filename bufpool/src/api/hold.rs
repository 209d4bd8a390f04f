//! Keeping a page's changes off the device, for engines that log only redo.

use std::fmt;

use super::{File, PinnedPage, ReadGuard, WriteGuard};
use crate::error::Result;
use crate::waking::outside_wakers;

/// A [pin](PinnedPage) that also keeps back every change made to its page while it lives, through
/// any guard. Readers see those changes, but the device never does.
///
/// The pool keeps a copy of the page from before the hold, outside its frames. A flush, a checkpoint
/// or a close writes that copy if the device lacks it, and does not wait for the hold. A checkpoint's
/// number stays at or below the [numbers](WriteGuard::set_lsn) of the held changes, and the
/// write-ahead hook hears of them only once they are kept.
///
/// Dropping it [drops the changes](Self::drop_changes). Ending a hold either way waits for the
/// page's guards, so the caller must have none on it.
#[must_use = "dropping a hold drops its changes"]
pub struct HeldPage(Option<PinnedPage>);

impl File {
    /// Holds a page back. Fails with [`Held`](crate::ErrorKind::Held) if it is held already.
    pub fn hold(&self, page: u64) -> Result<HeldPage> {
        self.write(page)?.hold()
    }
}

impl WriteGuard<'_> {
    /// Trades the guard for a [hold](File::hold). The changes made so far are not held.
    pub fn hold(mut self) -> Result<HeldPage> {
        let pin = self.file.cached.hold(&mut self.latch)?;
        Ok(HeldPage(Some(PinnedPage::new(self.file, pin))))
    }
}

impl HeldPage {
    /// The page's number.
    pub fn page(&self) -> u64 {
        self.pinned().page()
    }

    /// Like [`PinnedPage::read`], but fails if truncating, discarding or closing has ended the hold.
    pub fn read(&self) -> Result<ReadGuard<'_>> {
        self.if_still_held(self.pinned().read()?)
    }

    /// Like [`PinnedPage::write`], but fails if truncating, discarding or closing has ended the hold.
    pub fn write(&self) -> Result<WriteGuard<'_>> {
        self.if_still_held(self.pinned().write()?)
    }

    /// The async form of [`read`](Self::read).
    pub async fn read_async(&self) -> Result<ReadGuard<'_>> {
        self.if_still_held(self.pinned().read_async().await?)
    }

    /// The async form of [`write`](Self::write).
    pub async fn write_async(&self) -> Result<WriteGuard<'_>> {
        self.if_still_held(self.pinned().write_async().await?)
    }

    /// Ends the hold. Its changes are from now on like those of a guard that has just been dropped.
    /// Fails if truncating, discarding or closing has taken them.
    pub fn keep_changes(mut self) -> Result<()> {
        (self.0.take()).map_or(Ok(()), |held| held.file.cached.end_hold(&held.pin, true))
    }

    /// Ends the hold, and puts the page back as it was before. That takes no I/O.
    pub fn drop_changes(self) {}

    fn pinned(&self) -> &PinnedPage {
        self.0.as_ref().expect("only ending the hold takes the pin")
    }

    fn if_still_held<G>(&self, guard: G) -> Result<G> {
        let PinnedPage { pin, file } = self.pinned();
        file.cached.check_held(pin).map(|()| guard)
    }
}

impl Drop for HeldPage {
    fn drop(&mut self) {
        if let Some(held) = self.0.take() {
            outside_wakers(move || {
                // It fails only if the changes are gone already.
                let _ = held.file.cached.end_hold(&held.pin, false);
                drop(held);
            });
        }
    }
}

impl fmt::Debug for HeldPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.pinned().file.path().display();
        write!(f, "HeldPage({path}, page {})", self.page())
    }
}
