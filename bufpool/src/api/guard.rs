//! Guards: a latch on a frame, seen as the page's bytes.

use std::fmt;
use std::ops::{Deref, DerefMut};

use super::File;
use crate::error::Result;
use crate::memory::{ReadLatch, WriteLatch};

/// Shared access to a page, which stays in memory and unchanged until the guard is dropped.
///
/// A waiting writer holds new readers back. So, as with `RwLock`, a thread that takes a second
/// guard on a page that it already holds can deadlock.
#[must_use]
pub struct ReadGuard<'a> {
    pub(super) file: &'a File,
    pub(super) latch: ReadLatch<'a>,
}

/// Exclusive access to a page. Mutable use marks the page dirty.
///
/// A guard that is dropped by a panic is released like any other, with its changes so far.
#[must_use]
pub struct WriteGuard<'a> {
    pub(super) file: &'a File,
    pub(super) latch: WriteLatch<'a>,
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
    #[inline(always)]
    pub(super) fn new(file: &'a File, latch: ReadLatch<'a>) -> Self {
        Self { file, latch }
    }

    /// The page's number.
    pub fn page(&self) -> u64 {
        self.latch.page().key.page()
    }

    /// Becomes a write guard without letting go, if this is the page's only guard and the file
    /// can be written. Otherwise gives the read guard back.
    pub fn try_upgrade(self) -> Result<WriteGuard<'a>, Self> {
        let file = self.file;
        if file.store().check_writable().is_err() {
            return Err(self);
        }
        let latch = file.cached.try_upgrade(self.latch);
        let mut guard = WriteGuard::new(file, latch.map_err(|latch| Self::new(file, latch))?);
        guard.complete_last_page();
        Ok(guard)
    }

    /// Becomes a write guard, waiting for the page's other guards.
    ///
    /// Two readers cannot both upgrade without one letting go, so this lets go while it waits, and
    /// says whether anyone came between.
    pub fn upgrade(self) -> Result<Upgrade<'a>> {
        self.file.cached.respect_dirty_limit(self.page());
        let this = match self.try_upgrade() {
            Ok(guard) => return Ok(Upgrade::Unchanged(guard)),
            Err(this) => this,
        };
        let (file, seen) = (this.file, (this.latch.page(), this.latch.version()));
        drop(this);
        let guard = file.write(seen.0.key.page())?;
        if (guard.latch.page(), guard.latch.version()) == seen {
            Ok(Upgrade::Unchanged(guard))
        } else {
            Ok(Upgrade::MayHaveChanged(guard))
        }
    }
}

impl<'a> WriteGuard<'a> {
    #[inline]
    pub(super) fn new(file: &'a File, latch: WriteLatch<'a>) -> Self {
        Self {
            file,
            latch,
            modified: false,
        }
    }

    /// The page's number.
    pub fn page(&self) -> u64 {
        self.latch.page().key.page()
    }

    /// Records that log record `lsn` describes a change made under this guard. The page will not
    /// be written until the file's [hook](crate::FileOptions::write_ahead) has confirmed it.
    pub fn set_lsn(&mut self, lsn: u64) {
        self.note_change();
        self.file.cached.note_lsn(&self.latch, lsn);
    }

    /// Becomes a read guard, with no writer coming between.
    pub fn downgrade(self) -> ReadGuard<'a> {
        ReadGuard::new(self.file, self.latch.downgrade())
    }

    /// The guard offers a whole page, so a file that ends inside this one grows to its end.
    #[inline]
    pub(super) fn complete_last_page(&mut self) {
        if self.file.store().extend_over(self.page()) {
            self.note_change();
        }
    }

    #[inline]
    fn note_change(&mut self) {
        if !std::mem::replace(&mut self.modified, true) {
            self.file.cached.note_change(&self.latch);
        }
    }
}

impl Deref for ReadGuard<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.latch
    }
}

impl Deref for WriteGuard<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.latch
    }
}

impl DerefMut for WriteGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.note_change();
        &mut self.latch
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
