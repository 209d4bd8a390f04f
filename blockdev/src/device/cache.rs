//! Keeps the kernel's cache from showing, or writing, anything that the disk does not hold.
//!
//! When write-back fails, Linux marks the pages clean and goes on showing them. And even on a direct
//! file it changes a part of a block by reading the block into the cache and writing all of it back.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use parking_lot::Mutex;

use crate::sys::{self, FileSystem};

/// Stores what was left unsynced, and forgets what could not be stored. Nothing may be in flight.
///
/// It is done at every open, because the kernel reports a failure only once, and perhaps did so to
/// another process. The failure is not ours to report: no sync vouched for those writes.
pub(super) fn agree_with_disk(file: &File, can_resize: bool) {
    let failed = sync_and_evict(file);
    if can_resize && (failed || is_end_in_doubt(file)) && restate_size(file).is_ok() {
        sync_and_evict(file);
    }
}

fn is_end_in_doubt(file: &File) -> bool {
    match sys::file_system(file) {
        // When growth fails half way, it goes on showing a length that it will never store.
        FileSystem::Xfs => true,
        // A crash can leave bytes past the end, in the last block. Growth would uncover them if its
        // own write of zeros failed, whereas restating the size zeroes them while they are hidden.
        FileSystem::Ext4 | FileSystem::Overlay => file
            .metadata()
            .is_ok_and(|metadata| !metadata.len().is_multiple_of(metadata.blksize())),
        FileSystem::Other => false,
    }
}

/// Returns whether the sync failed.
fn sync_and_evict(file: &File) -> bool {
    let failed = file.sync_data().is_err();
    if failed {
        // A sync that fails stops short of the remaining pages and of the disk's own cache.
        let _ = file.sync_data();
    }
    sys::evict(file);
    failed
}

fn restate_size(file: &File) -> io::Result<()> {
    let before = file.metadata()?;
    file.set_len(before.len())?;
    // Only the file's owner may do this.
    let _ = before.modified().and_then(|time| file.set_modified(time));
    Ok(())
}

/// The way through the cache, for the changes to a direct file that cannot bypass it.
pub(super) struct Detour {
    /// `sync_file_range` does nothing on overlayfs, whose pages belong to the file underneath.
    needs_full_sync: bool,
    /// Held throughout a change. A descriptor hears of a failed write-back once, so one that was
    /// heard here is kept for the next sync.
    unreported: Mutex<Option<io::Error>>,
}

impl Detour {
    pub(super) fn new(file: &File, is_temporary: bool) -> Self {
        // A read that meets `write` takes the detour too, and should bring in no more than it needs.
        sys::forgo_read_ahead(file);
        Self {
            needs_full_sync: !is_temporary && sys::file_system(file) == FileSystem::Overlay,
            unreported: Mutex::new(None),
        }
    }

    /// Makes `change` start from what the disk holds, and leave nothing in the cache.
    pub(super) fn take(
        &self,
        file: &File,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut unreported = self.unreported.lock();
        sys::evict(file);
        let changed = change();
        let written = self.write_out(file).inspect_err(|error| {
            unreported.get_or_insert_with(|| copy_of(error));
        });
        sys::evict(file);
        changed.and(written)
    }

    /// A direct write would round the file's length up to a sector, if only until a crash.
    pub(super) fn write(&self, file: &File, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        self.take(file, || {
            sys::set_direct(file, false)?;
            let written = file.write_all_at(bytes, offset_bytes);
            written.and(sys::set_direct(file, true))
        })
    }

    /// Call it after the sync, since a change that runs beside the sync can take the sync's error.
    pub(super) fn report_failure(&self) -> io::Result<()> {
        self.unreported.lock().take().map_or(Ok(()), Err)
    }

    fn write_out(&self, file: &File) -> io::Result<()> {
        if self.needs_full_sync {
            return file.sync_data();
        }
        match sys::write_out(file) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => {
                file.sync_data()
            }
            outcome => outcome,
        }
    }
}

fn copy_of(error: &io::Error) -> io::Error {
    let code = error.raw_os_error();
    code.map_or_else(|| error.kind().into(), io::Error::from_raw_os_error)
}
