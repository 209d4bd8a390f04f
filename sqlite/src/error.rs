//! A failure, as SQLite is to hear of it: a result code, and a cause for its log.

use std::ffi::c_int;
use std::path::Path;
use std::{fmt, io};

use bufpool::ErrorKind;

use crate::ffi::code;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub(crate) struct Error {
    pub code: c_int,
    /// `None` for an everyday answer, and for a failure that the stock VFS has logged.
    pub cause: Option<String>,
}

impl Error {
    /// Another connection in this process is in the way.
    pub const BUSY: Self = Self::unlogged(code::BUSY);

    pub const fn unlogged(code: c_int) -> Self {
        Self { code, cause: None }
    }

    pub fn new(code: c_int, cause: impl fmt::Display) -> Self {
        let cause = Some(cause.to_string());
        Self { code, cause }
    }

    pub fn in_file(code: c_int, path: &Path, cause: impl fmt::Display) -> Self {
        Self::new(code, format_args!("{}: {cause}", path.display()))
    }

    /// Whether another user of the file can end it, so that an open leaves it to the statements.
    pub fn may_pass(&self) -> bool {
        matches!(self.code, code::BUSY | code::READONLY_ROLLBACK)
    }

    /// `otherwise` is the code for the call that failed, and stands unless SQLite has a better one.
    pub fn from_pool(error: bufpool::Error, otherwise: c_int) -> Self {
        let code = match error.kind() {
            ErrorKind::Locked => code::BUSY,
            ErrorKind::ReadOnly => code::READONLY,
            // Whatever made the sync fail, freeing space will not help.
            ErrorKind::Poisoned => otherwise,
            _ if error.io_error().is_some_and(is_out_of_space) => code::FULL,
            _ => otherwise,
        };
        Self::new(code, error)
    }
}

/// Ends a read that gave `len` bytes. SQLite expects zeros past the end of a file, and to be told.
pub(crate) fn finish_read(buffer: &mut [u8], len: usize) -> Result<()> {
    if len < buffer.len() {
        buffer[len..].fill(0);
        return Err(Error::unlogged(code::IOERR_SHORT_READ));
    }
    Ok(())
}

pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}
