//! The part of `sqlite3.h` and `sqlite3ext.h` that a VFS needs. SQLite only ever adds to these.
//!
//! `libsqlite3-sys` has them too, but it either links a SQLite or is set up for extensions, for the
//! whole build, and a program can have only one version of it.

use std::ffi::{c_char, c_int, c_void};

pub(crate) mod code {
    use std::ffi::c_int;

    pub const OK: c_int = 0;
    pub const ERROR: c_int = 1;
    pub const BUSY: c_int = 5;
    pub const READONLY: c_int = 8;
    pub const IOERR: c_int = 10;
    pub const NOTFOUND: c_int = 12;
    pub const FULL: c_int = 13;
    pub const CANTOPEN: c_int = 14;
    pub const NOTICE: c_int = 27;
    pub const WARNING: c_int = 28;
    pub const OK_LOAD_PERMANENTLY: c_int = OK | 1 << 8;
    pub const READONLY_ROLLBACK: c_int = READONLY | 3 << 8;
    pub const IOERR_READ: c_int = IOERR | 1 << 8;
    pub const IOERR_SHORT_READ: c_int = IOERR | 2 << 8;
    pub const IOERR_WRITE: c_int = IOERR | 3 << 8;
    pub const IOERR_FSYNC: c_int = IOERR | 4 << 8;
    pub const IOERR_TRUNCATE: c_int = IOERR | 6 << 8;
    pub const IOERR_LOCK: c_int = IOERR | 15 << 8;
    pub const IOERR_CLOSE: c_int = IOERR | 16 << 8;
    pub const IOERR_SHMLOCK: c_int = IOERR | 20 << 8;
}

pub(crate) mod flag {
    use std::ffi::c_int;

    pub const OPEN_READONLY: c_int = 0x1;
    pub const OPEN_READWRITE: c_int = 0x2;
    pub const OPEN_CREATE: c_int = 0x4;
    pub const OPEN_ACCESS: c_int = OPEN_READONLY | OPEN_READWRITE | OPEN_CREATE;
    pub const OPEN_DELETEONCLOSE: c_int = 0x8;
    pub const OPEN_MAIN_DB: c_int = 0x100;
    pub const OPEN_MAIN_JOURNAL: c_int = 0x800;
    pub const OPEN_WAL: c_int = 0x80000;
    pub const IOCAP_POWERSAFE_OVERWRITE: c_int = 0x1000;
    pub const IOCAP_SUBPAGE_READ: c_int = 0x8000;
    pub const SHM_UNLOCK: c_int = 1;
    pub const SHM_EXCLUSIVE: c_int = 8;
}

pub(super) mod control {
    use std::ffi::c_int;

    pub const LOCKSTATE: c_int = 1;
    pub const SIZE_HINT: c_int = 5;
    pub const PERSIST_WAL: c_int = 10;
    pub const VFSNAME: c_int = 12;
    pub const POWERSAFE_OVERWRITE: c_int = 13;
    pub const PRAGMA: c_int = 14;
    pub const TEMPFILENAME: c_int = 16;
    pub const MMAP_SIZE: c_int = 18;
    pub const HAS_MOVED: c_int = 20;
    pub const SYNC: c_int = 21;
}

/// `sqlite3_file`, with which each VFS's own struct starts.
#[repr(C)]
pub(super) struct File {
    pub methods: *const FileMethods,
}

/// `sqlite3_io_methods`, version 2. Version 3 adds memory mapping.
#[repr(C)]
pub(super) struct FileMethods {
    pub version: c_int,
    pub close: unsafe extern "C" fn(*mut File) -> c_int,
    pub read: unsafe extern "C" fn(*mut File, *mut c_void, c_int, i64) -> c_int,
    pub write: unsafe extern "C" fn(*mut File, *const c_void, c_int, i64) -> c_int,
    pub truncate: unsafe extern "C" fn(*mut File, i64) -> c_int,
    pub sync: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub file_size: unsafe extern "C" fn(*mut File, *mut i64) -> c_int,
    pub lock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub unlock: unsafe extern "C" fn(*mut File, c_int) -> c_int,
    pub check_reserved_lock: unsafe extern "C" fn(*mut File, *mut c_int) -> c_int,
    pub file_control: unsafe extern "C" fn(*mut File, c_int, *mut c_void) -> c_int,
    pub sector_size: unsafe extern "C" fn(*mut File) -> c_int,
    pub device_characteristics: unsafe extern "C" fn(*mut File) -> c_int,
    pub shm_map: Option<ShmMap>,
    pub shm_lock: Option<unsafe extern "C" fn(*mut File, c_int, c_int, c_int) -> c_int>,
    pub shm_barrier: Option<unsafe extern "C" fn(*mut File)>,
    pub shm_unmap: Option<unsafe extern "C" fn(*mut File, c_int) -> c_int>,
}

type ShmMap = unsafe extern "C" fn(*mut File, c_int, c_int, c_int, *mut *const c_void) -> c_int;

/// `sqlite3_vfs`, version 3.
#[repr(C)]
#[derive(Clone, Copy)]
pub(super) struct Vfs {
    pub version: c_int,
    pub file_bytes: c_int,
    pub longest_path: c_int,
    pub next: *mut Vfs,
    pub name: *const c_char,
    pub app_data: *mut c_void,
    pub open: unsafe extern "C" fn(*mut Vfs, *const c_char, *mut File, c_int, *mut c_int) -> c_int,
    /// From `xDelete` to `xNextSystemCall`.
    pub other_methods: [*const c_void; 15],
}

/// The functions of one copy of SQLite.
#[derive(Clone, Copy)]
pub(crate) struct Api {
    pub(super) mprintf: unsafe extern "C" fn(*const c_char, ...) -> *mut c_char,
    pub(super) vfs_find: unsafe extern "C" fn(*const c_char) -> *mut Vfs,
    pub(super) vfs_register: unsafe extern "C" fn(*mut Vfs, c_int) -> c_int,
    pub(super) log: unsafe extern "C" fn(c_int, *const c_char, ...),
    pub(super) uri_boolean: unsafe extern "C" fn(*const c_char, *const c_char, c_int) -> c_int,
    pub(super) uri_parameter: unsafe extern "C" fn(*const c_char, *const c_char) -> *const c_char,
}

unsafe extern "C" {
    fn sqlite3_mprintf(format: *const c_char, ...) -> *mut c_char;
    fn sqlite3_vfs_find(name: *const c_char) -> *mut Vfs;
    fn sqlite3_vfs_register(vfs: *mut Vfs, as_default: c_int) -> c_int;
    fn sqlite3_log(code: c_int, format: *const c_char, ...);
    fn sqlite3_uri_boolean(name: *const c_char, key: *const c_char, default: c_int) -> c_int;
    fn sqlite3_uri_parameter(name: *const c_char, key: *const c_char) -> *const c_char;
}

impl Api {
    /// The SQLite that the program links.
    #[inline]
    pub fn linked() -> Self {
        Self {
            mprintf: sqlite3_mprintf,
            vfs_find: sqlite3_vfs_find,
            vfs_register: sqlite3_vfs_register,
            log: sqlite3_log,
            uri_boolean: sqlite3_uri_boolean,
            uri_parameter: sqlite3_uri_parameter,
        }
    }

    /// The SQLite that is loading the extension.
    ///
    /// # Safety
    /// `routines` is the `sqlite3_api_routines` of SQLite 3.7.16 or later.
    pub(super) unsafe fn loading(routines: *const *const c_void) -> Self {
        // SAFETY: the struct is a row of function pointers, and these are their places in it.
        unsafe {
            Self {
                mprintf: *routines.add(69).cast(),
                vfs_find: *routines.add(141).cast(),
                vfs_register: *routines.add(142).cast(),
                log: *routines.add(167).cast(),
                uri_boolean: *routines.add(187).cast(),
                uri_parameter: *routines.add(189).cast(),
            }
        }
    }

    /// `sqlite3_libversion_number`.
    ///
    /// # Safety
    /// `routines` is a `sqlite3_api_routines`.
    pub(super) unsafe fn version_of(routines: *const *const c_void) -> c_int {
        // SAFETY: every version has it in this place.
        unsafe { (*routines.add(67).cast::<unsafe extern "C" fn() -> c_int>())() }
    }
}
