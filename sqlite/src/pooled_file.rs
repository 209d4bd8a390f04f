//! A database's bytes in the pool, with the ways of a file that SQLite expects.

use std::ffi::c_int;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};

use bufpool::{ErrorKind, File, FileOptions, Pool};
use parking_lot::Mutex;
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use crate::error::{Error, Result, is_out_of_space};
use crate::ffi::code;
use crate::format::Header;

/// SQLite's default page size, and the largest sector that direct I/O commonly has to fit.
pub(crate) const POOL_PAGE_BYTES: usize = 4096;
/// What SQLite is told that a write can disturb.
pub(crate) const SECTOR_BYTES: usize = POOL_PAGE_BYTES;
/// Space is reserved ahead by this part of the file, since each reservation waits for the writes
/// in flight. After a kill the file keeps that space until it grows into it or is truncated.
const LENGTH_PER_RESERVE: u64 = 16;
const MOST_RESERVE_BYTES: u64 = 8 << 20;

pub(crate) struct PooledFile {
    file: File,
    /// For what the pool has no call for.
    descriptor: fs::File,
    /// How far the file has disk space set aside. Held while the length changes.
    reserved_bytes: Mutex<u64>,
    /// As in the header last read or written; zero before that.
    database_page_bytes: AtomicUsize,
}

impl PooledFile {
    pub fn open(pool: &Pool, path: &Path, writable: bool) -> Result<Self> {
        let file = pool
            .open(path, FileOptions::new().read_only(!writable))
            .map_err(|error| Error::from_pool(error, code::CANTOPEN))?;
        let descriptor = fs::File::options().read(true).write(writable).open(path);
        let descriptor = descriptor.map_err(|cause| Error::in_file(code::CANTOPEN, path, cause))?;
        if file.is_direct() && writable {
            // What an earlier user left in the kernel's cache is of no more use, and slows writes.
            let _ = fadvise(&descriptor, 0, None, Advice::DontNeed);
        }
        Ok(Self {
            reserved_bytes: Mutex::new(file.len()),
            file,
            descriptor,
            database_page_bytes: AtomicUsize::new(0),
        })
    }

    pub fn len(&self) -> u64 {
        self.file.len()
    }

    pub fn database_page_bytes(&self) -> usize {
        self.database_page_bytes.load(Relaxed)
    }

    /// Whether writing one of SQLite's pages makes the pool write others as well.
    pub fn may_rewrite_neighbours(&self) -> bool {
        self.database_page_bytes() < POOL_PAGE_BYTES
    }

    /// Fills `buffer` as far as the file goes, and returns how far that is.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = self.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let (page, start) = (
            offset / POOL_PAGE_BYTES as u64,
            offset as usize % POOL_PAGE_BYTES,
        );
        let buffer = &mut buffer[..len];
        let outcome = once_a_frame_is_free(|| match len {
            0 => Ok(()),
            _ if start + len > POOL_PAGE_BYTES => self.file.read_at(offset, buffer),
            _ => {
                buffer.copy_from_slice(&self.file.read(page)?[start..][..len]);
                Ok(())
            }
        });
        match outcome {
            // An open reads the header with no lock, so it can race with a truncation.
            Err(error) if error.kind() == ErrorKind::OutOfRange => return Ok(0),
            Err(error) if error.kind() == ErrorKind::Io && self.read_around(offset, buffer) => {}
            outcome => outcome.map_err(|error| Error::from_pool(error, code::IOERR_READ))?,
        }
        self.note_header(offset, buffer);
        Ok(len)
    }

    /// Reads without a frame, for when all hold pages that cannot be written. The disk has the latest
    /// of any page that the pool lacks, and SQLite's locks keep writers from these bytes.
    #[cold]
    fn read_around(&self, mut offset: u64, mut buffer: &mut [u8]) -> bool {
        while !buffer.is_empty() {
            let start = offset as usize % POOL_PAGE_BYTES;
            let (now, later) = buffer.split_at_mut(buffer.len().min(POOL_PAGE_BYTES - start));
            match self.file.read_if_resident(offset / POOL_PAGE_BYTES as u64) {
                Ok(Some(page)) => now.copy_from_slice(&page[start..][..now.len()]),
                Ok(None) if self.descriptor.read_exact_at(now, offset).is_ok() => {}
                _ => return false,
            }
            (offset, buffer) = (offset + now.len() as u64, later);
        }
        true
    }

    pub fn is_resident(&self, offset: u64) -> bool {
        self.file.is_resident(offset / POOL_PAGE_BYTES as u64)
    }

    /// Starts to read `len` bytes at each offset. It is only advice, so nothing can go wrong.
    pub fn prefetch(&self, offsets: impl Iterator<Item = u64>, len: usize) {
        let page_of = |offset| offset / POOL_PAGE_BYTES as u64;
        let mut pages: Vec<u64> = offsets
            .flat_map(|offset| page_of(offset)..=page_of(offset + len as u64 - 1))
            .filter(|&page| page < self.file.page_count())
            .collect();
        // So that adjacent pages make one read.
        pages.sort_unstable();
        pages.dedup();
        let _ = self.file.prefetch(pages);
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.grow_to(offset + bytes.len() as u64)?;
        self.note_header(offset, bytes);
        once_a_frame_is_free(|| self.file.write_at(offset, bytes))
            .map_err(|error| Error::from_pool(error, code::IOERR_WRITE))
    }

    fn note_header(&self, offset: u64, bytes: &[u8]) {
        if let Some(header) = Header::in_transfer(offset, bytes) {
            self.database_page_bytes.store(header.page_bytes(), Relaxed);
        }
    }

    /// Finds a full disk now, as a write to the kernel would. Found at write-back, it would leave
    /// the pool clogged with pages that can go nowhere, and fail writes to any database.
    pub fn grow_to(&self, len: u64) -> Result<()> {
        if len <= self.len() {
            return Ok(());
        }
        let mut reserved_bytes = self.reserved_bytes.lock();
        if len > *reserved_bytes {
            let ahead = (len / LENGTH_PER_RESERVE).min(MOST_RESERVE_BYTES);
            *reserved_bytes = self.len();
            *reserved_bytes = self
                .reserve(len + ahead)
                .or_else(|_| self.reserve(len))
                .map_err(|cause| {
                    let cause = format_args!("cannot grow to {len} bytes: {cause}");
                    Error::in_file(code::FULL, self.file.path(), cause)
                })?;
        }
        self.file
            .set_len(len.max(self.len()))
            .map_err(|error| Error::from_pool(error, code::IOERR_WRITE))
    }

    /// Fails only for lack of space: where space cannot be reserved, write-back finds that out.
    fn reserve(&self, end: u64) -> io::Result<u64> {
        let (start, keep_size) = (self.len(), FallocateFlags::KEEP_SIZE);
        let outcome = fallocate(
            &self.descriptor,
            keep_size,
            start,
            end.saturating_sub(start),
        );
        match outcome.map_err(io::Error::from) {
            Err(error) if is_out_of_space(&error) => {
                // The attempt may have kept all that was free, and the journal needs some.
                self.release_reserve();
                Err(error)
            }
            _ => Ok(end),
        }
    }

    fn release_reserve(&self) {
        // The length is asked for, since a program that ignores locks may have changed it. If this
        // fails, only some space is lost.
        let metadata = self.descriptor.metadata();
        let _ = metadata.and_then(|metadata| self.descriptor.set_len(metadata.len()));
    }

    pub fn truncate(&self, len: u64) -> Result<()> {
        self.grow_to(len)?;
        let mut reserved_bytes = self.reserved_bytes.lock();
        if len < self.len() {
            *reserved_bytes = len;
        }
        self.file
            .set_len(len)
            .map_err(|error| Error::from_pool(error, code::IOERR_TRUNCATE))
    }

    /// Makes what was written outlive this process.
    pub fn write_back(&self) -> Result<()> {
        twice_if_need_be(|| self.file.write_back(), code::IOERR_WRITE)
    }

    /// Makes what was written outlive a power cut.
    pub fn sync(&self) -> Result<()> {
        twice_if_need_be(|| self.file.flush(), code::IOERR_FSYNC)
    }

    /// Pages that cannot be written are lost, but the journal or log that covers them is still there.
    pub fn close(self) -> Result<()> {
        if *self.reserved_bytes.lock() > self.len() {
            self.release_reserve();
        }
        // Once the pool's lock has gone a stock connection may take one, which this would drop.
        drop(self.descriptor);
        twice_if_need_be(|| self.file.close(), code::IOERR_CLOSE)
    }
}

/// The pool reports a failed background write once, even if it has since written the page. That
/// would fail the rollback that follows a full disk, so the second answer is the one that counts.
fn twice_if_need_be(write: impl Fn() -> bufpool::Result<()>, otherwise: c_int) -> Result<()> {
    write()
        .or_else(|first| write().map_err(|_| first))
        .map_err(|error| Error::from_pool(error, otherwise))
}

/// Guards are held only for a copy, so a pool with fewer frames than threads soon has one free.
fn once_a_frame_is_free(mut access: impl FnMut() -> bufpool::Result<()>) -> bufpool::Result<()> {
    loop {
        match access() {
            Err(error) if matches!(error.kind(), ErrorKind::AllFramesPinned { .. }) => {
                std::thread::yield_now();
            }
            outcome => return outcome,
        }
    }
}
