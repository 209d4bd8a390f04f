//! A pool as [redb](https://docs.rs/redb)'s storage.

use std::io;

use ::redb::{BackendError, StorageBackend};

use super::File;
use crate::error::Error;

/// A [`File`] as redb's `StorageBackend`. The file is an ordinary redb file, unless it was opened
/// with checksums, which redb's lengths do not fit.
///
/// Give redb's own cache a quarter of the memory, and the pool the rest. redb copies each page that
/// it does not cache, and buffers its writes there, so a cache of 0 makes it several times slower.
///
/// The pool locks the whole file from [`Pool::open`](crate::Pool::open) on. A writer on the pool and
/// redb's stock backend therefore exclude each other, whichever comes first. The backend offers
/// redb no locks of its own, because a pool cannot see another process's writes: redb runs in its
/// default mode, `ExclusiveWriter`, and refuses the others. For the same reason redb cannot tell if
/// clones of one `File` are given to two databases, so give each file to one.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("data.redb");
/// use bufpool::{FileOptions, Pool, RedbBackend};
///
/// let pool = Pool::builder().memory(24 << 20).build()?;
/// let file = pool.open(path, FileOptions::new().create(true))?;
/// let database = redb::Builder::new()
///     .set_cache_size(8 << 20)
///     .create_with_backend(RedbBackend::new(file))?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct RedbBackend(File);

impl RedbBackend {
    /// Wraps `file`, which is closed when the database is.
    pub fn new(file: File) -> Self {
        Self(file)
    }
}

fn for_redb(error: Error) -> BackendError {
    io::Error::from(error).into()
}

impl StorageBackend for RedbBackend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read_at(offset, out).map_err(for_redb)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.set_len(len).map_err(for_redb)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.0.flush().map_err(for_redb)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write_at(offset, data).map_err(for_redb)
    }

    fn close(&self) -> Result<(), BackendError> {
        self.0.close().map_err(for_redb)
    }
}
