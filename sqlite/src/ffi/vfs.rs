//! Registering the VFS, and its one method of its own.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use parking_lot::Mutex;

use super::abi::{Api, File, Vfs, code, flag};
use super::file_methods::Handle;
use super::host::{FileName, Host};
use super::{journal_methods, log_methods};
use crate::connection::Connection;
use crate::registry;

pub(super) const NAME: &CStr = c"chameleon";
/// The first to keep an extension loaded on request. It also sends `SQLITE_FCNTL_SYNC`.
const OLDEST_SQLITE: c_int = 3_014_000;

#[repr(C)]
struct Registered {
    vfs: Vfs,
    host: Host,
}

/// The extension's entry point, which SQLite finds from the library's file name.
#[unsafe(no_mangle)]
unsafe extern "C" fn sqlite3_chameleonsqlite_init(
    _connection: *mut c_void,
    message: *mut *mut c_char,
    routines: *const *const c_void,
) -> c_int {
    // SAFETY: SQLite passes its table of routines, and a place for a string that it will free.
    unsafe {
        if routines.is_null() || Api::version_of(routines) < OLDEST_SQLITE {
            return code::ERROR;
        }
        let api = Api::loading(routines);
        match register(api) {
            // Otherwise the library is unloaded with the connection, as by the shell's `.open`.
            Ok(()) => code::OK_LOAD_PERMANENTLY,
            Err(problem) => {
                *message = api.string(problem);
                code::ERROR
            }
        }
    }
}

pub(crate) fn register(api: Api) -> Result<(), &'static str> {
    static REGISTERING: Mutex<()> = Mutex::new(());
    let _registering = REGISTERING.lock();
    // SAFETY: the names are C strings. The stock VFS is a static of version 3, whose methods other
    // than `xOpen` keep no state in it, and ours is never freed.
    unsafe {
        if !(api.vfs_find)(NAME.as_ptr()).is_null() {
            return Ok(());
        }
        let stock = (api.vfs_find)(c"unix".as_ptr());
        if stock.is_null() || (*stock).version < 3 {
            return Err("SQLite cannot be initialised, or has no unix VFS");
        }
        let vfs = Vfs {
            version: 3,
            file_bytes: (*stock).file_bytes.max(size_of::<Handle>() as c_int),
            next: ptr::null_mut(),
            name: NAME.as_ptr(),
            open,
            ..*stock
        };
        let host = Host { api, stock };
        match (api.vfs_register)(Box::into_raw(Box::new(Registered { vfs, host })).cast(), 0) {
            code::OK => Ok(()),
            _ => Err("SQLite refused to register the VFS"),
        }
    }
}

unsafe extern "C" fn open(
    vfs: *mut Vfs,
    name: *const c_char,
    file: *mut File,
    flags: c_int,
    granted_flags: *mut c_int,
) -> c_int {
    // SAFETY: `vfs` is the start of a `Registered`. `file` has room for either kind of file, the
    // name lasts until it is closed, and `granted_flags` is null or can be written.
    unsafe {
        let host = &(*vfs.cast::<Registered>()).host;
        (*file).methods = ptr::null();
        let kind = flags & (flag::OPEN_MAIN_DB | flag::OPEN_DELETEONCLOSE);
        let mut connection = None;
        if kind == flag::OPEN_MAIN_DB && !name.is_null() {
            let name = FileName::new(host, name);
            match host.answer(|| Connection::open(name, flags).map(|new| connection = new)) {
                code::OK => {}
                failure => return failure,
            }
        }
        let Some(connection) = connection else {
            return open_in_stock(host, name, file, flags, granted_flags);
        };
        if let Some(granted) = granted_flags.as_mut() {
            *granted = match connection.is_read_only() {
                true => (flags & !flag::OPEN_ACCESS) | flag::OPEN_READONLY,
                false => flags,
            };
        }
        file.cast::<Handle>().write(Handle::new(host, connection));
        code::OK
    }
}

/// For journals, logs and temporary files.
unsafe fn open_in_stock(
    host: &'static Host,
    name: *const c_char,
    file: *mut File,
    flags: c_int,
    granted_flags: *mut c_int,
) -> c_int {
    /// SQLite opens a journal so only to recover from it.
    const TO_RECOVER: c_int = flag::OPEN_MAIN_JOURNAL | flag::OPEN_READWRITE;
    // SAFETY: the arguments are those of `open`.
    unsafe {
        let opened = ((*host.stock).open)(host.stock, name, file, flags, granted_flags);
        if opened != code::OK {
            return opened;
        }
        host.answer(|| {
            if flags & (flag::OPEN_MAIN_JOURNAL | flag::OPEN_ACCESS) == TO_RECOVER {
                journal_methods::take_over_if_short(file, host).inspect_err(|_| {
                    // SQLite would play back a journal that is open, whatever `xOpen` returned.
                    ((*(*file).methods).close)(file);
                    (*file).methods = ptr::null();
                })?;
            } else if flags & flag::OPEN_WAL != 0
                && let Some(database) = registry::join_by_log(FileName::new(host, name).path())
            {
                log_methods::take_over(file, host, database);
            }
            Ok(())
        })
    }
}
