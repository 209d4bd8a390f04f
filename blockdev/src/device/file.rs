//! A real file or block device.

use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::probe::{self, DirectAlignment};
use super::{Device, DirectIo, Medium, OpenOptions, Properties, locked_error};
use crate::engine::FileSlot;
use crate::request::Attempt;
use crate::sys;

/// Zeros written per call where the kernel cannot zero a range: enough to hide the call's cost.
const ZEROS_PER_WRITE: u64 = 1 << 20;

pub(crate) struct OsFile {
    /// Declared first, so that the rings let go of the file before its descriptors close.
    slot: Option<FileSlot>,
    /// Has `O_DIRECT` if the file is direct. Either way it holds no lock, because the ring of a
    /// killed process keeps it open for a while, which would lock the restarted one out.
    transfers: File,
    /// Holds the locks, and serves unaligned writes: switching `O_DIRECT` off for one would send
    /// concurrent reads through the cache as well.
    buffered: File,
    /// The directory whose entry for this file may not be durable yet.
    unsynced_directory: Mutex<Option<PathBuf>>,
    properties: Properties,
}

impl OsFile {
    pub(crate) fn open(path: &Path, options: &OpenOptions) -> io::Result<Self> {
        let buffered = open_locked(path, options)?;
        let metadata = buffered.metadata()?;
        let is_block_device = metadata.file_type().is_block_device();
        let (direct, direct_alignment_bytes) =
            open_direct(path, options, &buffered, &metadata)?.unzip();
        let transfers = direct.map_or_else(|| access(options).open(path), Ok)?;
        check_same_file(&transfers, &metadata)?;
        let directory = if is_block_device {
            None
        } else {
            fs::canonicalize(path)?.parent().map(Path::to_owned)
        };
        let identity = probe::identity(&metadata, size_bytes(&buffered)?);
        Ok(Self {
            slot: None,
            transfers,
            buffered,
            unsynced_directory: Mutex::new(directory),
            properties: Properties {
                direct_alignment_bytes,
                is_block_device,
                read_only: options.read_only,
                identity,
            },
        })
    }

    pub(crate) fn into_device(mut self, slot: Option<FileSlot>) -> Device {
        self.slot = slot;
        let properties = self.properties;
        Device::new(self, properties)
    }

    pub(crate) fn slot(&self) -> Option<&FileSlot> {
        self.slot.as_ref()
    }

    pub(crate) fn transfer_fd(&self) -> RawFd {
        self.transfers.as_raw_fd()
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        // A directory that has moved or cannot be read is still covered by its file system's sync.
        let Ok(directory) = File::open(directory) else {
            return sys::sync_file_system(&self.buffered);
        };
        match directory.sync_all() {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                sys::sync_file_system(&self.buffered)
            }
            outcome => outcome,
        }
    }

    fn write_zeros(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
        let zeros = vec![0; len_bytes.min(ZEROS_PER_WRITE) as usize];
        let end = offset_bytes + len_bytes;
        (offset_bytes..end).step_by(zeros.len()).try_for_each(|at| {
            self.write_unaligned(at, &zeros[..(end - at).min(ZEROS_PER_WRITE) as usize])
        })
    }
}

impl Medium for OsFile {
    fn transfer(&self, attempt: &Attempt<'_>) -> io::Result<usize> {
        sys::transfer(&self.transfers, attempt)
    }

    fn size_bytes(&self) -> io::Result<u64> {
        size_bytes(&self.buffered)
    }

    fn set_size_bytes(&self, bytes: u64) -> io::Result<()> {
        self.buffered.set_len(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        // Each descriptor hears of a write-back error once. This one has not been told by an
        // unaligned write.
        self.transfers.sync_data()?;
        let directory = self.unsynced_directory.lock().take();
        directory.map_or(Ok(()), |directory| self.sync_directory(&directory))
    }

    fn zero_range(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
        // On a block device, ZERO_RANGE is BLKZEROOUT.
        let how = if self.properties.is_block_device {
            libc::FALLOC_FL_ZERO_RANGE
        } else {
            libc::FALLOC_FL_PUNCH_HOLE
        };
        match sys::fallocate(
            &self.buffered,
            how | libc::FALLOC_FL_KEEP_SIZE,
            offset_bytes,
            len_bytes,
        ) {
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EOPNOTSUPP | libc::ENOSYS | libc::EINVAL)
                ) =>
            {
                self.write_zeros(offset_bytes, len_bytes)
            }
            outcome => outcome,
        }
    }

    fn write_unaligned(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        let written = self.buffered.write_all_at(bytes, offset_bytes);
        if self.properties.direct_alignment_bytes.is_none() {
            return written;
        }
        written.and(sys::write_out_and_evict(&self.buffered))
    }

    fn unlock(&self) {
        // Closing the descriptor releases the lock if this fails.
        let _ = self.buffered.unlock();
        let _ = sys::lock_every_byte(&self.buffered, libc::F_UNLCK);
    }
}

impl Drop for OsFile {
    fn drop(&mut self) {
        // A ring or a forked child can keep the open file, and so its lock, alive a little longer.
        self.unlock();
    }
}

/// Seeking measures files and block devices alike, and no transfer uses the position.
fn size_bytes(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}

fn access(options: &OpenOptions) -> fs::OpenOptions {
    let mut access = File::options();
    access.read(true).write(!options.read_only);
    access
}

fn open_locked(path: &Path, options: &OpenOptions) -> io::Result<File> {
    // Look first: opening a pipe can block, and O_EXCL has another meaning for a file.
    let mut access = access(options);
    match fs::metadata(path).map(|metadata| metadata.file_type()) {
        Ok(kind) if kind.is_block_device() => {
            access.custom_flags(if options.read_only { 0 } else { libc::O_EXCL })
        }
        Ok(kind) if kind.is_dir() => {
            return Err(io::Error::new(
                ErrorKind::IsADirectory,
                "it is a directory, not a file or block device",
            ));
        }
        Ok(kind) if !kind.is_file() => {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "it is neither a regular file nor a block device",
            ));
        }
        _ => access.create(options.create),
    };
    let file = access.open(path).map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => io::Error::new(
            error.kind(),
            "the device is locked: it is mounted, or open elsewhere",
        ),
        _ => error,
    })?;
    // Both kinds of lock, since programs that take one do not see the other.
    let (whole_file, range_kind) = if options.read_only {
        (file.try_lock_shared(), libc::F_RDLCK)
    } else {
        (file.try_lock(), libc::F_WRLCK)
    };
    let every_byte = || match sys::lock_every_byte(&file, range_kind) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Err(TryLockError::WouldBlock)
        }
        // A file system with no such locks has no such lockers either.
        _ => Ok(()),
    };
    match whole_file.and_then(|()| every_byte()) {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(locked_error()),
        Err(TryLockError::Error(error)) => Err(io::Error::new(
            error.kind(),
            format!("the file cannot be locked: {error}"),
        )),
    }
}

fn check_same_file(reopened: &File, first: &Metadata) -> io::Result<()> {
    let reopened = reopened.metadata()?;
    if (reopened.dev(), reopened.ino()) != (first.dev(), first.ino()) {
        return Err(io::Error::other(
            "the file was replaced while it was being opened",
        ));
    }
    Ok(())
}

/// The `O_DIRECT` descriptor and its alignment, if direct I/O is wanted and possible.
fn open_direct(
    path: &Path,
    options: &OpenOptions,
    buffered: &File,
    metadata: &Metadata,
) -> io::Result<Option<(File, usize)>> {
    if options.direct == DirectIo::Off {
        return Ok(None);
    }
    let required = options.direct == DirectIo::Require;
    let refused = || {
        if required {
            Err(io::Error::new(
                ErrorKind::Unsupported,
                "direct I/O is required, but the file system refuses O_DIRECT",
            ))
        } else {
            Ok(None)
        }
    };
    let direct = match access(options).custom_flags(libc::O_DIRECT).open(path) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return refused(),
        opened => opened?,
    };
    let alignment_bytes = match probe::direct_alignment(buffered, metadata)? {
        DirectAlignment::Unsupported => return refused(),
        // A guess is no ground for turning the caller away.
        DirectAlignment::Assumed(bytes)
            if !required && options.check_blocks_fit(bytes).is_err() =>
        {
            return Ok(None);
        }
        DirectAlignment::Known(bytes) | DirectAlignment::Assumed(bytes) => bytes,
    };
    options.check_blocks_fit(alignment_bytes)?;
    Ok(Some((direct, alignment_bytes)))
}
