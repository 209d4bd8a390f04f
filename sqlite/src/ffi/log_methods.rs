//! SQLite's calls on a write-ahead log. The file is the stock VFS's, with a few methods replaced so
//! that they go through the database's [`LogTail`](crate::log_tail::LogTail).
//!
//! Each relies on the contract in [`file_methods`](super::file_methods).

use std::ffi::{c_int, c_void};
use std::slice;
use std::sync::Arc;

use super::abi::{File, FileMethods};
use super::host::Host;
use super::overlay::Overlay;
use super::stock_file::check;
use crate::database::Database;
use crate::error::Result;
use crate::log_tail::Log;
use crate::registry;

type OpenLog = Overlay<Arc<Database>>;

/// # Safety
/// The stock VFS has just opened `file`.
pub(super) unsafe fn take_over(file: *mut File, host: &'static Host, database: Arc<Database>) {
    database.note_log_opened();
    let replace = |stock: &FileMethods| FileMethods {
        close,
        read,
        write,
        truncate,
        file_size,
        ..*stock
    };
    // SAFETY: the caller's word, and `close` removes it.
    unsafe { OpenLog::install(file, host, database, replace) }
}

impl Log for OpenLog {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len() as c_int);
        // SAFETY: the file is open, and the buffer is that long.
        check(unsafe { (self.stock.read)(self.file, start, len, offset as i64) })
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (start, len) = (bytes.as_ptr().cast(), bytes.len() as c_int);
        // SAFETY: the file is open, and the bytes are that many.
        check(unsafe { (self.stock.write)(self.file, start, len, offset as i64) })
    }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    // SAFETY: the contract.
    unsafe {
        let log = OpenLog::remove(file);
        log.state.note_log_closed();
        let closed = check((log.stock.close)(file));
        log.host.answer(|| registry::leave(log.state).and(closed))
    }
}

unsafe extern "C" fn read(file: *mut File, start: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the contract. No byte of the buffer is read before it is written.
    unsafe {
        let buffer = slice::from_raw_parts_mut(start.cast(), len as usize);
        OpenLog::with(file, |log| {
            log.state.log_tail.read(log, offset as u64, buffer)
        })
    }
}

unsafe extern "C" fn write(
    file: *mut File,
    start: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: the contract.
    unsafe {
        let bytes = slice::from_raw_parts(start.cast(), len as usize);
        OpenLog::with(file, |log| {
            let database = &log.state;
            (database.log_tail).write(log, offset as u64, bytes, database.page_bytes())
        })
    }
}

unsafe extern "C" fn truncate(file: *mut File, len: i64) -> c_int {
    // SAFETY: the contract.
    unsafe {
        OpenLog::with(file, |log| {
            log.state.log_tail.flush(log)?;
            check((log.stock.truncate)(file, len))
        })
    }
}

unsafe extern "C" fn file_size(file: *mut File, answer: *mut i64) -> c_int {
    // SAFETY: the contract.
    unsafe {
        OpenLog::with(file, |log| {
            log.state.log_tail.flush(log)?;
            check((log.stock.file_size)(file, answer))
        })
    }
}
