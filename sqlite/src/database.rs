//! What the connections to one file share, and how the file is taken from other users.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use bufpool::Pool;
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::ffi::{StockFile, code};
use crate::locks::{Level, Locks};
use crate::log_tail::LogTail;
use crate::pooled_file::PooledFile;
use crate::shared_pool::SharedPool;
use crate::spool::Spool;
use crate::wal_index::{Mapping, WalIndex};

/// The kernel keeps a killed process's lock until it has wound up that process's I/O, which takes
/// some tens of milliseconds. An open beside a live holder wastes this long.
const PATIENCE_AT_OPEN: Duration = Duration::from_millis(200);
/// Each attempt briefly takes locks that may turn a stock reader away.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId {
    device: u64,
    inode: u64,
}

impl FileId {
    pub fn of(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        let (device, inode) = (metadata.dev(), metadata.ino());
        Ok(Self { device, inode })
    }
}

pub(crate) struct Database {
    id: FileId,
    path: PathBuf,
    /// Whether this process may write the file, whatever any one connection asked for.
    pub writable: bool,
    process: u32,
    /// Empty while someone else has the file. As with the stock VFS that does not fail an open, so
    /// that `SQLITE_BUSY` comes from a statement, where the busy handler can wait it out.
    file: OnceLock<PooledFile>,
    taking: Mutex<()>,
    pool: Arc<SharedPool>,
    pub locks: Mutex<Locks>,
    wal_index: Mutex<Weak<WalIndex>>,
    /// One for each connection in WAL mode.
    open_logs: AtomicUsize,
    pub log_tail: LogTail,
}

impl Database {
    pub fn new(id: FileId, path: &Path, pool: Arc<SharedPool>, writable: bool) -> Self {
        Self {
            id,
            path: path.to_owned(),
            writable,
            process: std::process::id(),
            file: OnceLock::new(),
            taking: Mutex::default(),
            log_tail: LogTail::new(Spool::new(pool.clone(), path)),
            pool,
            locks: Mutex::default(),
            wal_index: Mutex::default(),
            open_logs: AtomicUsize::new(0),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path of a file that SQLite keeps beside this one.
    pub fn path_with(&self, suffix: &str) -> PathBuf {
        let mut path = self.path.clone().into_os_string();
        path.push(suffix);
        path.into()
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Whether this process is a forked child of the one that opened the database.
    pub fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    pub fn file_if_taken(&self) -> Option<&PooledFile> {
        self.file.get()
    }

    /// Zero while that is not known.
    pub fn page_bytes(&self) -> usize {
        self.file.get().map_or(0, PooledFile::database_page_bytes)
    }

    /// The file, taken now if need be. `stock` is the caller's own handle on it.
    #[inline]
    pub fn file(&self, stock: &StockFile) -> Result<&PooledFile> {
        self.file.get().map_or_else(|| self.take_file(stock), Ok)
    }

    /// For an open, which may come right after a kill and has no busy handler yet.
    pub fn take_file_patiently(&self, stock: &StockFile) -> Result<()> {
        let start = Instant::now();
        loop {
            match self.file(stock) {
                Err(error) if error.code == code::BUSY && start.elapsed() < PATIENCE_AT_OPEN => {
                    thread::sleep(PAUSE);
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    #[cold]
    fn take_file(&self, stock: &StockFile) -> Result<&PooledFile> {
        let _taking = self.taking.lock();
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        self.check_unmoved()?;
        let opened = self.exclude_stock_users(stock).and_then(|()| self.open());
        stock.unlock();
        let file = opened.map_err(|error| match error.code {
            code::BUSY => {
                let cause = "in use by another process, or through another VFS";
                Error::in_file(code::BUSY, &self.path, cause)
            }
            _ => error,
        })?;
        Ok(self.file.get_or_init(|| file))
    }

    /// The pool's lock would find those users too. But an open that fails closes its descriptor,
    /// which drops every `fcntl` lock that stock connections in this process have on the file.
    fn exclude_stock_users(&self, stock: &StockFile) -> Result<()> {
        stock.lock(Level::Shared)?;
        if !self.writable {
            return self.check_shareable(stock);
        }
        // Not by way of `Reserved`, at which a stock reader would take a crash's journal for ours.
        stock.lock(Level::Exclusive)?;
        // That lock would keep the pool out. Closing a descriptor drops it in the kernel, while the
        // stock VFS's own table goes on refusing this process's other connections.
        drop(fs::File::open(&self.path));
        Ok(())
    }

    fn check_shareable(&self, stock: &StockFile) -> Result<()> {
        if self.may_have_hot_journal() {
            // To stock SQLite the pool's shared lock looks like a writer's, so it would not recover.
            let cause = "a crash left a journal, which only a writer can roll back";
            return Err(match stock.has_writer()? {
                true => Error::BUSY,
                false => Error::in_file(code::READONLY_ROLLBACK, &self.path, cause),
            });
        }
        // `has_writer` would count other readers on the pool. This is busy only for a writer in this
        // process: the kernel refuses a read-only descriptor before it looks at any other's locks.
        match stock.lock(Level::Reserved) {
            Err(error) if error.code == code::BUSY => Err(error),
            _ => Ok(()),
        }
    }

    /// As SQLite judges it, but for asking whether the journal's writer is alive.
    fn may_have_hot_journal(&self) -> bool {
        let mut first = [0];
        let journal = fs::File::open(self.path_with("-journal"));
        match journal.and_then(|journal| journal.read_at(&mut first, 0)) {
            Ok(_) => first != [0],
            Err(error) => error.kind() == io::ErrorKind::PermissionDenied,
        }
    }

    fn open(&self) -> Result<PooledFile> {
        let file = PooledFile::open(&self.pool, &self.path, self.writable)?;
        self.check_unmoved().map(|()| file)
    }

    /// Comes before any use of the path, since closing another file would drop the locks on that.
    fn check_unmoved(&self) -> Result<()> {
        match FileId::of(&self.path) {
            Ok(id) if id == self.id => Ok(()),
            _ => {
                let cause = "moved or deleted since the connection was opened";
                Err(Error::in_file(code::CANTOPEN, &self.path, cause))
            }
        }
    }

    pub fn note_log_opened(&self) {
        self.open_logs.fetch_add(1, Relaxed);
    }

    pub fn note_log_closed(&self) {
        self.open_logs.fetch_sub(1, Relaxed);
    }

    /// Whether it is in WAL mode. In exclusive locking mode nothing else tells.
    pub fn has_open_log(&self) -> bool {
        self.open_logs.load(Relaxed) > 0
    }

    /// The index goes with its last mapping, as the contents of a `-shm` file do.
    pub fn map_wal_index(&self) -> Mapping {
        let mut current = self.wal_index.lock();
        let index = current.upgrade().unwrap_or_default();
        *current = Arc::downgrade(&index);
        Mapping::new(index)
    }

    pub fn close(mut self) -> Result<()> {
        self.file.take().map_or(Ok(()), PooledFile::close)
    }
}
