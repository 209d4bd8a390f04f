//! A file of the stock VFS with a few methods replaced, and the state that those need.

use std::ffi::c_int;

use super::abi::{File, FileMethods};
use super::host::Host;
use crate::error::Result;

/// What the file's pointer to its methods points to.
#[repr(C)]
pub(super) struct Overlay<T> {
    methods: FileMethods,
    pub stock: &'static FileMethods,
    pub file: *mut File,
    pub host: &'static Host,
    pub state: T,
}

impl<T> Overlay<T> {
    /// `replace` is given the stock VFS's methods.
    ///
    /// # Safety
    /// The stock VFS has just opened `file`, and the new `close` calls [`remove`](Self::remove).
    pub unsafe fn install(
        file: *mut File,
        host: &'static Host,
        state: T,
        replace: impl FnOnce(&FileMethods) -> FileMethods,
    ) {
        // SAFETY: an open file has methods, and the stock VFS's are statics.
        unsafe {
            let stock = &*(*file).methods;
            let methods = FileMethods {
                version: 1,
                ..replace(stock)
            };
            let overlay = Self {
                methods,
                stock,
                file,
                host,
                state,
            };
            (*file).methods = Box::into_raw(Box::new(overlay)).cast();
        }
    }

    /// Answers a call from SQLite.
    ///
    /// # Safety
    /// `file` has an overlay of this type.
    pub unsafe fn with(file: *mut File, body: impl FnOnce(&Self) -> Result<()>) -> c_int {
        // SAFETY: `install` set the methods.
        let overlay = unsafe { &*(*file).methods.cast::<Self>() };
        overlay.host.answer(|| body(overlay))
    }

    /// Gives the file its own methods back.
    ///
    /// # Safety
    /// `file` has an overlay of this type.
    pub unsafe fn remove(file: *mut File) -> Self {
        // SAFETY: `install` made the box, and nothing else leads to it.
        unsafe {
            let overlay = *Box::from_raw((*file).methods.cast::<Self>().cast_mut());
            (*file).methods = overlay.stock;
            overlay
        }
    }
}
