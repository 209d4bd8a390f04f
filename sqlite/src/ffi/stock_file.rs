//! A file that is open in the stock VFS.

use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::ptr;

use super::abi::{File, FileMethods, code, flag};
use super::host::FileName;
use crate::error::{Error, Result};
use crate::locks::Level;

pub(crate) struct StockFile<'a> {
    /// A box that the stock VFS writes to, and that it may keep pointers into.
    memory: *mut [u64],
    granted_flags: c_int,
    /// The stock VFS keeps the name.
    name: PhantomData<FileName<'a>>,
}

pub(super) fn check(code: c_int) -> Result<()> {
    match code {
        code::OK => Ok(()),
        code => Err(Error::unlogged(code)),
    }
}

impl<'a> StockFile<'a> {
    /// Opens it read-only if it cannot be written.
    pub fn open(name: FileName<'a>, flags: c_int) -> Result<Self> {
        let vfs = name.host().stock;
        // SAFETY: the stock VFS is a static of SQLite's.
        let (open, bytes) = unsafe { ((*vfs).open, (*vfs).file_bytes as usize) };
        let mut file = Self {
            memory: Box::into_raw(vec![0; bytes.div_ceil(size_of::<u64>())].into()),
            granted_flags: 0,
            name: PhantomData,
        };
        // SAFETY: the memory has the size that the VFS asks for, and the name outlives it.
        check(unsafe {
            open(
                vfs,
                name.pointer,
                file.raw(),
                flags,
                &mut file.granted_flags,
            )
        })?;
        Ok(file)
    }

    fn raw(&self) -> *mut File {
        self.memory.cast()
    }

    fn methods(&self) -> &FileMethods {
        // SAFETY: an open that succeeds sets them.
        unsafe { &*(*self.raw()).methods }
    }

    pub fn is_read_only(&self) -> bool {
        self.granted_flags & flag::OPEN_READWRITE == 0
    }

    pub fn read(&self, offset: i64, buffer: &mut [u8]) -> Result<()> {
        let (start, len) = (buffer.as_mut_ptr().cast(), buffer.len() as c_int);
        // SAFETY: the file is open, and the buffer is that long.
        check(unsafe { (self.methods().read)(self.raw(), start, len, offset) })
    }

    pub fn lock(&self, level: Level) -> Result<()> {
        // SAFETY: the file is open.
        check(unsafe { (self.methods().lock)(self.raw(), level as c_int) })
    }

    /// A lock that will not go is released at close.
    pub fn unlock(&self) {
        // SAFETY: the file is open.
        unsafe { (self.methods().unlock)(self.raw(), Level::None as c_int) };
    }

    pub fn has_writer(&self) -> Result<bool> {
        let mut answer = 0;
        // SAFETY: the file is open.
        check(unsafe { (self.methods().check_reserved_lock)(self.raw(), &mut answer) })?;
        Ok(answer != 0)
    }

    pub fn device_characteristics(&self) -> c_int {
        // SAFETY: the file is open.
        unsafe { (self.methods().device_characteristics)(self.raw()) }
    }

    /// # Safety
    /// `argument` is what `operation` takes.
    pub(super) unsafe fn control(&self, operation: c_int, argument: *mut c_void) -> Result<()> {
        // SAFETY: the file is open, and the caller vouches for the rest.
        check(unsafe { (self.methods().file_control)(self.raw(), operation, argument) })
    }
}

impl Drop for StockFile<'_> {
    fn drop(&mut self) {
        // SAFETY: a file with methods must be closed, even if its open failed. After that nothing
        // refers to the memory, which came from a box.
        unsafe {
            if let Some(methods) = ptr::read(self.raw()).methods.as_ref() {
                (methods.close)(self.raw());
            }
            drop(Box::from_raw(self.memory));
        }
    }
}
