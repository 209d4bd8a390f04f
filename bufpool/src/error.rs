//! What can go wrong, and where.
#![forbid(unsafe_code)]

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

/// The result of a pool operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, with the file and page that it concerns.
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    path: Option<PathBuf>,
    page: Option<u64>,
    cause: Option<Arc<io::Error>>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or an argument cannot work. Nothing was changed.
    InvalidArgument,
    /// The page or byte range is past the end of the file.
    OutOfRange,
    /// Guards and pins hold every frame, so there is no room for the page. Drop one and try again,
    /// or have misses [wait](crate::PoolBuilder::wait_for_frame).
    #[non_exhaustive]
    AllFramesPinned {
        /// The frames in the pool.
        frames: usize,
        /// The guards that hold them, and one for each page that has only pins.
        guards: usize,
    },
    /// The system refused or failed an operation. Pages that could not be written stay dirty.
    Io,
    /// The file is open elsewhere, in this process or another.
    Locked,
    /// The file was opened read-only.
    ReadOnly,
    /// The file was closed through another handle.
    Closed,
    /// A sync failed, or a truncation did half way, so writes since the last good flush may be
    /// lost. Close the file, open it again and recover.
    Poisoned,
    /// Stored bytes are not what was written: a checksum does not match.
    Corrupt,
    /// The write-ahead hook failed, so pages were held back. They stay dirty.
    WriteAhead,
    /// The page has a [hold](crate::HeldPage) already, and can have only one.
    Held,
}

impl Error {
    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file concerned. A miss that could not write a victim out names the victim's file.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The page concerned.
    pub fn page(&self) -> Option<u64> {
        self.0.page
    }

    /// The error from the system, or from the write-ahead hook.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.cause.as_deref()
    }

    #[cold]
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self(Arc::new(Details {
            kind,
            message,
            path: None,
            page: None,
            cause: None,
        }))
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidArgument, message)
    }

    pub(crate) fn io(message: impl Into<String>, cause: io::Error) -> Self {
        Self::new(ErrorKind::Io, message).caused_by(cause)
    }

    pub(crate) fn out_of_memory() -> Self {
        Self::io(
            "cannot allocate the pool's tables",
            io::ErrorKind::OutOfMemory.into(),
        )
    }

    pub(crate) fn caused_by(mut self, cause: io::Error) -> Self {
        Arc::make_mut(&mut self.0).cause = Some(Arc::new(cause));
        self
    }

    pub(crate) fn in_file(mut self, path: &Path) -> Self {
        Arc::make_mut(&mut self.0).path = Some(path.to_owned());
        self
    }

    /// Names the file, unless the error is about another.
    pub(crate) fn or_in_file(self, path: &Path) -> Self {
        match self.path() {
            Some(_) => self,
            None => self.in_file(path),
        }
    }

    pub(crate) fn on_page(mut self, page: u64) -> Self {
        Arc::make_mut(&mut self.0).page = Some(page);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.path(), self.page()) {
            (Some(path), Some(page)) => write!(f, "{}, page {page}: ", path.display())?,
            (Some(path), None) => write!(f, "{}: ", path.display())?,
            (None, _) => {}
        }
        f.write_str(&self.0.message)?;
        self.io_error()
            .map_or(Ok(()), |cause| write!(f, ": {cause}"))
    }
}

// `main` and `unwrap` print this form, so it reads as a sentence too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

// The cause is part of the message, so it is not also a `source`, which reporters would repeat.
impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::InvalidArgument => io::ErrorKind::InvalidInput,
            ErrorKind::OutOfRange => io::ErrorKind::UnexpectedEof,
            ErrorKind::ReadOnly => io::ErrorKind::PermissionDenied,
            ErrorKind::Corrupt => io::ErrorKind::InvalidData,
            _ => error
                .io_error()
                .map_or(io::ErrorKind::Other, io::Error::kind),
        };
        Self::new(kind, error)
    }
}
