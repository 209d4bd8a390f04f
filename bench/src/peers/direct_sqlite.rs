//! SQLite with only its own cache: the stock VFS, but with a database's reads and writes direct.

use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use rustix::fs::OFlags;

use crate::disk::PAGE_BYTES;

pub const NAME: &CStr = c"direct";

static PAGES_READ: AtomicU64 = AtomicU64::new(0);

/// SQLite's own buffers are not aligned for direct I/O.
#[repr(align(4096))]
struct Page([u8; PAGE_BYTES]);

/// An open database's methods, and behind them its state.
#[repr(C)]
struct Direct {
    methods: sqlite3_io_methods,
    stock_methods: *const sqlite3_io_methods,
    file: File,
    page: Page,
}

pub fn pages_read() -> u64 {
    PAGES_READ.load(Relaxed)
}

pub fn register() {
    static REGISTERED: Once = Once::new();
    // SAFETY: the stock VFS is a static, and the copy is never freed.
    REGISTERED.call_once(|| unsafe {
        let vfs = sqlite3_vfs {
            zName: NAME.as_ptr(),
            xOpen: Some(open),
            ..*stock()
        };
        ffi::sqlite3_vfs_register(Box::into_raw(Box::new(vfs)), 0);
    });
}

fn stock() -> *mut sqlite3_vfs {
    // SAFETY: the name is a C string.
    unsafe { ffi::sqlite3_vfs_find(c"unix".as_ptr()) }
}

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    granted_flags: *mut c_int,
) -> c_int {
    // SAFETY: the arguments are SQLite's, and a main database has a name.
    unsafe {
        let code = (*stock()).xOpen.unwrap()(stock(), name, file, flags, granted_flags);
        if code != ffi::SQLITE_OK || flags & ffi::SQLITE_OPEN_MAIN_DB == 0 {
            return code;
        }
        let mut options = File::options();
        options.read(true).write(true);
        options.custom_flags(OFlags::DIRECT.bits() as i32);
        let Ok(direct) = options.open(OsStr::from_bytes(CStr::from_ptr(name).to_bytes())) else {
            return ffi::SQLITE_CANTOPEN;
        };
        let stock_methods = (*file).pMethods;
        let direct = Direct {
            methods: sqlite3_io_methods {
                xClose: Some(close),
                xRead: Some(read),
                xWrite: Some(write),
                ..*stock_methods
            },
            stock_methods,
            file: direct,
            page: Page([0; PAGE_BYTES]),
        };
        (*file).pMethods = Box::into_raw(Box::new(direct)).cast();
        ffi::SQLITE_OK
    }
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: `open` made the box, and SQLite closes a file once.
    unsafe {
        let direct = Box::from_raw((*file).pMethods.cast::<Direct>().cast_mut());
        (*file).pMethods = direct.stock_methods;
        (*direct.stock_methods).xClose.unwrap()(file)
    }
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    to: *mut c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    let (start, len) = (offset as usize % PAGE_BYTES, len as usize);
    // SAFETY: `open` set the methods, and no two calls on a file overlap.
    let Direct { file, page, .. } = unsafe { &mut *(*file).pMethods.cast::<Direct>().cast_mut() };
    let Ok(bytes_read) = file.read_at(&mut page.0, offset as u64 - start as u64) else {
        return ffi::SQLITE_IOERR_READ;
    };
    PAGES_READ.fetch_add(1, Relaxed);
    page.0[bytes_read..].fill(0);
    // SAFETY: SQLite's buffer has that length.
    unsafe { ptr::copy_nonoverlapping(page.0[start..][..len].as_ptr(), to.cast(), len) };
    if bytes_read < start + len {
        return ffi::SQLITE_IOERR_SHORT_READ;
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    from: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: as for `read`.
    let Direct { file, page, .. } = unsafe { &mut *(*file).pMethods.cast::<Direct>().cast_mut() };
    // SAFETY: SQLite's buffer has that length.
    page.0
        .copy_from_slice(unsafe { slice::from_raw_parts(from.cast(), len as usize) });
    match file.write_all_at(&page.0, offset as u64) {
        Ok(()) => ffi::SQLITE_OK,
        Err(_) => ffi::SQLITE_IOERR_WRITE,
    }
}
