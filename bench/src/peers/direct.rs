//! Blocking reads and writes past the kernel's cache, with no pool.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;

use redb::{BackendError, StorageBackend};
use rustix::fs::OFlags;

use crate::disk::PAGE_BYTES;

#[repr(align(4096))]
pub struct AlignedPage(pub [u8; PAGE_BYTES]);

pub fn open(path: &Path, writable: bool) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(writable).create(writable);
    (options.custom_flags(OFlags::DIRECT.bits() as i32)).open(path)
}

/// What redb needs in order to be its own only cache.
#[derive(Debug)]
pub struct RedbBackend {
    file: File,
    /// As last written. redb rewrites the start of it at each commit, which so needs no read.
    first_page: Mutex<Option<Vec<u8>>>,
}

impl RedbBackend {
    pub fn create(path: &Path) -> io::Result<Self> {
        Ok(Self {
            file: open(path, true)?,
            first_page: Mutex::default(),
        })
    }
}

/// Lends `work` an aligned buffer for the pages around a range, with their offset and the range's
/// place in the buffer.
fn around(
    offset: u64,
    len: usize,
    work: impl FnOnce(&mut [u8], u64, Range<usize>) -> io::Result<()>,
) -> Result<(), BackendError> {
    thread_local!(static MEMORY: RefCell<Vec<u8>> = RefCell::default());
    let lead = offset as usize % PAGE_BYTES;
    let whole = (lead + len).next_multiple_of(PAGE_BYTES);
    Ok(MEMORY.with_borrow_mut(|memory| {
        memory.resize(memory.len().max(whole + PAGE_BYTES), 0);
        let start = memory.as_ptr().align_offset(PAGE_BYTES);
        let buffer = &mut memory[start..start + whole];
        work(buffer, offset - lead as u64, lead..lead + len)
    })?)
}

impl StorageBackend for RedbBackend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        around(offset, out.len(), |pages, offset, wanted| {
            self.file.read_exact_at(pages, offset)?;
            out.copy_from_slice(&pages[wanted]);
            Ok(())
        })
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.file.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        around(offset, data.len(), |pages, offset, changed| {
            let mut first_page = self.first_page.lock().unwrap();
            match first_page.as_ref() {
                _ if changed.len() == pages.len() => {}
                Some(page) if offset == 0 && page.len() == pages.len() => {
                    pages.copy_from_slice(page)
                }
                _ => self.file.read_exact_at(pages, offset)?,
            }
            pages[changed].copy_from_slice(data);
            if offset == 0 {
                *first_page = Some(pages[..PAGE_BYTES].into());
            }
            self.file.write_all_at(pages, offset)
        })
    }
}
