//! SQLite's calls on a [`ShortJournal`]. The file is the stock VFS's, and gets its own methods back
//! at its first change, which comes when the recovery is over.
//!
//! Each relies on the contract in [`file_methods`](super::file_methods).

use std::ffi::{c_int, c_void};
use std::slice;

use super::abi::{File, FileMethods};
use super::host::Host;
use super::overlay::Overlay;
use super::stock_file::check;
use crate::error::Result;
use crate::short_journal::ShortJournal;

type OpenJournal = Overlay<ShortJournal>;

/// # Safety
/// The stock VFS has just opened `file`.
pub(super) unsafe fn take_over_if_short(file: *mut File, host: &'static Host) -> Result<()> {
    let replace = |stock: &FileMethods| FileMethods {
        close,
        read,
        write,
        truncate,
        file_size,
        ..*stock
    };
    // SAFETY: an open file has methods, the buffer is that long, and `close` removes the overlay.
    unsafe {
        let (stock, mut len) = (&*(*file).methods, 0);
        check((stock.file_size)(file, &mut len))?;
        let journal = ShortJournal::new(len as u64, |buffer| {
            let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len() as c_int);
            check((stock.read)(file, start, len, 0))
        })?;
        if let Some(journal) = journal {
            OpenJournal::install(file, host, journal, replace);
        }
        Ok(())
    }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    // SAFETY: the contract.
    unsafe { (OpenJournal::remove(file).stock.close)(file) }
}

unsafe extern "C" fn write(
    file: *mut File,
    start: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: the contract.
    unsafe { (OpenJournal::remove(file).stock.write)(file, start, len, offset) }
}

unsafe extern "C" fn truncate(file: *mut File, len: i64) -> c_int {
    // SAFETY: the contract.
    unsafe { (OpenJournal::remove(file).stock.truncate)(file, len) }
}

unsafe extern "C" fn read(file: *mut File, start: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the contract. No byte of the buffer is read before it is written.
    unsafe {
        let buffer = slice::from_raw_parts_mut(start.cast(), len as usize);
        OpenJournal::with(file, |journal| journal.state.read(offset as u64, buffer))
    }
}

unsafe extern "C" fn file_size(file: *mut File, answer: *mut i64) -> c_int {
    // SAFETY: the contract.
    unsafe {
        OpenJournal::with(file, |journal| {
            *answer = journal.state.len() as i64;
            Ok(())
        })
    }
}
