//! The handle to a file in a pool.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::Pool;
use crate::cache::CachedFile;
use crate::error::{ErrorKind, Result};
use crate::memory::KeySpace;
use crate::policy::Hint;
use crate::store::Store;
use crate::waking::outside_wakers;

/// A file or block device, seen through a pool as numbered pages.
///
/// Clones are handles to the same file. Dropping the last one flushes and closes it as well as it
/// can; [`close`](Self::close) reports errors.
#[derive(Clone)]
pub struct File {
    /// First, so that the owner's is the last one left when the owner is dropped.
    pub(super) cached: CachedFile,
    pub(super) owner: Arc<Owner>,
}

/// Requests hold the open file too. This is what only users hold, so its drop can wait for them.
pub(super) struct Owner {
    pub cached: CachedFile,
    pub pool: Pool,
}

impl AsRef<KeySpace> for Owner {
    fn as_ref(&self) -> &KeySpace {
        self.cached.as_ref()
    }
}

impl File {
    pub(super) fn new(pool: Pool, cached: CachedFile) -> Self {
        Self {
            cached: cached.clone(),
            owner: Arc::new(Owner { cached, pool }),
        }
    }

    /// Another handle to this file, whose accesses all carry `hint` to the eviction policy.
    #[must_use]
    pub fn with_hint(&self, hint: Hint) -> Self {
        let mut file = self.clone();
        file.cached.set_hint(hint);
        file
    }

    /// Another handle to this file, whose accesses tell the eviction policy that their pages are of
    /// `group`: one table or index, say. It learns how soon the pages of each file and group come
    /// back, so an engine that keeps everything in one file gets fewer misses this way.
    ///
    /// A handle starts in group 0. Use small numbers, since only 64 files and groups are told apart.
    #[must_use]
    pub fn with_group(&self, group: u16) -> Self {
        let mut file = self.clone();
        file.cached.set_group(group);
        file
    }

    /// The path that the file was opened by.
    pub fn path(&self) -> &Path {
        self.store().path()
    }

    /// Whether transfers bypass the kernel's cache with `O_DIRECT`.
    pub fn is_direct(&self) -> bool {
        self.store().device().is_direct()
    }

    /// The length of a guard: the pool's page size, less 8 bytes with checksums.
    pub fn page_len(&self) -> usize {
        self.store().page_len()
    }

    /// How many pages the file has. A last page that is partly there counts, and reads as if
    /// filled with zeros.
    pub fn page_count(&self) -> u64 {
        self.store().page_count()
    }

    /// Grows the file to at least that many pages, and never truncates it. New pages read as zeros.
    pub fn ensure_page_count(&self, pages: u64) -> Result<()> {
        self.cached.grow_to(self.store().size_of_pages(pages)?)
    }

    /// Grows or **truncates** the file. New pages read as zeros. Threads that each need a page would
    /// cut off one another's, and want [`append`](Self::append) or
    /// [`ensure_page_count`](Self::ensure_page_count).
    ///
    /// Truncating waits for guards on the pages that go, so the caller must hold none of those.
    /// The new length is durable after the next flush.
    pub fn set_page_count(&self, pages: u64) -> Result<()> {
        self.cached.set_size(self.store().size_of_pages(pages)?)
    }

    /// Throws pages away, changed or not, and frees their space where the device can. They read as
    /// zeros afterwards, durably after the next flush.
    ///
    /// Waits for guards on those pages, so the caller must hold none of them.
    pub fn discard(&self, pages: Range<u64>) -> Result<()> {
        self.cached.discard(pages)
    }

    /// Makes every write that was released before this call durable, with the file's length.
    ///
    /// Readers and writers carry on meanwhile. It waits for a write guard on a page that has
    /// earlier changes, so the caller should hold no guard on this file.
    ///
    /// A write that failed in the background since the last flush is tried again, and reported
    /// here once whether or not that worked.
    pub fn flush(&self) -> Result<()> {
        self.cached.writeback().flush(self.cached.open_file())
    }

    /// The async form of [`flush`](Self::flush). Another thread does the work and runs the log's
    /// hook, and tasks that ask together share one flush. It works on any executor, and if the future
    /// is dropped the flush goes on.
    pub async fn flush_async(&self) -> Result<()> {
        self.cached
            .writeback()
            .flush_async(self.cached.open_file())
            .await
    }

    /// Like [`flush`](Self::flush), without the sync: the writes and the length then outlive this
    /// process, but not a power cut.
    pub fn write_back(&self) -> Result<()> {
        self.cached
            .writeback()
            .write_dirty_pages(self.cached.open_file())
    }

    /// The oldest number given to [`set_lsn`](crate::WriteGuard::set_lsn) whose change is not yet
    /// durable. Recovery needs no log record before it. With `None`, it needs none whose `set_lsn`
    /// returned before this call.
    pub fn oldest_unflushed_lsn(&self) -> Option<u64> {
        self.cached
            .writeback()
            .oldest_unflushed_lsn(self.cached.open_file())
    }

    /// Flushes the file, frees its frames and releases its lock. It waits for all guards on the
    /// file, so the caller must hold none. From its start writes fail with
    /// [`Closed`](crate::ErrorKind::Closed) on every handle, and from its end reads do too.
    ///
    /// If pages cannot be written, the file stays open and keeps them, for another attempt. A
    /// poisoned file is closed whatever happens. Closing again gives the same result.
    pub fn close(&self) -> Result<()> {
        self.cached
            .close_unless(|error| error.kind() != ErrorKind::Poisoned)
    }

    #[inline]
    pub(super) fn store(&self) -> &Store {
        self.cached.store()
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.cached.release_leaked_guards();
        let (cached, pool) = (self.cached.clone(), self.pool.clone());
        outside_wakers(move || {
            // There is nobody to tell, or to try again. Those who want to know call `close`.
            let _ = cached.close_unless(|_| false);
            drop((cached, pool));
        });
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("path", &self.path())
            .field("pages", &self.page_count())
            .finish_non_exhaustive()
    }
}
