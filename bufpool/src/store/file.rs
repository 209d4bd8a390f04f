//! The state of an open file, and the checks that every access to it goes through.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blockdev::{Device, OpenOptions};

use crate::api::file::{FileOptions, WriteAheadHook};
use crate::cache::fence::Fence;
use crate::cache::wait::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::ids::{FileId, PageKey};
use crate::store::checksum::CHECKSUM_BYTES;
use crate::sync::{AtomicU32, AtomicU64, Mutex, Ordering::SeqCst, RwLock};
use crate::writeback::{DoubleWrite, SyncLedger};

const READ_ONLY: u32 = 1;
/// No new writes, so that the flush of a close can catch up.
pub(crate) const CLOSING: u32 = 2;
pub(crate) const CLOSED: u32 = 4;
const POISONED: u32 = 8;

pub(crate) struct OpenFile {
    pub shared: Arc<Shared>,
    pub id: FileId,
    pub path: PathBuf,
    pub device: Device,
    pub identity: u64,
    pub checksums: bool,
    pub double_write: Option<Mutex<DoubleWrite>>,
    /// Taken away at close, so that what it captured is dropped on a user's thread.
    pub write_ahead: Mutex<Option<WriteAheadHook>>,
    pub ledger: SyncLedger,
    /// Shared by batches of writes. Changing the size, zeroing a range and writing a partial last
    /// page can go through the kernel's cache, a whole block at a time, and so must be alone.
    pub write_gate: RwLock<()>,

    pub(crate) status: AtomicU32,
    pub(crate) size_bytes: AtomicU64,
    /// The device is at least this long. Changed under the write gate, held alone.
    pub(crate) stored_bytes: AtomicU64,
    /// Held to change the size, discard or close.
    pub(crate) reshaping: Mutex<()>,
    pub(crate) fence: Fence,
    /// Held while closing, and then what every later close reports.
    pub(crate) closed_with: Mutex<Option<Result<()>>>,
}

impl OpenFile {
    pub fn open(shared: &Arc<Shared>, path: &Path, options: FileOptions) -> Result<Arc<Self>> {
        Self::open_unnamed(shared, path, options).map_err(|error| {
            if error.path().is_some() {
                error
            } else {
                error.in_file(path)
            }
        })
    }

    fn open_unnamed(shared: &Arc<Shared>, path: &Path, options: FileOptions) -> Result<Arc<Self>> {
        if options.double_write && !options.checksums {
            return Err(Error::invalid(
                "double-write needs checksums, to tell which pages are torn",
            ));
        }
        let device_options = OpenOptions::new()
            .direct(options.direct)
            .block_bytes(shared.page_size);
        let device = open_device(
            shared,
            path,
            &device_options
                .clone()
                .create(options.create)
                .read_only(options.read_only),
        )?;
        let double_write = if options.double_write && !options.read_only {
            let side_path = match options.double_write_path {
                Some(side_path) => side_path,
                None if device.is_block_device() => {
                    return Err(Error::invalid("a block device needs a double_write_path"));
                }
                None => DoubleWrite::default_path(path),
            };
            let side = open_device(shared, &side_path, &device_options.create(true))?;
            Some(Mutex::new(DoubleWrite::recover(
                shared, side, side_path, &device,
            )?))
        } else {
            None
        };
        let mut size_bytes = device
            .size_bytes()
            .map_err(|cause| Error::io("cannot get the size", cause))?;
        if device.is_block_device() {
            size_bytes -= size_bytes % shared.page_size as u64;
        }
        if size_bytes.div_ceil(shared.page_size as u64) > PageKey::PAGE_LIMIT {
            return Err(Error::invalid("the file has more than 2^48 pages"));
        }

        if options.write_ahead.is_some() {
            shared.lsns.prepare()?;
        }
        let file = shared.files.add(|id| Self {
            shared: shared.clone(),
            id,
            path: path.to_owned(),
            identity: device.identity(),
            device,
            checksums: options.checksums,
            double_write,
            write_ahead: Mutex::new(options.write_ahead),
            ledger: SyncLedger::new(!options.read_only),
            write_gate: RwLock::default(),
            status: AtomicU32::new(if options.read_only { READ_ONLY } else { 0 }),
            size_bytes: AtomicU64::new(size_bytes),
            stored_bytes: AtomicU64::new(size_bytes),
            reshaping: Mutex::new(()),
            fence: Fence::default(),
            closed_with: Mutex::new(None),
        });
        let file =
            file.ok_or_else(|| Error::invalid("a pool can have at most 65535 files open"))?;
        if !options.read_only {
            shared.files.note_opened_for_recovery(&file);
        }
        Ok(file)
    }

    pub fn key(&self, page: u64) -> PageKey {
        PageKey::new(self.id, page)
    }

    pub fn page_size(&self) -> u64 {
        self.shared.page_size as u64
    }

    pub fn page_len(&self) -> usize {
        self.shared.page_size - if self.checksums { CHECKSUM_BYTES } else { 0 }
    }

    #[inline]
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(SeqCst)
    }

    pub fn page_count(&self) -> u64 {
        (self.size_bytes() + self.page_size() - 1) >> self.page_size().trailing_zeros()
    }

    /// How much of a page lies inside the file.
    pub fn stored_len(&self, page: u64) -> usize {
        self.size_bytes()
            .saturating_sub(page * self.page_size())
            .min(self.page_size()) as usize
    }

    pub fn check_usable(&self) -> Result<()> {
        self.check_status(CLOSED | POISONED)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_status(u32::MAX)
    }

    #[inline]
    fn check_status(&self, forbidden: u32) -> Result<()> {
        match self.status.load(SeqCst) & forbidden {
            0 => Ok(()),
            status => Err(self.status_error(status)),
        }
    }

    #[cold]
    fn status_error(&self, status: u32) -> Error {
        if status & (CLOSED | CLOSING) != 0 {
            self.error(ErrorKind::Closed, "the file has been closed")
        } else if status & POISONED != 0 {
            self.error(
                ErrorKind::Poisoned,
                "a sync failed earlier; close the file and open it again",
            )
        } else {
            self.error(ErrorKind::ReadOnly, "the file is open read-only")
        }
    }

    /// Whether a miss on `page` may go ahead, fences aside.
    pub fn check_page(&self, page: u64) -> Result<()> {
        self.check_usable().map_err(|error| error.on_page(page))?;
        match self.page_count() {
            count if page < count => Ok(()),
            count => {
                let message = format!("past the end of the file, which has {count} pages");
                Err(self.error(ErrorKind::OutOfRange, message).on_page(page))
            }
        }
    }

    pub fn is_fenced(&self, page: u64) -> bool {
        self.fence.covers(page)
    }

    /// Names the file in an error from a sync or near one, and poisons the file if it says so.
    pub fn noting_poison(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::Poisoned {
            self.status.fetch_or(POISONED, SeqCst);
        }
        if error.path().is_some() {
            error
        } else {
            error.in_file(&self.path)
        }
    }

    pub fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::new(kind, message).in_file(&self.path)
    }

    pub fn io_error(&self, message: &str, cause: io::Error) -> Error {
        Error::io(message, cause).in_file(&self.path)
    }
}

fn open_device(shared: &Shared, path: &Path, options: &OpenOptions) -> Result<Device> {
    shared.engine.open(path, options).map_err(|cause| {
        let kind = match cause.kind() {
            io::ErrorKind::ResourceBusy => ErrorKind::Locked,
            io::ErrorKind::InvalidInput => ErrorKind::InvalidArgument,
            _ => ErrorKind::Io,
        };
        Error::new(kind, "cannot open")
            .caused_by(cause)
            .in_file(path)
    })
}
