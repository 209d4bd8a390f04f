//! SQLite's calls on a database file, passed on to its [`Connection`].
//!
//! Each relies on SQLite's side of the contract: the file is one that `xOpen` filled in and is not
//! yet closed, no two calls on it overlap, and the other pointers are valid as `sqlite3.h` says.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::{ptr, slice};

use super::abi::{File, FileMethods, code, control};
use super::host::Host;
use super::vfs::NAME;
use crate::connection::Connection;
use crate::error::{Error, Result};
use crate::locks::Level;
use crate::pooled_file::SECTOR_BYTES;

#[repr(C)]
pub(super) struct Handle {
    file: File,
    host: &'static Host,
    connection: Connection<'static>,
}

// SQLite aligns a file no further.
const _: () = assert!(align_of::<Handle>() <= 8);

impl Handle {
    pub fn new(host: &'static Host, connection: Connection<'static>) -> Self {
        Self {
            file: File { methods: &METHODS },
            host,
            connection,
        }
    }
}

static METHODS: FileMethods = FileMethods {
    version: 2,
    close,
    read,
    write,
    truncate,
    sync,
    file_size,
    lock,
    unlock,
    check_reserved_lock,
    file_control,
    sector_size,
    device_characteristics,
    shm_map: Some(shm_map),
    shm_lock: Some(shm_lock),
    shm_barrier: Some(shm_barrier),
    shm_unmap: Some(shm_unmap),
};

#[inline]
unsafe fn with(file: *mut File, body: impl FnOnce(&mut Connection) -> Result<()>) -> c_int {
    // SAFETY: the contract above.
    let handle = unsafe { &mut *file.cast::<Handle>() };
    handle.host.answer(|| body(&mut handle.connection))
}

fn level(number: c_int) -> Level {
    match number {
        ..=0 => Level::None,
        1 => Level::Shared,
        2 => Level::Reserved,
        3 => Level::Pending,
        4.. => Level::Exclusive,
    }
}

unsafe extern "C" fn close(file: *mut File) -> c_int {
    // SAFETY: the contract above; SQLite does not use the file again.
    let handle = unsafe { file.cast::<Handle>().read() };
    handle.host.answer(|| handle.connection.close())
}

unsafe extern "C" fn read(file: *mut File, start: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: the contract above. No byte of the buffer is read before it is written.
    unsafe {
        let buffer = slice::from_raw_parts_mut(start.cast(), len as usize);
        with(file, |file| file.read(offset as u64, buffer))
    }
}

unsafe extern "C" fn write(
    file: *mut File,
    start: *const c_void,
    len: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: the contract above.
    unsafe {
        let bytes = slice::from_raw_parts(start.cast(), len as usize);
        with(file, |file| file.write(offset as u64, bytes))
    }
}

unsafe extern "C" fn truncate(file: *mut File, len: i64) -> c_int {
    // SAFETY: the contract above.
    unsafe { with(file, |file| file.truncate(len as u64)) }
}

unsafe extern "C" fn sync(file: *mut File, _flags: c_int) -> c_int {
    // SAFETY: the contract above.
    unsafe { with(file, |file| file.sync()) }
}

unsafe extern "C" fn file_size(file: *mut File, answer: *mut i64) -> c_int {
    // SAFETY: the contract above.
    unsafe { with(file, |file| file.len().map(|len| *answer = len as i64)) }
}

unsafe extern "C" fn lock(file: *mut File, wanted: c_int) -> c_int {
    // SAFETY: the contract above.
    unsafe { with(file, |file| file.lock(level(wanted))) }
}

unsafe extern "C" fn unlock(file: *mut File, wanted: c_int) -> c_int {
    let body = |file: &mut Connection| {
        file.unlock(level(wanted));
        Ok(())
    };
    // SAFETY: the contract above.
    unsafe { with(file, body) }
}

unsafe extern "C" fn check_reserved_lock(file: *mut File, answer: *mut c_int) -> c_int {
    // SAFETY: the contract above.
    unsafe {
        with(file, |file| {
            *answer = file.has_writer().into();
            Ok(())
        })
    }
}

unsafe extern "C" fn file_control(
    file: *mut File,
    operation: c_int,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the contract above, by which each operation has its type of argument.
    unsafe {
        let api = &(*file.cast::<Handle>()).host.api;
        with(file, |file| {
            match operation {
                control::SYNC => file.end_writes()?,
                control::SIZE_HINT => file.expect_len((*argument.cast::<i64>()).max(0) as u64)?,
                control::LOCKSTATE => *argument.cast() = file.level() as c_int,
                control::MMAP_SIZE => *argument.cast() = 0_i64,
                control::VFSNAME => *argument.cast() = api.string(&NAME.to_string_lossy()),
                control::PRAGMA => {
                    let [result, name, value] = &mut *argument.cast::<[*mut c_char; 3]>();
                    let name = CStr::from_ptr(*name).to_string_lossy();
                    match file.pragma(&name, !value.is_null()) {
                        None => return Err(Error::unlogged(code::NOTFOUND)),
                        Some(Ok(text)) => *result = api.string(&text),
                        Some(Err(error)) => {
                            *result = api.string(&error.cause.unwrap_or_default());
                            return Err(Error::unlogged(error.code));
                        }
                    }
                }
                control::HAS_MOVED
                | control::PERSIST_WAL
                | control::POWERSAFE_OVERWRITE
                | control::TEMPFILENAME => file.stock().control(operation, argument)?,
                _ => return Err(Error::unlogged(code::NOTFOUND)),
            }
            Ok(())
        })
    }
}

extern "C" fn sector_size(_file: *mut File) -> c_int {
    SECTOR_BYTES as c_int
}

unsafe extern "C" fn device_characteristics(file: *mut File) -> c_int {
    let mut answer = 0;
    let body = |file: &mut Connection| {
        answer = file.device_characteristics();
        Ok(())
    };
    // SAFETY: the contract above.
    unsafe { with(file, body) };
    answer
}

unsafe extern "C" fn shm_map(
    file: *mut File,
    number: c_int,
    bytes: c_int,
    create: c_int,
    answer: *mut *const c_void,
) -> c_int {
    // SAFETY: the contract above. The connection keeps the region until `shm_unmap`.
    unsafe {
        *answer = ptr::null();
        with(file, |file| {
            if let Some(region) =
                file.map_wal_index(number as usize, bytes as usize, create != 0)?
            {
                *answer = region.as_ptr().cast();
            }
            Ok(())
        })
    }
}

unsafe extern "C" fn shm_lock(file: *mut File, first: c_int, count: c_int, flags: c_int) -> c_int {
    let slots = first as usize..first.saturating_add(count) as usize;
    // SAFETY: the contract above.
    unsafe { with(file, |file| file.lock_wal_index(slots, flags)) }
}

extern "C" fn shm_barrier(_file: *mut File) {
    fence(SeqCst);
}

unsafe extern "C" fn shm_unmap(file: *mut File, delete: c_int) -> c_int {
    let body = |file: &mut Connection| {
        file.unmap_wal_index(delete != 0);
        Ok(())
    };
    // SAFETY: the contract above.
    unsafe { with(file, body) }
}
