//! SQLite's calls on a [`ShortJournal`]. The file is the stock VFS's, and gets its own methods back
//! at its first change, which comes when the recovery is over.
//!
//! Each relies on the contract in [`file_methods`](super::file_methods).

use std::ffi::{c_int, c_void};
use std::slice;

use super::abi::{File, FileMethods, code};
use super::host::Host;
use super::stock_file::check;
use crate::error::Result;
use crate::short_journal::ShortJournal;

/// What the file's pointer to its methods points to.
#[repr(C)]
struct OpenJournal {
    methods: FileMethods,
    stock: &'static FileMethods,
    host: &'static Host,
    journal: ShortJournal,
}

/// # Safety
/// The stock VFS has just opened `file`.
pub(super) unsafe fn take_over_if_short(file: *mut File, host: &'static Host) -> Result<()> {
    // SAFETY: an open file has methods, the stock VFS's are statics, and the buffer is that long.
    unsafe {
        let (stock, mut len) = (&*(*file).methods, 0);
        check((stock.file_size)(file, &mut len))?;
        let journal = ShortJournal::new(len as u64, |buffer| {
            let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len() as c_int);
            check((stock.read)(file, start, len, 0))
        })?;
        if let Some(journal) = journal {
            let methods = FileMethods {
                version: 1,
                close,
                read,
                write,
                truncate,
                file_size,
                ..*stock
            };
            let open = OpenJournal {
                methods,
                stock,
                host,
                journal,
            };
            (*file).methods = Box::into_raw(Box::new(open)).cast();
        }
        Ok(())
    }
}

unsafe fn give_back(file: *mut File) -> &'static FileMethods {
    // SAFETY: `take_over_if_short` made the box, and nothing else leads to it.
    unsafe {
        let stock = Box::from_raw((*file).methods.cast::<OpenJournal>().cast_mut()).stock;
        (*file).methods = stock;
        stock
    }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    // SAFETY: the contract.
    unsafe { (give_back(file).close)(file) }
}

unsafe extern "C" fn write(
    file: *mut File,
    start: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: the contract.
    unsafe { (give_back(file).write)(file, start, len, offset) }
}

unsafe extern "C" fn truncate(file: *mut File, len: i64) -> c_int {
    // SAFETY: the contract.
    unsafe { (give_back(file).truncate)(file, len) }
}

unsafe extern "C" fn read(file: *mut File, start: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the contract, and `take_over_if_short` set the methods. No byte of the buffer is read
    // before it is written.
    unsafe {
        let open = &*(*file).methods.cast::<OpenJournal>();
        let buffer = slice::from_raw_parts_mut(start.cast(), len as usize);
        (open.host).answer(|| open.journal.read(offset as u64, buffer))
    }
}

unsafe extern "C" fn file_size(file: *mut File, answer: *mut i64) -> c_int {
    // SAFETY: the contract, and `take_over_if_short` set the methods.
    unsafe { *answer = (*(*file).methods.cast::<OpenJournal>()).journal.len() as i64 };
    code::OK
}
