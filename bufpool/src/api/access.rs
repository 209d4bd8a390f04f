//! Getting at a page. The hit path is here; everything slower is in `miss`.

use crate::api::file::File;
use crate::api::guard::{ReadGuard, Slot, WriteGuard};
use crate::cache::{Acquisition, Intent};
use crate::error::Result;
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;
use crate::memory::arena::{prefetch, prefetch_for_write};
use crate::memory::frames::{Standing, State};
use crate::memory::state::{CROWDED, EXCLUSIVE, LATCHED, OVERDUE, UNTRACKED, WRITER_WAITING};
use crate::policy::{Access, Replacer};
use crate::stats::Counter;
use crate::sync::Ordering::Relaxed;

const NO_NEW_READERS: u64 = EXCLUSIVE | WRITER_WAITING | CROWDED;

/// Where a page was seen, and the state to latch it from.
pub(crate) struct Found<'a> {
    pub key: PageKey,
    pub slot: Slot<'a>,
    pub state: State,
}

impl File {
    /// Shared access to a page, read from the device if it is not resident.
    #[inline(always)]
    pub fn read(&self, page: u64) -> Result<ReadGuard<'_>> {
        self.read_for(page, Intent::Read)
    }

    /// Exclusive access to a page, read from the device if it is not resident.
    #[inline]
    pub fn write(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_writer(self.latch_exclusively(page, Intent::Write)?)
    }

    /// Exclusive access to a page whose old contents are not wanted. It is filled with zeros, and
    /// never read from the device.
    ///
    /// The zeros are themselves a change, made before the caller can log anything. Under the
    /// write-ahead rule, use [`write`](Self::write) for a page that recovery might still need.
    pub fn overwrite(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_overwriter(self.latch_exclusively(page, Intent::Overwrite)?)
    }

    /// Like [`read`](Self::read), but gives `None` rather than wait for the device, a writer, or the
    /// pool's own brief hold on a page.
    pub fn try_read(&self, page: u64) -> Result<Option<ReadGuard<'_>>> {
        match self.read_at_once(page, Intent::Read) {
            Some(guard) => Ok(Some(guard)),
            None => Ok(Acquisition::new(self, page, Intent::Read)?
                .if_free()?
                .map(Into::into)),
        }
    }

    /// Like [`write`](Self::write), but gives `None` rather than wait for the device, a guard or the pool.
    pub fn try_write(&self, page: u64) -> Result<Option<WriteGuard<'_>>> {
        let latch = Acquisition::new(self, page, Intent::Write)?.if_free()?;
        latch
            .map(|latch| self.admit_writer(latch.into()))
            .transpose()
    }

    /// Shared access to a page if it is resident, for looking without being seen: neither the
    /// eviction policy nor the statistics hear of it. Waits for a writer, but never for the device.
    pub fn read_if_resident(&self, page: u64) -> Result<Option<ReadGuard<'_>>> {
        Ok(Acquisition::new(self, page, Intent::Peek)?
            .if_resident()?
            .map(Into::into))
    }

    /// Whether the page is in memory at this moment.
    pub fn is_resident(&self, page: u64) -> bool {
        self.key(page)
            .and_then(|key| self.shared.find_loaded(key))
            .is_some()
    }

    /// Like [`read`](Self::read), but yields to the executor rather than block on the device or a
    /// latch. Works on any executor, and may be dropped at any point.
    pub async fn read_async(&self, page: u64) -> Result<ReadGuard<'_>> {
        self.read_async_for(page, Intent::Read).await
    }

    pub(crate) async fn read_async_for(&self, page: u64, intent: Intent) -> Result<ReadGuard<'_>> {
        match self.read_at_once(page, intent) {
            Some(guard) => Ok(guard),
            None => Ok(Acquisition::new(self, page, intent)?.future().await?.into()),
        }
    }

    /// The async form of [`write`](Self::write).
    pub async fn write_async(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_writer(self.latch_async(page, Intent::Write).await?)
    }

    /// The async form of [`overwrite`](Self::overwrite).
    pub async fn overwrite_async(&self, page: u64) -> Result<WriteGuard<'_>> {
        self.admit_overwriter(self.latch_async(page, Intent::Overwrite).await?)
    }

    async fn latch_async(&self, page: u64, intent: Intent) -> Result<WriteGuard<'_>> {
        match self.write_hit(page) {
            Some(guard) => Ok(guard),
            None => Ok(Acquisition::new(self, page, intent)?.future().await?.into()),
        }
    }

    #[inline]
    pub(crate) fn key(&self, page: u64) -> Option<PageKey> {
        (page < PageKey::PAGE_LIMIT).then_some(PageKey(self.first_key.0 | page))
    }

    /// Finds a page with no lock.
    #[inline]
    pub(crate) fn look_up(&self, page: u64) -> Option<Found<'_>> {
        let (shared, key) = (&*self.shared, self.key(page)?);
        let (frame, state) = shared.table.hint(&shared.frames, key)?;
        Some(Found {
            key,
            slot: self.slot(frame)?,
            state,
        })
    }

    /// Like `look_up`, but only in the likeliest frame. A hit waits mostly for memory, and the fewer
    /// its instructions, the more hits the processor overlaps. So this much is inlined.
    #[inline(always)]
    pub(crate) fn glance(&self, page: u64, to_latch: bool) -> Option<Found<'_>> {
        let slot = match self.shared.homes.at(self.first_home.checked_add(page)?) {
            // SAFETY: a home is a reserved frame.
            Some(home) => unsafe { self.slot_unchecked(home) },
            None => self.slot(self.shared.table.first_candidate(self.key(page)?))?,
        };
        // Either way the page's number has been found to fit.
        let key = PageKey(self.first_key.0 | page);
        if to_latch {
            prefetch_for_write(slot.frame);
        }
        Some(Found {
            key,
            slot,
            state: slot.frame.state_if_holding(key)?,
        })
    }

    #[inline(always)]
    pub(crate) fn read_for(&self, page: u64, intent: Intent) -> Result<ReadGuard<'_>> {
        let slot = match self
            .glance(page, true)
            .and_then(|found| self.add_reader(found))
        {
            Some(slot) => slot,
            None => self.slot_of(self.add_reader_slowly(page, intent)?),
        };
        // SAFETY: both ways add a reader.
        Ok(unsafe { ReadGuard::new(self, slot) })
    }

    #[inline(always)]
    fn add_reader<'a>(&self, Found { key, slot, state }: Found<'a>) -> Option<Slot<'a>> {
        // Some processors start no later load until the exchange is done.
        prefetch(slot.bytes.cast::<u8>().as_ptr());
        if state.has(NO_NEW_READERS | UNTRACKED) || !slot.frame.replace(state, state.with_reader())
        {
            return None;
        }
        self.note_hit(slot, key);
        Some(slot)
    }

    #[cold]
    #[inline(never)]
    fn add_reader_slowly(&self, page: u64, intent: Intent) -> Result<FrameId> {
        let guard = match self.read_at_once(page, intent) {
            Some(guard) => guard,
            None => Acquisition::new(self, page, intent)?.block()?.into(),
        };
        Ok(guard.into_frame())
    }

    /// Takes a page that nobody is in the way of, even at its first use.
    #[inline]
    fn read_at_once(&self, page: u64, intent: Intent) -> Option<ReadGuard<'_>> {
        let Found { key, slot, state } = self.look_up(page)?;
        let latched = state.with_reader().with_standing(Standing::Tracked);
        let is_refused = state.has(UNTRACKED) && self.open().check_usable().is_err();
        if is_refused || state.has(NO_NEW_READERS) || !slot.frame.replace(state, latched) {
            return None;
        }
        // SAFETY: the exchange added a reader.
        let guard = unsafe { ReadGuard::new(self, slot) };
        self.note_use(slot.id, key, state.standing(), intent == Intent::Read);
        Some(guard)
    }

    #[inline]
    fn write_hit(&self, page: u64) -> Option<WriteGuard<'_>> {
        let Found { key, slot, state } = self.look_up(page)?;
        if state.has(LATCHED | OVERDUE | UNTRACKED)
            || !slot.frame.replace(state, state.with(EXCLUSIVE))
        {
            return None;
        }
        self.note_hit(slot, key);
        // SAFETY: the exchange took the exclusive latch.
        Some(unsafe { WriteGuard::new(self, slot) })
    }

    #[inline]
    pub(crate) fn slot_of(&self, frame: FrameId) -> Slot<'_> {
        self.slot(frame).expect("a latched frame is in the pool")
    }

    #[inline(never)]
    fn write_slowly(&self, page: u64, intent: Intent) -> Result<WriteGuard<'_>> {
        Ok(Acquisition::new(self, page, intent)?.block()?.into())
    }

    #[inline]
    pub(crate) fn latch_exclusively(&self, page: u64, intent: Intent) -> Result<WriteGuard<'_>> {
        match self.write_hit(page) {
            Some(guard) => Ok(guard),
            None => self.write_slowly(page, intent),
        }
    }

    /// Checked under the latch, so that a close either refuses this write or waits for it. A page
    /// that an overwrite has just made has passed that check, and cannot be taken back.
    #[inline]
    pub(crate) fn check_writer(&self, guard: &WriteGuard<'_>) -> Result<()> {
        if guard.is_modified() {
            return Ok(());
        }
        self.open()
            .check_writable()
            .map_err(|error| error.on_page(guard.page()))
    }

    #[inline]
    fn admit_writer<'a>(&'a self, mut guard: WriteGuard<'a>) -> Result<WriteGuard<'a>> {
        self.check_writer(&guard)?;
        guard.complete_last_page();
        Ok(guard)
    }

    fn admit_overwriter<'a>(&'a self, guard: WriteGuard<'a>) -> Result<WriteGuard<'a>> {
        let just_made = guard.is_modified();
        let mut guard = self.admit_writer(guard)?;
        if !just_made {
            guard.fill(0);
        }
        Ok(guard)
    }

    #[inline]
    pub(crate) fn access(&self, key: PageKey) -> Access {
        Access {
            key,
            hint: self.hint,
            lane: Lane::current(),
        }
    }

    /// Counts an access and tells the policy. `standing` is what the frame's was before it.
    pub(crate) fn note_use(
        &self,
        frame: FrameId,
        key: PageKey,
        standing: Standing,
        read_ahead: bool,
    ) {
        if standing == Standing::Tracked {
            return self.note_hit(self.slot_of(frame), key);
        }
        // The frame's mark is for its last page. Any earlier tick lets the next hit through.
        let reported_at = &self.shared.frames[frame].reported_at;
        reported_at.store(reported_at.load(Relaxed).wrapping_sub(1), Relaxed);
        self.adopt(frame, self.access(key), standing, read_ahead);
    }

    #[inline(always)]
    pub(crate) fn note_hit(&self, slot: Slot<'_>, key: PageKey) {
        if self.ticker.is_at(slot.frame.reported_at.load(Relaxed))
            && let Some(lane) = Lane::if_private()
        {
            self.shared.counters.add_in(lane, Counter::Hits, 1);
        } else {
            self.report_hit(slot.id, key);
        }
    }

    #[cold]
    #[inline(never)]
    fn report_hit(&self, frame: FrameId, key: PageKey) {
        let (shared, access) = (&*self.shared, self.access(key));
        shared.counters.add_in(access.lane, Counter::Hits, 1);
        let reported_at = &shared.frames[frame].reported_at;
        if let Some(now) = self.ticker.now()
            && reported_at.load(Relaxed) != now
        {
            reported_at.store(now, Relaxed);
        }
        shared.policy.hit(frame, access);
    }
}
