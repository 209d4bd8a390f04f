//! How to open a device.

use std::io;

/// Whether transfers bypass the kernel's page cache (`O_DIRECT`).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DirectIo {
    /// Fail to open where the file system cannot do it.
    Require,
    /// Bypass the cache where the file system can, and go through it elsewhere.
    #[default]
    Prefer,
    /// Go through the cache.
    Off,
}

/// The choices for [`Engine::open`](crate::Engine::open).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    pub(crate) create: bool,
    pub(crate) read_only: bool,
    pub(crate) temporary: bool,
    pub(crate) direct: DirectIo,
    pub(crate) block_bytes: Option<usize>,
}

impl OpenOptions {
    /// Opens an existing file for reading and writing, with direct I/O if it can.
    pub fn new() -> Self {
        Self::default()
    }

    /// Creates the file if it is missing. An existing file keeps its contents.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Refuses changes, and shares the file with other readers.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Creates a new file with no name, in the directory of the path. Whatever has that path is left
    /// alone. The file is never synced, and is gone once it is closed or the process ends.
    pub fn temporary(self, temporary: bool) -> Self {
        Self { temporary, ..self }
    }

    /// Chooses whether to bypass the kernel's cache.
    pub fn direct(self, direct: DirectIo) -> Self {
        Self { direct, ..self }
    }

    /// Declares the caller's unit of transfer. Opening fails if direct I/O cannot move blocks of
    /// this size, unless it is [`DirectIo::Off`].
    pub fn block_bytes(self, block_bytes: usize) -> Self {
        Self {
            block_bytes: Some(block_bytes),
            ..self
        }
    }

    pub(crate) fn validate(&self) -> io::Result<()> {
        let problem = if self.create && self.read_only {
            "a file cannot be both created and opened read-only"
        } else if self.temporary && self.read_only {
            "a temporary file starts empty, so it cannot be read-only"
        } else if self.block_bytes == Some(0) {
            "the block size cannot be zero"
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, problem))
    }

    pub(crate) fn check_blocks_fit(&self, alignment_bytes: usize) -> io::Result<()> {
        match self.block_bytes {
            Some(block_bytes) if !block_bytes.is_multiple_of(alignment_bytes) => {
                Err(io::Error::new(
                    io::ErrorKind::InvalidInput,
                    format!(
                        "direct I/O here moves multiples of {alignment_bytes} bytes, so blocks of \
                     {block_bytes} bytes do not fit: use such a multiple, or turn direct I/O off"
                    ),
                ))
            }
            _ => Ok(()),
        }
    }
}
