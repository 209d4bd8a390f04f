//! One open file: its size, checksums, double-write, what is synced, and whether it may be used.
#![forbid(unsafe_code)]

mod checksum;
mod device;
mod double_write;
mod pages;
mod size;
mod syncing;
mod warm_list;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use blockdev::{Device, DirectIo, OpenOptions};

use self::{device::BlockingDevice, double_write::DoubleWrite, syncing::Unsynced};
use crate::error::{Error, ErrorKind, Result};
use crate::ids::PageKey;
use crate::memory::Transfers;
use crate::stats::{Counters, FileCounters};
use crate::sync::{AtomicU32, AtomicU64, Mutex, Ordering::SeqCst};

/// As deep as a device's queue is useful, and as many as the double-write file can name.
pub(crate) const MOST_PAGES_PER_BATCH: usize = 256;

const READ_ONLY: u32 = 1;
/// No new writes, so that the flush of a close can catch up.
const CLOSING: u32 = 2;
const CLOSED: u32 = 4;
const POISONED: u32 = 8;

#[derive(Clone, Default)]
pub(crate) struct StoreOptions {
    pub create: bool,
    pub read_only: bool,
    pub temporary: bool,
    pub direct: DirectIo,
    pub checksums: bool,
    pub double_write: bool,
    pub double_write_path: Option<PathBuf>,
}

pub(crate) struct Store {
    device: BlockingDevice,
    page_size: usize,
    checksums: bool,
    is_temporary: bool,
    double_write: Option<Mutex<DoubleWrite>>,
    status: AtomicU32,
    size_bytes: AtomicU64,
    /// The device is at least this long. Changed with no write in flight.
    stored_bytes: AtomicU64,
    /// Held across a sync. Those who queue here often find their work done.
    syncing: Mutex<()>,
    unsynced: Mutex<Unsynced>,
}

impl Store {
    pub fn open(
        path: &Path,
        options: StoreOptions,
        page_size: usize,
        transfers: &Arc<Transfers>,
        counters: &Arc<Counters>,
    ) -> Result<Self> {
        if options.double_write && !options.checksums {
            return Err(Error::invalid(
                "double-write needs checksums, to tell which pages are torn",
            ));
        }
        let counters = &Arc::new(FileCounters::new(counters.clone()));
        let open = |path: &Path, how: OpenOptions| {
            let how = how.direct(options.direct).block_bytes(page_size);
            BlockingDevice::open(path, &how, transfers, counters)
        };
        let how = OpenOptions::new()
            .read_only(options.read_only)
            .temporary(options.temporary);
        let device = open(path, how.create(options.create))?;
        let is_block_device = device.raw().is_block_device();
        let double_write = if options.double_write && !options.read_only && !options.temporary {
            let side_path = match options.double_write_path {
                Some(side_path) => side_path,
                None if is_block_device => {
                    return Err(Error::invalid("a block device needs a double_write_path"));
                }
                None => DoubleWrite::default_path(path),
            };
            let side = open(&side_path, OpenOptions::new().create(true))?;
            Some(Mutex::new(DoubleWrite::recover(side, &device, page_size)?))
        } else {
            None
        };
        let mut size_bytes = (device.raw().size_bytes())
            .map_err(|cause| device.error("cannot get the size", cause))?;
        if is_block_device {
            size_bytes -= size_bytes % page_size as u64;
        }
        if size_bytes.div_ceil(page_size as u64) > PageKey::PAGE_LIMIT {
            return Err(Error::invalid("the file has more than 2^48 pages"));
        }
        Ok(Self {
            device,
            page_size,
            checksums: options.checksums,
            is_temporary: options.temporary,
            double_write,
            status: AtomicU32::new(if options.read_only { READ_ONLY } else { 0 }),
            size_bytes: AtomicU64::new(size_bytes),
            stored_bytes: AtomicU64::new(size_bytes),
            syncing: Mutex::default(),
            unsynced: Mutex::new(Unsynced::at_open(!options.read_only)),
        })
    }

    pub fn path(&self) -> &Path {
        self.device.path()
    }

    /// For reads and questions.
    pub fn device(&self) -> &Device {
        self.device.raw()
    }

    pub fn counters(&self) -> &FileCounters {
        self.device.counters()
    }

    pub fn identity(&self) -> u64 {
        self.device().identity()
    }

    pub fn is_temporary(&self) -> bool {
        self.is_temporary
    }

    pub fn check_usable(&self) -> Result<()> {
        self.check_status(CLOSED | POISONED)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.check_status(u32::MAX)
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

    pub fn set_closing(&self, is_closing: bool) {
        match is_closing {
            true => self.status.fetch_or(CLOSING, SeqCst),
            false => self.status.fetch_and(!CLOSING, SeqCst),
        };
    }

    /// Refuses all further use, and releases the locks.
    pub fn close(&self) {
        self.status.fetch_or(CLOSED, SeqCst);
        self.device().close();
        if let Some(area) = &self.double_write {
            area.lock().close();
        }
    }

    pub fn is_closed(&self) -> bool {
        self.status.load(SeqCst) & CLOSED != 0
    }

    pub fn error(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::new(kind, message).in_file(self.path())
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
            let message = "a sync or a truncation failed earlier; close the file and open it again";
            self.error(ErrorKind::Poisoned, message)
        } else {
            self.error(ErrorKind::ReadOnly, "the file is open read-only")
        }
    }

    /// Every outcome that a sync had a part in passes through here.
    fn note_poison(&self, outcome: Result<()>) -> Result<()> {
        outcome.inspect_err(|error| {
            if error.kind() == ErrorKind::Poisoned {
                self.status.fetch_or(POISONED, SeqCst);
            }
        })
    }
}
