//! An open file or block device: the rules that hold whatever stores the bytes.

mod cache;
mod directory;
mod file;
mod holder;
mod journal;
mod lock;
mod open;
mod options;
mod probe;

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use parking_lot::{Mutex, RwLock};

pub(crate) use file::OsFile;
pub use options::{DirectIo, OpenOptions};

use crate::transfer::Attempt;

/// What stores a device's bytes. Ranges have been checked, and every call blocks.
pub(crate) trait Medium: Any + Send + Sync {
    /// One attempt, which may come back short.
    fn transfer(&self, attempt: &Attempt<'_>) -> io::Result<usize>;
    fn size_bytes(&self) -> io::Result<u64>;
    fn set_size_bytes(&self, bytes: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn zero_range(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()>;
    fn write_unaligned(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()>;
    /// No further transfer will start. The lock ends when the medium is dropped.
    fn depart(&self) {}
}

/// What opening found out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Properties {
    /// `None` where transfers go through the kernel's cache.
    pub(crate) direct_alignment_bytes: Option<usize>,
    pub(crate) is_block_device: bool,
    pub(crate) read_only: bool,
    pub(crate) temporary: bool,
    pub(crate) identity: u64,
}

/// An open, locked file or block device. Clones share it, and its methods block.
///
/// # Changes that must be alone
///
/// On a direct device, no write to it may be in flight, from submission to completion, during
/// [`set_size_bytes`](Self::set_size_bytes), [`zero_range`](Self::zero_range) or
/// [`write_unaligned`](Self::write_unaligned). The kernel changes a part of a block by reading the
/// block and writing it back, which would undo that write. Reads and syncs may be in flight,
/// but such a sync may store neither the writes that the call removes nor their removal.
///
/// Each of these calls leaves nothing dirty or stale in the kernel's cache. If writing the block back
/// fails, the call fails and so does the next sync.
#[derive(Clone)]
pub struct Device(Arc<Shared>);

struct Shared {
    /// `None` once closed.
    medium: RwLock<Option<Arc<dyn Medium>>>,
    properties: Properties,
    /// The kernel reports a lost write to only one of two concurrent syncs, so they take turns.
    sync_turn: Mutex<()>,
    /// Why the first failed sync failed.
    poison: OnceLock<String>,
}

impl Device {
    pub(crate) fn new(medium: impl Medium, properties: Properties) -> Self {
        Self(Arc::new(Shared {
            medium: RwLock::new(Some(Arc::new(medium))),
            properties,
            sync_turn: Mutex::new(()),
            poison: OnceLock::new(),
        }))
    }

    pub(crate) fn medium(&self) -> io::Result<Arc<dyn Medium>> {
        self.0
            .medium
            .read()
            .clone()
            .ok_or_else(|| io::Error::other("the device is closed"))
    }

    pub(crate) fn writable_medium(&self) -> io::Result<Arc<dyn Medium>> {
        if self.0.properties.read_only {
            return Err(io::Error::new(
                io::ErrorKind::PermissionDenied,
                "the device was opened read-only",
            ));
        }
        self.medium()
    }

    /// The length of the file, or the capacity of the block device.
    pub fn size_bytes(&self) -> io::Result<u64> {
        self.medium()?.size_bytes()
    }

    /// Truncates the file, or grows it with zeros. A block device refuses any size but its own.
    ///
    /// It [must be alone](Self#changes-that-must-be-alone).
    pub fn set_size_bytes(&self, bytes: u64) -> io::Result<()> {
        check_range(0, bytes)?;
        let medium = self.writable_medium()?;
        if !self.is_block_device() {
            return medium.set_size_bytes(bytes);
        }
        match medium.size_bytes()? {
            capacity if capacity == bytes => Ok(()),
            capacity => Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("a block device of {capacity} bytes cannot be resized to {bytes}"),
            )),
        }
    }

    /// Makes completed writes, the length and the file's directory entry durable. It does nothing to
    /// a read-only or temporary file.
    ///
    /// A failure poisons the device: the kernel may have dropped the data, so every later sync fails
    /// too, until the file is opened again.
    pub fn sync(&self) -> io::Result<()> {
        let medium = self.medium()?;
        let _turn = self.0.sync_turn.lock();
        if let Some(cause) = self.0.poison.get() {
            return Err(io::Error::other(format!(
                "an earlier sync failed and may have lost writes, so the file must be reopened: {cause}"
            )));
        }
        if self.0.properties.read_only || self.0.properties.temporary {
            return Ok(());
        }
        medium.sync().inspect_err(|error| {
            self.0.poison.get_or_init(|| error.to_string());
        })
    }

    /// Whether a [`sync`](Self::sync) has failed.
    pub fn is_poisoned(&self) -> bool {
        self.0.poison.get().is_some()
    }

    /// Makes a range read as zeros, freeing its space if it can. The size does not change, and any
    /// part of the range past the end is ignored.
    ///
    /// It [must be alone](Self#changes-that-must-be-alone).
    pub fn zero_range(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
        let medium = self.writable_medium()?;
        match len_bytes.min(medium.size_bytes()?.saturating_sub(offset_bytes)) {
            0 => Ok(()),
            len_bytes => medium.zero_range(offset_bytes, len_bytes),
        }
    }

    /// Writes bytes of any offset, length and address, such as a file's last partial block.
    ///
    /// It [must be alone](Self#changes-that-must-be-alone).
    pub fn write_unaligned(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        check_range(offset_bytes, bytes.len() as u64)?;
        let medium = self.writable_medium()?;
        if bytes.is_empty() {
            Ok(())
        } else {
            medium.write_unaligned(offset_bytes, bytes)
        }
    }

    /// Whether transfers bypass the kernel's cache.
    pub fn is_direct(&self) -> bool {
        self.0.properties.direct_alignment_bytes.is_some()
    }

    /// Whether this is a block device rather than a regular file.
    pub fn is_block_device(&self) -> bool {
        self.0.properties.is_block_device
    }

    /// What a request's offset, addresses and lengths must be multiples of: 1 unless direct.
    pub fn alignment_bytes(&self) -> usize {
        self.0.properties.direct_alignment_bytes.unwrap_or(1)
    }

    /// A number that stays the same across opens, renames and reboots, and differs for another file.
    ///
    /// It comes from a file's inode number and birth time, or from a block device's serial name,
    /// partition start and size. Two block devices of one size with no serial name share it.
    pub fn identity(&self) -> u64 {
        self.0.properties.identity
    }

    /// Fails later calls and requests, whatever clones live. The lock and the descriptor go now, or
    /// with the last transfer that has started, which [`Engine::open`](crate::Engine::open) waits for.
    pub fn close(&self) {
        let medium = self.0.medium.write().take();
        if let Some(medium) = medium {
            medium.depart();
        }
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Device").field(&self.0.properties).finish()
    }
}

/// The kernel's offsets are signed, and io_uring reads -1 as "the current position".
pub(crate) fn check_range(offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
    if offset_bytes.saturating_add(len_bytes) <= i64::MAX as u64 {
        return Ok(());
    }
    Err(io::Error::new(
        io::ErrorKind::InvalidInput,
        format!("{len_bytes} bytes at offset {offset_bytes} end past the largest possible file"),
    ))
}

pub(crate) fn locked_error() -> io::Error {
    io::Error::new(
        io::ErrorKind::ResourceBusy,
        "the file is locked: it is already open, in this process or another",
    )
}
