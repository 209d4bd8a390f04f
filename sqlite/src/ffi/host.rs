//! The SQLite that the VFS is registered with, and the names that it passes.

use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use super::abi::{Api, Vfs, code};
use crate::error::{Error, Result};

/// A process can have several copies of SQLite, each with one of these.
#[derive(Clone, Copy)]
pub(crate) struct Host {
    pub(super) api: Api,
    pub(super) stock: *mut Vfs,
}

impl Host {
    pub fn log(&self, code: c_int, message: &str) {
        let message = c_string(message);
        // SAFETY: the format takes one C string.
        unsafe { (self.api.log)(code, c"chameleon: %s".as_ptr(), message.as_ptr()) }
    }

    /// Runs the body of a call from SQLite, logs its failure, and stops its panic.
    #[inline]
    pub(super) fn answer(&self, body: impl FnOnce() -> Result<()>) -> c_int {
        let error = match catch_unwind(AssertUnwindSafe(body)) {
            Ok(Ok(())) => return code::OK,
            Ok(Err(error)) => error,
            Err(panic) => {
                let formatted = panic.downcast_ref::<String>().map(String::as_str);
                let text = formatted.or(panic.downcast_ref::<&str>().copied());
                let text = text.unwrap_or("no message");
                Error::new(code::IOERR, format_args!("panicked: {text}"))
            }
        };
        if let Some(cause) = &error.cause {
            self.log(error.code, cause);
        }
        error.code
    }
}

impl Api {
    /// A copy for SQLite to free.
    pub(super) fn string(&self, text: &str) -> *mut c_char {
        // SAFETY: the format takes one C string.
        unsafe { (self.mprintf)(c"%s".as_ptr(), c_string(text).as_ptr()) }
    }
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// The name of a database, which SQLite follows in memory with the URI's parameters.
#[derive(Clone, Copy)]
pub(crate) struct FileName<'a> {
    host: &'a Host,
    pub(super) pointer: *const c_char,
}

impl<'a> FileName<'a> {
    /// # Safety
    /// `host` passed `pointer` to `xOpen`, for a file that is not closed during `'a`.
    pub(super) unsafe fn new(host: &'a Host, pointer: *const c_char) -> Self {
        Self { host, pointer }
    }

    pub fn host(self) -> &'a Host {
        self.host
    }

    pub fn path(self) -> &'a Path {
        // SAFETY: the name is a C string that lasts as long as the file.
        OsStr::from_bytes(unsafe { CStr::from_ptr(self.pointer) }.to_bytes()).as_ref()
    }

    pub fn parameter(self, key: &CStr) -> Option<String> {
        // SAFETY: the name came from `xOpen`, and a value is a C string inside it.
        unsafe {
            let value = (self.host.api.uri_parameter)(self.pointer, key.as_ptr());
            (!value.is_null()).then(|| CStr::from_ptr(value).to_string_lossy().into_owned())
        }
    }

    pub fn flag(self, key: &CStr) -> bool {
        // SAFETY: the name came from `xOpen`.
        unsafe { (self.host.api.uri_boolean)(self.pointer, key.as_ptr(), 0) != 0 }
    }
}

#[cfg(test)]
mod tests {
    use rusqlite as _;

    use super::*;

    #[test]
    fn a_panic_becomes_an_io_error() {
        let (api, stock) = (Api::linked(), std::ptr::null_mut());
        assert_eq!(Host { api, stock }.answer(|| panic!("oh")), code::IOERR);
    }
}
