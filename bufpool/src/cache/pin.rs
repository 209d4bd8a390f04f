//! Pinning a page, latching it through the pin, and holding its changes back.

use super::{CachedFile, Intent};
use crate::error::{ErrorKind, Result};
use crate::memory::state::CROWDED;
use crate::memory::{Contender, Found, Pin, ReadLatch, WriteLatch};
use crate::recorder::Use;

impl CachedFile {
    pub fn pin(&self, page: u64) -> Result<Pin> {
        match self.pin_at_once(page) {
            Some(pin) => Ok(pin),
            None => Ok(self.pin_latched(&self.read(page, Intent::Read)?)),
        }
    }

    pub async fn pin_async(&self, page: u64) -> Result<Pin> {
        match self.pin_at_once(page) {
            Some(pin) => Ok(pin),
            None => Ok(self.pin_latched(&self.read_async(page, Intent::Read).await?)),
        }
    }

    /// Waits for no guard, so the caller may have one on the page.
    fn pin_at_once(&self, page: u64) -> Option<Pin> {
        loop {
            let found = self.pages.find(page)?;
            if let Some(pin) = self.cache.memory.pin(found.page()) {
                self.note_hit(found, Use::Read);
                return Some(pin);
            }
            let is_peeked = found.state().readers() > 0 && !found.state().has(CROWDED);
            if !is_peeked || self.store().check_usable().is_err() {
                return None;
            }
            // Only peeks leave a page untracked. One may be the caller's, so this passes any writer.
            if let Some(latch) = found.try_read(true) {
                self.note_use(found, Use::Read, false);
                return Some(self.pin_latched(&latch));
            }
        }
    }

    fn pin_latched(&self, latch: &ReadLatch<'_>) -> Pin {
        let pin = self.cache.memory.pin(latch.page());
        pin.expect("a page that was latched for use is tracked")
    }

    /// `None` if someone is in the way, or the page has gone.
    #[inline]
    pub fn read_pinned(&self, pin: &Pin) -> Option<ReadLatch<'_>> {
        self.read_hit(self.pages.at(pin)?)
    }

    /// `None` if someone is in the way, or the page has gone.
    #[inline]
    pub fn write_pinned(&self, pin: &Pin) -> Option<WriteLatch<'_>> {
        self.respect_dirty_limit(pin.page_number());
        self.write_found(self.pages.at(pin)?)
    }

    pub fn hold(&self, latch: &mut WriteLatch<'_>) -> Result<Pin> {
        if latch.is_held() {
            let error = (self.store()).error(ErrorKind::Held, "the page is held already");
            return Err(error.on_page(latch.page().key.page()));
        }
        let pin = self.cache.memory.pin(latch.page());
        let pin = pin.expect("a page with a write guard is tracked");
        latch.begin_hold();
        Ok(pin)
    }

    /// Fails if the page has been taken from under the hold.
    pub fn check_held(&self, pin: &Pin) -> Result<()> {
        if pin.frame().is_some() {
            return Ok(());
        }
        let message = "the page was truncated or discarded while it was held";
        let gone = || Err(self.store().error(ErrorKind::OutOfRange, message));
        let outcome = self.store().check_usable().and_then(|()| gone());
        outcome.map_err(|error| error.on_page(pin.page_number()))
    }

    /// Hands the held changes to write-back, or undoes them. It works while the file is closing,
    /// as the release of a guard does, since that close may yet fail.
    pub fn end_hold(&self, pin: &Pin, keeps_changes: bool) -> Result<()> {
        let page = pin.page_number();
        let find = || self.pages.find(page).filter(|_| pin.frame().is_some());
        let Some(mut latch) = self.latch_while_found(find) else {
            return self.check_held(pin);
        };
        if !keeps_changes {
            latch.restore_held();
        }
        latch.end_hold(|latch, lsns| {
            self.note_change(latch);
            if let Some((oldest, newest)) = lsns {
                self.note_lsn(latch, oldest);
                self.note_lsn(latch, newest);
            }
        });
        // A guard may have grown the file over this page, and only its write tells the device.
        if self.store().ends_on_device_inside(page) {
            self.note_change(&latch);
        }
        Ok(())
    }

    /// Waits for the exclusive latch of a resident page, for as long as `find` gives it.
    pub(super) fn latch_while_found<'a>(
        &'a self,
        find: impl Fn() -> Option<Found<'a>>,
    ) -> Option<WriteLatch<'a>> {
        let memory = &self.cache.memory;
        let mut contender = Contender::new(memory, true);
        loop {
            let found = find()?;
            let frame = found.page().frame;
            if contender.may_latch(frame, found.state()) {
                if let Some(latch) = found.try_write() {
                    return Some(latch);
                }
            } else if let Some(state) = contender.announce(frame, found.state()) {
                memory.wait_for_change(frame, state);
            }
        }
    }
}
