//! How a file is opened.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use blockdev::DirectIo;

use crate::store::StoreOptions;
use crate::writeback::WriteAheadHook;

/// Settings for [`Pool::open`](crate::Pool::open).
///
/// A data file has no header, so it must be opened with the same page size, checksum and
/// double-write settings every time.
#[derive(Clone, Default)]
#[must_use]
pub struct FileOptions {
    pub(super) store: StoreOptions,
    pub(super) write_ahead: Option<WriteAheadHook>,
}

impl FileOptions {
    /// Opens an existing file for reading and writing, with `O_DIRECT` where that works.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates the file if it is missing.
    pub fn create(mut self, create: bool) -> Self {
        self.store.create = create;
        self
    }

    /// Never changes the file. Other read-only openers may have it too.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.store.read_only = read_only;
        self
    }

    /// Makes a new, empty file with no name in the path's directory, for data that need not outlive
    /// its handles. Whatever has that path is left alone.
    ///
    /// Its pages are written only to make room: flushes, checkpoints and the dirty limit pass it by,
    /// and it has no double-write file. Nothing is left of it after a close, a drop or a kill.
    pub fn temporary(mut self, temporary: bool) -> Self {
        self.store.temporary = temporary;
        self
    }

    /// Whether to require, prefer or do without `O_DIRECT`.
    pub fn direct(mut self, direct: DirectIo) -> Self {
        self.store.direct = direct;
        self
    }

    /// Keeps a checksum of each page's bytes and number in its last 8 bytes, which guards then
    /// leave out. A page that does not match fails with [`Corrupt`](crate::ErrorKind::Corrupt).
    /// A page of all zeros counts as never written.
    pub fn checksums(mut self, checksums: bool) -> Self {
        self.store.checksums = checksums;
        self
    }

    /// Writes pages to a side file before it writes them in place, and at open repairs those that
    /// a power cut tore. Needs [`checksums`](Self::checksums), which tell what is torn.
    pub fn double_write(mut self, double_write: bool) -> Self {
        self.store.double_write = double_write;
        self
    }

    /// Turns double-write on, with the side file here. By default its name is the data file's with
    /// `.dw` added, which a block device cannot use.
    pub fn double_write_path(mut self, path: impl Into<PathBuf>) -> Self {
        self.store.double_write_path = Some(path.into());
        self.double_write(true)
    }

    /// Enforces the write-ahead rule. Before the pool writes pages that were given a
    /// [log sequence number](crate::WriteGuard::set_lsn), it calls `make_durable` with the highest,
    /// and goes on only if that returns `Ok` to say that the log is durable up to there.
    ///
    /// The hook runs on any thread that needs a page written, and even a `read` may wait for it. So it
    /// must not use this pool, nor wait for a lock that a thread holds while it calls the pool
    /// (`set_lsn` aside).
    pub fn write_ahead(
        self,
        make_durable: impl Fn(u64) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self {
            write_ahead: Some(Arc::new(make_durable)),
            ..self
        }
    }
}

impl fmt::Debug for FileOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileOptions")
            .field("create", &self.store.create)
            .field("read_only", &self.store.read_only)
            .field("temporary", &self.store.temporary)
            .field("direct", &self.store.direct)
            .field("checksums", &self.store.checksums)
            .field("double_write", &self.store.double_write)
            .field("write_ahead", &self.write_ahead.is_some())
            .finish_non_exhaustive()
    }
}
