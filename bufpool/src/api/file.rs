//! The handle to a file in a pool.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::Arc;

pub(crate) use crate::api::access::Found;
pub use crate::api::options::FileOptions;
pub(crate) use crate::api::options::WriteAheadHook;
pub use crate::api::warm_start::WarmStart;
pub(crate) use crate::store::file::OpenFile;
pub(crate) use crate::writeback::registry::Registry;

use crate::api::guard::Slot;
use crate::api::pool::Pool;
use crate::cache::wait::Shared;
use crate::error::Result;
use crate::ids::{FrameId, PageKey};
use crate::policy::{Hint, Ticker};
use crate::waking::outside_wakers;

/// A file or block device, seen through a pool as numbered pages.
///
/// Clones are handles to the same file. Dropping the last one flushes and closes it as well as it
/// can; [`close`](Self::close) reports errors.
#[derive(Clone)]
pub struct File {
    // Copies of what a hit needs, so that it follows one pointer and not three.
    pub(crate) shared: Arc<Shared>,
    pub(super) first_key: PageKey,
    pub(super) first_home: u64,
    pub(super) page_len: usize,
    pub(super) hint: Hint,
    pub(super) ticker: Ticker,
    owner: Arc<Owner>,
}

/// Requests hold the open file too. This is what only users hold, so its drop can wait for them.
struct Owner {
    file: Arc<OpenFile>,
    pool: Pool,
}

impl File {
    pub(crate) fn new(pool: Pool, file: Arc<OpenFile>) -> Self {
        Self {
            shared: file.shared.clone(),
            first_key: file.key(0),
            first_home: file.shared.homes.position(file.key(0)),
            page_len: file.page_len(),
            hint: Hint::Normal,
            ticker: file.shared.policy.ticker(Hint::Normal),
            owner: Arc::new(Owner { file, pool }),
        }
    }

    /// Another handle to this file, whose accesses all carry `hint` to the eviction policy.
    #[must_use]
    pub fn with_hint(&self, hint: Hint) -> Self {
        Self {
            hint,
            ticker: self.shared.policy.ticker(hint),
            ..self.clone()
        }
    }

    /// The path that the file was opened by.
    pub fn path(&self) -> &Path {
        &self.open().path
    }

    /// Whether transfers bypass the kernel's cache with `O_DIRECT`.
    pub fn is_direct(&self) -> bool {
        self.open().device.is_direct()
    }

    /// The length of a guard: the pool's page size, less 8 bytes with checksums.
    pub fn page_len(&self) -> usize {
        self.page_len
    }

    /// How many pages the file has. A last page that is partly there counts, and reads as if
    /// filled with zeros.
    pub fn page_count(&self) -> u64 {
        self.open().page_count()
    }

    /// Grows or truncates the file. New pages read as zeros.
    ///
    /// Truncating waits for guards on the pages that go, so the caller must hold none of those.
    /// The new length is durable after the next flush.
    pub fn set_page_count(&self, pages: u64) -> Result<()> {
        self.open().set_size(self.open().size_of_pages(pages)?)
    }

    /// Throws pages away, changed or not, and frees their space where the device can. They read as
    /// zeros afterwards, durably after the next flush.
    ///
    /// Waits for guards on those pages, so the caller must hold none of them.
    pub fn discard(&self, pages: Range<u64>) -> Result<()> {
        self.open().discard(pages)
    }

    /// Makes every write that was released before this call durable, with the file's length.
    ///
    /// Readers and writers carry on meanwhile. It waits for a write guard on a page that has
    /// earlier changes, so the caller should hold no guard on this file.
    ///
    /// A write that failed in the background since the last flush is tried again, and reported
    /// here once whether or not that worked.
    pub fn flush(&self) -> Result<()> {
        self.open().flush()
    }

    /// Like [`flush`](Self::flush), without the sync: the writes and the length then outlive this
    /// process, but not a power cut.
    pub fn write_back(&self) -> Result<()> {
        self.open().write_dirty_pages()
    }

    /// The oldest number given to [`set_lsn`](crate::WriteGuard::set_lsn) whose change is not yet
    /// durable. Recovery needs no log record before it. With `None`, it needs none whose `set_lsn`
    /// returned before this call.
    pub fn oldest_unflushed_lsn(&self) -> Option<u64> {
        self.open().oldest_unflushed_lsn()
    }

    /// Flushes the file, frees its frames and releases its lock. It waits for all guards on the
    /// file, so the caller must hold none. From its start writes fail with
    /// [`Closed`](crate::ErrorKind::Closed) on every handle, and from its end reads do too.
    ///
    /// If pages cannot be written, the file stays open and keeps them, for another attempt. A
    /// poisoned file is closed whatever happens. Closing again gives the same result.
    pub fn close(&self) -> Result<()> {
        self.open().close()
    }

    #[inline]
    pub(crate) fn open(&self) -> &Arc<OpenFile> {
        &self.owner.file
    }

    /// `None` for the mark that ends a chain in the table.
    #[inline(always)]
    pub(crate) fn slot(&self, id: FrameId) -> Option<Slot<'_>> {
        // SAFETY: just checked.
        (id.index() < self.shared.frames.reserved()).then(|| unsafe { self.slot_unchecked(id) })
    }

    /// # Safety
    /// The pool must have reserved that frame.
    #[inline(always)]
    pub(super) unsafe fn slot_unchecked(&self, id: FrameId) -> Slot<'_> {
        let shared = &*self.shared;
        // SAFETY: there is a descriptor and a slot of the arena for each reserved frame.
        let (frame, start) = unsafe {
            (
                shared.frames.get_unchecked(id),
                shared.arena.slot_unchecked(id.index()),
            )
        };
        Slot {
            id,
            frame,
            bytes: NonNull::slice_from_raw_parts(start, self.page_len),
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let (file, pool) = (self.file.clone(), self.pool.clone());
        outside_wakers(move || {
            file.close_last_handle();
            drop((file, pool));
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
