//! One connection's handle on a database file: what SQLite's calls on it mean for the pool.
//!
//! SQLite expects a write to survive the death of the process, at every `synchronous` level, and a
//! page that is dirty in the pool does not. That is harmless while a journal can undo the write or
//! the log can redo it. So pages are written back at the two moments before SQLite gives those up:
//! [`Connection::end_writes`] and [`Connection::truncate`]. Journals and logs go through the stock
//! VFS, and SQLite's own syncs order them against a power cut.

use std::ffi::c_int;
use std::ops::Range;
use std::sync::Arc;

use crate::database::Database;
use crate::error::{Error, Result, finish_read};
use crate::ffi::{FileName, StockFile, code, flag};
use crate::format::{HEADER_BYTES, Header};
use crate::locks::Level;
use crate::look_ahead::LookAhead;
use crate::pooled_file::PooledFile;
use crate::settings::Settings;
use crate::wal_index::{Mapping, Region, WRITER_SLOT};
use crate::{pragmas, registry};

pub(crate) struct Connection<'a> {
    database: Arc<Database>,
    /// The same file in the stock VFS, which creates it as usual and notices if it moves.
    stock: StockFile<'a>,
    read_only: bool,
    level: Level,
    wal_index: Option<Mapping>,
    look_ahead: LookAhead,
}

impl<'a> Connection<'a> {
    /// `None` leaves the database to the stock VFS.
    pub fn open(name: FileName<'a>, flags: c_int) -> Result<Option<Self>> {
        let settings = Settings::of(name)?;
        // Even a reader takes the writer's lock if it can. A shared lock would not keep out a stock
        // writer in WAL mode, which takes no other on this file.
        let access = if settings.immutable {
            flag::OPEN_READONLY
        } else {
            flag::OPEN_READWRITE | (flags & flag::OPEN_CREATE)
        };
        let stock = StockFile::open(name, (flags & !flag::OPEN_ACCESS) | access)?;
        if stock.is_read_only() && !settings.immutable && is_wal(&stock) {
            let path = name.path().display();
            let text = format!("{path}: left to the stock VFS, being in WAL mode and not writable");
            name.host().log(code::NOTICE, &text);
            return Ok(None);
        }
        let database = registry::join(name, &settings, !stock.is_read_only())?;
        let connection = Self {
            read_only: flags & flag::OPEN_READWRITE == 0
                || stock.is_read_only()
                || !database.writable,
            look_ahead: LookAhead::new(database.pool()),
            database,
            stock,
            level: Level::None,
            wal_index: None,
        };
        match connection.database.take_file_patiently(&connection.stock) {
            Err(error) if !error.may_pass() => connection.close().and(Err(error)),
            _ => Ok(Some(connection)),
        }
    }

    pub fn close(mut self) -> Result<()> {
        self.wal_index = None;
        self.unlock(Level::None);
        registry::leave(self.database)
    }

    fn file(&self) -> Result<&PooledFile> {
        self.database.file(&self.stock)
    }

    /// SQLite checkpoints even through a read-only connection, and relies on the writes to fail.
    fn file_to_change(&self) -> Result<&PooledFile> {
        match self.read_only {
            true => Err(self.error(code::READONLY, "the connection is read-only")),
            false => self.file(),
        }
    }

    pub fn stock(&self) -> &StockFile<'a> {
        &self.stock
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub fn len(&self) -> Result<u64> {
        // Like the stock VFS, which takes a file of one byte for a new database.
        let len = self.file()?.len();
        Ok(if len == 1 { 0 } else { len })
    }

    pub fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        // An open looks at the header for a guess at the page size, and takes no lock for that.
        let is_guess = (offset, buffer.len()) == (0, HEADER_BYTES);
        let len = match self.database.file_if_taken() {
            Some(file) => self.look_ahead.read(file, offset, buffer)?,
            None if is_guess => return self.stock.read(0, buffer),
            None => self.file()?.read(offset, buffer)?,
        };
        finish_read(buffer, len)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file_to_change()?.write(offset, bytes)
    }

    /// SQLite is about to write up to `len`, and one change of length is cheaper than many.
    pub fn expect_len(&self, len: u64) -> Result<()> {
        self.file_to_change()?.grow_to(len)
    }

    /// `SQLITE_FCNTL_SYNC`. At every `synchronous` level it comes after the last write of a commit or
    /// rollback, and before the journal or super-journal is deleted, truncated or zeroed.
    pub fn end_writes(&self) -> Result<()> {
        self.file()?.write_back()
    }

    /// A checkpoint that has copied the whole log always truncates the database, and only if that
    /// succeeds may the log be reset or deleted. `SQLITE_FCNTL_CKPT_DONE` would not do, because
    /// SQLite ignores its failure. After a partial checkpoint the log still has every page.
    pub fn truncate(&self, len: u64) -> Result<()> {
        let file = self.file_to_change()?;
        file.truncate(len)?;
        match file.write_back() {
            // A rollback starts with a truncation, and must not fail on the pages that it is to undo.
            Err(_) if !self.database.has_open_log() => Ok(()),
            outcome => outcome,
        }
    }

    pub fn sync(&self) -> Result<()> {
        self.file()?.sync()
    }

    /// The pool's writes are neither atomic nor in order, and a file grows before its data arrives.
    pub fn device_characteristics(&self) -> c_int {
        let file = self.database.file_if_taken();
        // An open, which has no lock, asks so as to protect a page's neighbours. In WAL mode the only
        // later question is whether to pad commits in the log, which the pool does not write. Padding
        // that fails would fail a commit that the log has.
        let is_for_log = self.level > Level::None && self.database.has_open_log();
        if !is_for_log && file.is_none_or(PooledFile::may_rewrite_neighbours) {
            return flag::IOCAP_SUBPAGE_READ;
        }
        flag::IOCAP_SUBPAGE_READ
            | (self.stock.device_characteristics() & flag::IOCAP_POWERSAFE_OVERWRITE)
    }

    pub fn level(&self) -> Level {
        self.level
    }

    pub fn lock(&mut self, wanted: Level) -> Result<()> {
        // Closing a connection in WAL mode asks for this lock, and then writes.
        if wanted == Level::Exclusive && self.database.is_inherited() {
            return Err(self.error(code::IOERR_LOCK, "a connection cannot be used after a fork"));
        }
        if wanted > Level::Shared && self.read_only {
            return Err(Error::unlogged(code::READONLY));
        }
        self.file()?;
        self.database.locks.lock().raise(&mut self.level, wanted)
    }

    pub fn unlock(&mut self, wanted: Level) {
        self.database.locks.lock().lower(&mut self.level, wanted);
    }

    pub fn has_writer(&self) -> bool {
        self.database.locks.lock().has_writer()
    }

    pub fn map_wal_index(
        &mut self,
        number: usize,
        bytes: usize,
        create: bool,
    ) -> Result<Option<Region>> {
        if !self.database.writable {
            let cause = "cannot keep writers out of a WAL database that is open read-only";
            return Err(self.error(code::CANTOPEN, cause));
        }
        let mapping = self
            .wal_index
            .get_or_insert_with(|| self.database.map_wal_index());
        Ok(mapping.region(number, bytes, create))
    }

    pub fn lock_wal_index(&mut self, slots: Range<usize>, flags: c_int) -> Result<()> {
        let Some(mapping) = &mut self.wal_index else {
            return Err(Error::unlogged(code::IOERR_SHMLOCK));
        };
        let (database, is_writers) = (&self.database, slots.contains(&WRITER_SLOT));
        if flags & flag::SHM_UNLOCK != 0 {
            // A forked child does not have the frames that were kept.
            if is_writers && mapping.holds(WRITER_SLOT) && !database.is_inherited() {
                database.log_tail.end_writes();
            }
            mapping.unlock(slots);
            return Ok(());
        }
        mapping.lock(slots, flags & flag::SHM_EXCLUSIVE != 0)?;
        if is_writers {
            database.log_tail.begin_writes();
        }
        Ok(())
    }

    pub fn unmap_wal_index(&mut self, delete: bool) {
        self.wal_index = None;
        if delete {
            // Stock SQLite leaves one behind when it crashes. It is harmless if it stays.
            let _ = std::fs::remove_file(self.database.path_with("-shm"));
        }
    }

    pub fn pragma(&self, name: &str, has_argument: bool) -> Option<Result<String>> {
        pragmas::answer(self.database.pool(), name, has_argument)
    }

    fn error(&self, code: c_int, cause: &str) -> Error {
        Error::in_file(code, self.database.path(), cause)
    }
}

fn is_wal(stock: &StockFile) -> bool {
    let mut bytes = [0; HEADER_BYTES];
    stock.read(0, &mut bytes).is_ok()
        && Header::in_transfer(0, &bytes).is_some_and(|header| header.is_wal())
}
