//! A real file or block device.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::cache::{self, Detour};
use super::directory::UnsyncedEntry;
use super::holder::Mark;
use super::journal::Journal;
use super::{Device, Medium, OpenOptions, Properties, lock, open, probe};
use crate::sys;
use crate::transfer::{Attempt, Direction};

/// Zeros written per call where the kernel cannot zero a range: enough to hide the call's cost.
const ZEROS_PER_WRITE: u64 = 1 << 20;
/// No file is this long.
const UNKNOWN_SIZE: u64 = u64::MAX;

pub(crate) struct OsFile {
    /// Does the transfers and holds the locks, so the kernel keeps those until the last has landed.
    file: File,
    mark: Mutex<Option<Mark>>,
    /// `None` where all transfers go through the cache.
    detour: Option<Detour>,
    journal: Option<Journal>,
    /// The kernel changes any smaller part of the file through its cache.
    cache_block_bytes: u64,
    /// The size last set, unless a write may have passed it. It spares growth a system call.
    known_size_bytes: AtomicU64,
    /// A blocking call has failed, so the cache may show what the disk lacks.
    has_failed: AtomicBool,
    unsynced_entry: Mutex<Option<UnsyncedEntry>>,
    properties: Properties,
}

impl OsFile {
    /// Calls `reap` now and then while it waits for an earlier holder's transfers.
    pub(crate) fn open(path: &Path, options: &OpenOptions, reap: &dyn Fn()) -> io::Result<Self> {
        let (file, mark) = if options.temporary {
            (open::unnamed(path)?, None)
        } else {
            open::named(path, options, reap).map(|(file, mark)| (file, Some(mark)))?
        };
        // Built first, so that a failure below unlocks the file.
        let mut opened = Self {
            file,
            mark: Mutex::new(mark),
            detour: None,
            journal: None,
            cache_block_bytes: sys::memory_page_bytes(),
            known_size_bytes: AtomicU64::new(UNKNOWN_SIZE),
            has_failed: AtomicBool::new(false),
            unsynced_entry: Mutex::new(None),
            properties: Properties {
                direct_alignment_bytes: None,
                is_block_device: false,
                read_only: options.read_only,
                temporary: options.temporary,
                identity: 0,
            },
        };
        opened.prepare(path, options)?;
        Ok(opened)
    }

    fn prepare(&mut self, path: &Path, options: &OpenOptions) -> io::Result<()> {
        let (metadata, size_bytes) = (self.file.metadata()?, self.size_bytes()?);
        let direct_alignment_bytes = open::go_direct(&self.file, &metadata, options)?;
        self.properties = Properties {
            direct_alignment_bytes,
            is_block_device: metadata.file_type().is_block_device(),
            identity: probe::identity(&metadata, size_bytes),
            ..self.properties
        };
        self.detour = direct_alignment_bytes.map(|_| Detour::new(&self.file, options.temporary));
        self.cache_block_bytes = self.cache_block_bytes.max(metadata.blksize());
        *self.known_size_bytes.get_mut() = size_bytes;
        if options.temporary {
            self.journal = Journal::of(&self.file, None);
        } else if !self.properties.is_block_device {
            let mut directory = fs::canonicalize(path)?;
            directory.pop();
            self.journal = Journal::of(&self.file, Some(&directory));
            *self.unsynced_entry.get_mut() = Some(UnsyncedEntry::in_directory(&directory)?);
        }
        if size_bytes > 0 {
            self.agree_with_disk();
        }
        Ok(())
    }

    pub(crate) fn into_device(self) -> Device {
        let properties = self.properties;
        Device::new(self, properties)
    }

    pub(crate) fn transfer_fd(&self) -> RawFd {
        self.file.as_raw_fd()
    }

    /// To be called before each attempt that does not go through [`Medium::transfer`].
    pub(crate) fn note_attempt(&self, attempt: &Attempt<'_>) {
        if attempt.direction() == Direction::Write {
            self.note_write(attempt.offset_bytes() + attempt.len_bytes() as u64);
        }
    }

    fn note_write(&self, end_bytes: u64) {
        if end_bytes > self.known_size_bytes.load(Relaxed) {
            self.known_size_bytes.store(UNKNOWN_SIZE, Relaxed);
        }
    }

    fn agree_with_disk(&self) {
        let can_resize = !self.properties.read_only && !self.properties.is_block_device;
        cache::agree_with_disk(&self.file, can_resize);
    }

    /// Makes a change that may touch a part of a block.
    fn change_in_cache(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        match &self.detour {
            Some(detour) => detour.take(&self.file, change),
            None => change(),
        }
    }

    fn resize(&self, bytes: u64) -> io::Result<()> {
        if self.detour.is_none() {
            return self.file.set_len(bytes);
        }
        let before = match self.known_size_bytes.swap(UNKNOWN_SIZE, Relaxed) {
            UNKNOWN_SIZE => self.size_bytes()?,
            known => known,
        };
        // The kernel zeroes the rest of the block in which the shorter of the two ends.
        if before.min(bytes).is_multiple_of(self.cache_block_bytes) {
            self.file.set_len(bytes)?;
        } else {
            self.change_in_cache(|| self.file.set_len(bytes))?;
        }
        self.known_size_bytes.store(bytes, Relaxed);
        Ok(())
    }

    fn check_journal(&self) -> io::Result<()> {
        let journal = self.journal.as_ref();
        journal.map_or(Ok(()), |journal| journal.check(&self.file))
    }

    fn noting_failure(&self, outcome: io::Result<()>) -> io::Result<()> {
        outcome.inspect_err(|_| self.has_failed.store(true, Relaxed))
    }

    fn fallocate(&self, how: libc::c_int, range: &Range<u64>) -> io::Result<()> {
        let (mode, len_bytes) = (how | libc::FALLOC_FL_KEEP_SIZE, range.end - range.start);
        self.change_in_cache(|| sys::fallocate(&self.file, mode, range.start, len_bytes))
    }

    fn zero_in_file(&self, range: Range<u64>) -> io::Result<()> {
        match self.fallocate(libc::FALLOC_FL_PUNCH_HOLE, &range) {
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::EOPNOTSUPP | libc::ENOSYS | libc::EINVAL)
                ) =>
            {
                self.write_zeros(range)
            }
            outcome => outcome,
        }
    }

    /// Unlike BLKDISCARD, both modes promise zeros. The first frees the space, where the device can.
    fn zero_on_device(&self, range: Range<u64>) -> io::Result<()> {
        let block_bytes = self.cache_block_bytes;
        let whole = range.start.next_multiple_of(block_bytes)..range.end - range.end % block_bytes;
        let modes = [libc::FALLOC_FL_PUNCH_HOLE, libc::FALLOC_FL_ZERO_RANGE];
        // Whatever the error, the kernel may have dropped cached writes, so zeros must follow.
        if whole.is_empty() || !modes.iter().any(|&how| self.fallocate(how, &whole).is_ok()) {
            return self.write_zeros(range);
        }
        self.write_zeros(range.start..whole.start)?;
        self.write_zeros(whole.end..range.end)
    }

    fn write_zeros(&self, range: Range<u64>) -> io::Result<()> {
        let len_from = |at: u64| (range.end - at).min(ZEROS_PER_WRITE) as usize;
        let zeros = vec![0; len_from(range.start)];
        let mut starts = range.clone().step_by(ZEROS_PER_WRITE as usize);
        starts.try_for_each(|at| self.write_unaligned(at, &zeros[..len_from(at)]))
    }
}

impl Medium for OsFile {
    fn transfer(&self, attempt: &Attempt<'_>) -> io::Result<usize> {
        self.note_attempt(attempt);
        sys::transfer(&self.file, attempt)
    }

    /// Seeking measures files and block devices alike, and no transfer uses the position.
    fn size_bytes(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    fn set_size_bytes(&self, bytes: u64) -> io::Result<()> {
        self.noting_failure(self.resize(bytes))
    }

    fn sync(&self) -> io::Result<()> {
        let synced = self.file.sync_data();
        let detoured = self.detour.as_ref().map_or(Ok(()), Detour::report_failure);
        self.noting_failure(synced.and(detoured))?;
        let entry = self.unsynced_entry.lock().take();
        entry.map_or(Ok(()), |entry| entry.sync(&self.file))?;
        self.check_journal()
    }

    fn zero_range(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
        let range = offset_bytes..offset_bytes + len_bytes;
        if self.properties.is_block_device {
            self.zero_on_device(range)
        } else {
            self.zero_in_file(range)
        }
    }

    fn write_unaligned(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        self.note_write(offset_bytes + bytes.len() as u64);
        self.noting_failure(match &self.detour {
            Some(detour) => {
                (detour.write(&self.file, offset_bytes, bytes)).and_then(|()| self.check_journal())
            }
            None => self.file.write_all_at(bytes, offset_bytes),
        })
    }

    fn depart(&self) {
        if let Some(mark) = self.mark.lock().take() {
            mark.clear(&self.file);
        }
    }
}

impl Drop for OsFile {
    /// Every transfer that has started holds the file, so none is in flight.
    fn drop(&mut self) {
        self.depart();
        // A read-only successor could not mend the length.
        if *self.has_failed.get_mut() && !self.properties.temporary {
            self.agree_with_disk();
        }
        lock::unlock(&self.file);
    }
}
