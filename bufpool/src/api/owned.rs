//! Guards that keep their file open, in place of borrowing a handle.

use std::fmt;
use std::ops::{Deref, DerefMut};

use super::file::Owner;
use super::{File, ReadGuard, WriteGuard};
use crate::error::Result;
use crate::memory::{OwnedReadLatch, OwnedWriteLatch};

/// A [`ReadGuard`] that borrows nothing, so that a cursor or a task can own it. It counts as a
/// handle to its file.
#[must_use]
pub struct OwnedReadGuard(OwnedReadLatch<Owner>);

/// A [`WriteGuard`] that borrows nothing. It counts as a handle to its file.
#[must_use]
pub struct OwnedWriteGuard(OwnedWriteLatch<Owner>);

impl File {
    /// Like [`read`](Self::read), for the price of one count that the file's handles share.
    pub fn read_owned(&self, page: u64) -> Result<OwnedReadGuard> {
        self.read(page).map(ReadGuard::into_owned)
    }

    /// Like [`write`](Self::write), for the price of one count that the file's handles share.
    pub fn write_owned(&self, page: u64) -> Result<OwnedWriteGuard> {
        self.write(page).map(WriteGuard::into_owned)
    }

    /// The async form of [`read_owned`](Self::read_owned).
    pub async fn read_owned_async(&self, page: u64) -> Result<OwnedReadGuard> {
        self.read_async(page).await.map(ReadGuard::into_owned)
    }

    /// The async form of [`write_owned`](Self::write_owned).
    pub async fn write_owned_async(&self, page: u64) -> Result<OwnedWriteGuard> {
        self.write_async(page).await.map(WriteGuard::into_owned)
    }
}

impl ReadGuard<'_> {
    /// The same latch, in a guard that borrows nothing.
    pub fn into_owned(self) -> OwnedReadGuard {
        OwnedReadGuard(OwnedReadLatch::reading(self.latch, self.file.owner.clone()))
    }
}

impl WriteGuard<'_> {
    /// The same latch, in a guard that borrows nothing.
    pub fn into_owned(self) -> OwnedWriteGuard {
        let owner = self.file.owner.clone();
        OwnedWriteGuard(OwnedWriteLatch::writing(self.latch, owner))
    }
}

impl OwnedReadGuard {
    /// The page's number.
    pub fn page(&self) -> u64 {
        self.0.latch().page().key.page()
    }
}

impl OwnedWriteGuard {
    /// The page's number.
    pub fn page(&self) -> u64 {
        self.0.latch().page().key.page()
    }

    /// As [`WriteGuard::set_lsn`].
    pub fn set_lsn(&mut self, lsn: u64) {
        self.note_change();
        self.0.owner().cached.note_lsn(self.0.latch(), lsn);
    }

    /// Becomes a read guard, with no writer coming between.
    pub fn downgrade(self) -> OwnedReadGuard {
        OwnedReadGuard(self.0.downgrade())
    }

    #[inline]
    fn note_change(&mut self) {
        self.0.owner().cached.note_change(self.0.latch());
    }
}

impl Deref for OwnedReadGuard {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.latch()
    }
}

impl Deref for OwnedWriteGuard {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.latch()
    }
}

impl DerefMut for OwnedWriteGuard {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.note_change();
        self.0.bytes_mut()
    }
}

impl AsRef<[u8]> for OwnedReadGuard {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsRef<[u8]> for OwnedWriteGuard {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for OwnedWriteGuard {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl fmt::Debug for OwnedReadGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.0.owner().cached.store().path().display();
        write!(f, "OwnedReadGuard({path}, page {})", self.page())
    }
}

impl fmt::Debug for OwnedWriteGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.0.owner().cached.store().path().display();
        write!(f, "OwnedWriteGuard({path}, page {})", self.page())
    }
}
