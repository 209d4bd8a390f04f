//! The ways to a page. Each tries for a hit here, and leaves anything slower to an acquisition.

use super::CachedFile;
use super::acquire::{Acquisition, Intent, Latch};
use crate::error::Result;
use crate::ids::{PageKey, Resident};
use crate::lane::Lane;
use crate::memory::state::{CROWDED, DIRTY, EXCLUSIVE, OVERDUE, UNTRACKED, WRITER_WAITING};
use crate::memory::{Found, RacyBytes, ReadLatch, Standing, WriteLatch};
use crate::policy::{Access, Replacer};
use crate::recorder::Use;
use crate::sync::Ordering::Relaxed;

const NO_NEW_READERS: u64 = EXCLUSIVE | WRITER_WAITING | CROWDED;

impl CachedFile {
    #[inline(always)]
    pub fn read(&self, page: u64, intent: Intent) -> Result<ReadLatch<'_>> {
        if let Some(found) = self.pages.glance(page, true)
            && let Some(latch) = self.read_hit(found)
        {
            return Ok(latch);
        }
        Ok(self.pages.in_registers(self.read_slowly(page, intent)?))
    }

    #[inline(always)]
    pub(super) fn read_hit<'a>(&self, found: Found<'a>) -> Option<ReadLatch<'a>> {
        if found.state().has(NO_NEW_READERS | UNTRACKED) {
            return None;
        }
        let latch = found.try_read(false)?;
        self.note_hit(found, Use::Read);
        Some(latch)
    }

    #[cold]
    #[inline(never)]
    fn read_slowly(&self, page: u64, intent: Intent) -> Result<ReadLatch<'_>> {
        match self.read_at_once(page, intent) {
            Some(latch) => Ok(latch),
            None => Ok(Acquisition::new(self, page, intent)?.block()?.shared()),
        }
    }

    pub async fn read_async(&self, page: u64, intent: Intent) -> Result<ReadLatch<'_>> {
        match self.read_at_once(page, intent) {
            Some(latch) => Ok(latch),
            None => Ok(Acquisition::new(self, page, intent)?
                .future()
                .await?
                .shared()),
        }
    }

    pub fn try_read(&self, page: u64) -> Result<Option<ReadLatch<'_>>> {
        match self.read_at_once(page, Intent::Read) {
            Some(latch) => Ok(Some(latch)),
            None => Ok(Acquisition::new(self, page, Intent::Read)?
                .if_free()?
                .map(Latch::shared)),
        }
    }

    pub fn peek(&self, page: u64) -> Result<Option<ReadLatch<'_>>> {
        let latch = Acquisition::new(self, page, Intent::Peek)?.if_resident()?;
        Ok(latch.map(Latch::shared))
    }

    /// The exclusive latch, and whether the page has just been made of zeros.
    #[inline]
    pub fn write(&self, page: u64, intent: Intent) -> Result<(WriteLatch<'_>, bool)> {
        self.respect_dirty_limit(page);
        match self.write_hit(page) {
            Some(latch) => Ok((latch, false)),
            None => self.write_slowly(page, intent),
        }
    }

    #[inline(never)]
    fn write_slowly(&self, page: u64, intent: Intent) -> Result<(WriteLatch<'_>, bool)> {
        Ok(Acquisition::new(self, page, intent)?.block()?.exclusive())
    }

    pub async fn write_async(&self, page: u64, intent: Intent) -> Result<(WriteLatch<'_>, bool)> {
        if self.would_add_dirty_page(page) {
            self.writeback().admit_dirty_page_async(&self.file).await;
        }
        match self.write_hit(page) {
            Some(latch) => Ok((latch, false)),
            None => Ok(Acquisition::new(self, page, intent)?
                .future()
                .await?
                .exclusive()),
        }
    }

    pub fn try_write(&self, page: u64) -> Result<Option<(WriteLatch<'_>, bool)>> {
        let latch = Acquisition::new(self, page, Intent::Write)?.if_free()?;
        Ok(latch.map(Latch::exclusive))
    }

    pub fn try_upgrade<'a>(&self, latch: ReadLatch<'a>) -> Result<WriteLatch<'a>, ReadLatch<'a>> {
        let (latch, standing) = latch.try_upgrade()?;
        // A peek may be at a page that the policy has yet to see.
        match standing {
            Standing::Tracked => (self.cache.recorder).note_access(latch.page().key, Use::Upgrade),
            _ => self.adopt(latch.page(), standing, Use::Write, false),
        }
        Ok(latch)
    }

    /// Runs `read` with no latch, unless the page is hard to find or a writer comes.
    #[inline(always)]
    pub fn read_unlatched<T>(
        &self,
        page: u64,
        at_a_glance: bool,
        read: impl FnOnce(RacyBytes<'_>) -> T,
    ) -> Option<T> {
        let found = match at_a_glance {
            true => self.pages.glance(page, false)?,
            false => self.pages.look_up(page)?,
        };
        if found.state().has(EXCLUSIVE | UNTRACKED) {
            return None;
        }
        let value = read(found.racy_bytes());
        found.is_unchanged().then(|| {
            self.note_hit(found, Use::Read);
            value
        })
    }

    /// Call before latching a page to change it.
    #[inline]
    pub fn respect_dirty_limit(&self, page: u64) {
        if self.would_add_dirty_page(page) {
            self.writeback().admit_dirty_page(&self.file);
        }
    }

    /// Only while that matters to the limit.
    #[inline]
    fn would_add_dirty_page(&self, page: u64) -> bool {
        self.writeback().is_cleaning()
            && (self.pages.look_up(page)).is_none_or(|found| !found.state().has(DIRTY))
    }

    pub fn seems_resident(&self, page: u64) -> bool {
        self.pages.look_up(page).is_some()
    }

    /// Takes a page that nobody is in the way of, even at its first use.
    #[inline]
    fn read_at_once(&self, page: u64, intent: Intent) -> Option<ReadLatch<'_>> {
        let found = self.pages.look_up(page)?;
        let is_refused = found.state().has(UNTRACKED) && self.store().check_usable().is_err();
        if is_refused || found.state().has(NO_NEW_READERS) {
            return None;
        }
        let latch = found.try_read(true)?;
        self.note_use(found, Use::Read, intent == Intent::Read);
        Some(latch)
    }

    #[inline]
    fn write_hit(&self, page: u64) -> Option<WriteLatch<'_>> {
        self.write_found(self.pages.look_up(page)?)
    }

    #[inline]
    pub(super) fn write_found<'a>(&self, found: Found<'a>) -> Option<WriteLatch<'a>> {
        if found.state().has(OVERDUE | UNTRACKED) {
            return None;
        }
        found
            .try_write()
            .inspect(|_| self.note_hit(found, Use::Write))
    }

    #[inline]
    pub(super) fn access(&self, key: PageKey) -> Access {
        Access {
            key,
            hint: self.hint,
            group: self.group,
            lane: Lane::current(),
        }
    }

    /// Tells the policy that a page has been changed. It heeds this only once it tracks the page.
    #[inline]
    pub(super) fn report_change(&self, page: Resident) {
        self.cache.policy.written(page.frame, self.access(page.key));
    }

    /// Counts an access to a page that has been latched since it was found, and tells the policy.
    pub(super) fn note_use(&self, found: Found<'_>, kind: Use, read_ahead: bool) {
        match found.state().standing() {
            Standing::Tracked => self.note_hit(found, kind),
            standing => self.adopt(found.page(), standing, kind, read_ahead),
        }
    }

    #[inline(always)]
    pub(super) fn note_hit(&self, found: Found<'_>, kind: Use) {
        if self
            .ticker
            .is_at(found.descriptor().reported_at.load(Relaxed))
            && let Some(lane) = Lane::if_private()
        {
            self.hits.add_in(lane);
        } else {
            self.report_hit(found.page(), kind);
        }
    }

    #[cold]
    #[inline(never)]
    fn report_hit(&self, page: Resident, kind: Use) {
        self.cache.recorder.note_access(page.key, kind);
        let access = self.access(page.key);
        self.hits.add_in(access.lane);
        let reported_at = &self.cache.memory[page.frame].reported_at;
        if let Some(now) = self.ticker.now()
            && reported_at.load(Relaxed) != now
        {
            reported_at.store(now, Relaxed);
        }
        self.cache.policy.hit(page.frame, access);
    }
}
