//! Guards: a latch on a frame, seen as the page's bytes.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::api::file::File;
use crate::error::Result;
use crate::ids::FrameId;
use crate::memory::frames::{Frame, Standing, State, order_latch_before_changes};
use crate::memory::state::{COPYING, DIRTY, EXCLUSIVE};

/// A frame with its addresses worked out, so that a hit does that once.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a> {
    pub id: FrameId,
    pub frame: &'a Frame,
    pub bytes: NonNull<[u8]>,
}

// SAFETY: `bytes` is used only as the frame's latch allows, from whichever thread.
unsafe impl Send for Slot<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Slot<'_> {}

/// Shared access to a page, which stays in memory and unchanged until the guard is dropped.
///
/// A waiting writer holds new readers back. So, as with `RwLock`, a thread that takes a second
/// guard on a page that it already holds can deadlock.
#[must_use]
pub struct ReadGuard<'a> {
    file: &'a File,
    slot: Slot<'a>,
}

/// Exclusive access to a page. Mutable use marks the page dirty.
///
/// A guard that is dropped by a panic is released like any other, with its changes so far.
#[must_use]
pub struct WriteGuard<'a> {
    file: &'a File,
    slot: Slot<'a>,
    modified: bool,
}

/// The outcome of [`ReadGuard::upgrade`].
#[derive(Debug)]
#[must_use]
pub enum Upgrade<'a> {
    /// The page is as the read guard showed it.
    Unchanged(WriteGuard<'a>),
    /// Another writer may have come between. Check again what was read.
    MayHaveChanged(WriteGuard<'a>),
}

impl<'a> Upgrade<'a> {
    /// The write guard, for a caller that reads the page again either way.
    pub fn into_guard(self) -> WriteGuard<'a> {
        let (Self::Unchanged(guard) | Self::MayHaveChanged(guard)) = self;
        guard
    }
}

impl<'a> ReadGuard<'a> {
    /// # Safety
    /// The caller has added a reader to `slot`, which is `file`'s, and hands it over.
    #[inline]
    pub(crate) unsafe fn new(file: &'a File, slot: Slot<'a>) -> Self {
        Self { file, slot }
    }

    /// Hands the latch back to the caller.
    pub(crate) fn into_frame(self) -> FrameId {
        ManuallyDrop::new(self).slot.id
    }

    /// The page's number.
    pub fn page(&self) -> u64 {
        self.slot.frame.key().page()
    }

    /// Becomes a write guard without letting go, if this is the page's only guard and the file
    /// can be written. Otherwise gives the read guard back.
    pub fn try_upgrade(self) -> Result<WriteGuard<'a>, Self> {
        let (file, slot) = (self.file, self.slot);
        let Slot { id, frame, .. } = slot;
        loop {
            let state = frame.state();
            if state.readers() != 1 || file.open().check_writable().is_err() {
                return Err(self);
            }
            if state.has(COPYING) {
                // Write-back holds this for one copy of the page.
                crate::sync::thread::yield_now();
                continue;
            }
            let latched = state
                .without_readers()
                .with(EXCLUSIVE)
                .with_standing(Standing::Tracked);
            if frame.replace(state, latched) {
                std::mem::forget(self);
                // SAFETY: the read latch has just become the exclusive one.
                let mut guard = unsafe { WriteGuard::new(file, slot) };
                // A guard from `read_if_resident` may be on a page that the policy has yet to see.
                if state.standing() != Standing::Tracked {
                    file.note_use(id, frame.key(), state.standing(), false);
                }
                guard.complete_last_page();
                return Ok(guard);
            }
        }
    }

    /// Becomes a write guard, waiting for the page's other guards.
    ///
    /// Two readers cannot both upgrade without one letting go, so this lets go while it waits, and
    /// says whether anyone came between.
    pub fn upgrade(self) -> Result<Upgrade<'a>> {
        let this = match self.try_upgrade() {
            Ok(guard) => return Ok(Upgrade::Unchanged(guard)),
            Err(this) => this,
        };
        let (file, frame, page) = (this.file, this.slot.id, this.page());
        let version = file.shared.frames[frame].state().version();
        drop(this);
        let guard = file.write(page)?;
        if guard.slot.id == frame && file.shared.frames[frame].state().version() == version {
            Ok(Upgrade::Unchanged(guard))
        } else {
            Ok(Upgrade::MayHaveChanged(guard))
        }
    }
}

impl<'a> WriteGuard<'a> {
    /// # Safety
    /// The caller holds the exclusive latch on `slot`, which is `file`'s, and hands it over.
    #[inline]
    pub(crate) unsafe fn new(file: &'a File, slot: Slot<'a>) -> Self {
        order_latch_before_changes();
        Self {
            file,
            slot,
            modified: false,
        }
    }

    /// The page's number.
    pub fn page(&self) -> u64 {
        self.slot.frame.key().page()
    }

    /// Records that log record `lsn` describes a change made under this guard. The page will not
    /// be written until the file's [hook](crate::FileOptions::write_ahead) has confirmed it.
    pub fn set_lsn(&mut self, lsn: u64) {
        let shared = &self.file.shared;
        self.modified = true;
        shared.lsns.record(&shared.frames, self.slot.id, lsn);
        // Now rather than at release, so that the oldest number takes this one into account.
        shared.dirty.insert(self.slot.id);
    }

    /// Becomes a read guard, with no writer coming between.
    pub fn downgrade(self) -> ReadGuard<'a> {
        let this = ManuallyDrop::new(self);
        this.release(State::with_reader);
        // SAFETY: the release added a reader.
        unsafe { ReadGuard::new(this.file, this.slot) }
    }

    #[inline]
    pub(crate) fn is_modified(&self) -> bool {
        self.modified
    }

    /// The guard offers a whole page, so a file that ends inside this one grows to its end.
    #[inline]
    pub(crate) fn complete_last_page(&mut self) {
        self.modified |= self.file.open().extend_over(self.page());
    }

    #[inline]
    fn release(&self, then: impl Fn(State) -> State) {
        let shared = &self.file.shared;
        let dirty = if self.modified { DIRTY } else { 0 };
        if self.modified && !self.slot.frame.state().has(DIRTY) {
            shared.dirty.insert(self.slot.id);
        }
        shared
            .frames
            .release(self.slot.id, |state| then(state.unlatched().with(dirty)));
    }
}

impl Drop for ReadGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.file
            .shared
            .frames
            .release_shared(self.slot.id, self.slot.frame);
    }
}

impl Drop for WriteGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release(|state| state);
    }
}

impl Deref for ReadGuard<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the latch keeps writers out, and the borrowed file keeps the arena mapped.
        unsafe { self.slot.bytes.as_ref() }
    }
}

impl Deref for WriteGuard<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the latch keeps everyone else out, and the borrowed file keeps the arena mapped.
        unsafe { self.slot.bytes.as_ref() }
    }
}

impl DerefMut for WriteGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.modified = true;
        // SAFETY: as for `deref`, and `&mut self` rules out another borrow through this guard.
        unsafe { self.slot.bytes.as_mut() }
    }
}

impl AsRef<[u8]> for ReadGuard<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsRef<[u8]> for WriteGuard<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for WriteGuard<'_> {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl fmt::Debug for ReadGuard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "ReadGuard({}, page {})",
            self.file.path().display(),
            self.page()
        )
    }
}

impl fmt::Debug for WriteGuard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "WriteGuard({}, page {})",
            self.file.path().display(),
            self.page()
        )
    }
}
