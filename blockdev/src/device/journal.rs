//! Notices that ext4's journal has aborted, which a sync or a write-out does not always say.
//!
//! `fdatasync` waits for the transaction that holds the file's length and extents. If that has
//! already ended, the sync succeeds, even if it ended in failure. Write-out from the cache succeeds
//! even if a new block cannot be marked as written, and the block then reads as zeros.
//!
//! Removing an attribute that does not exist changes nothing, but joins the journal first, and so
//! fails once it has aborted.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::sys::{self, FileSystem};

const NO_SUCH_ATTRIBUTE: &CStr = c"user.blockdev.never-set";

pub(super) struct Journal {
    /// Asked in preference to the file, whose lock would wait for its transfers and hold up others.
    directory: Option<CString>,
}

impl Journal {
    /// `None` where a sync can be believed. An overlay may lie on ext4.
    pub(super) fn of(file: &File, directory: Option<&Path>) -> Option<Self> {
        let (FileSystem::Ext4 | FileSystem::Overlay) = sys::file_system(file) else {
            return None;
        };
        let is_beside = |directory: &&Path| {
            matches!(
                (file.metadata(), directory.metadata()),
                (Ok(file), Ok(directory)) if file.dev() == directory.dev()
            )
        };
        let directory = (directory.filter(is_beside))
            .and_then(|directory| CString::new(directory.as_os_str().as_bytes()).ok());
        Some(Self { directory })
    }

    /// Passes if the journal is sound, or cannot be asked.
    pub(super) fn check(&self, file: &File) -> io::Result<()> {
        let code = |outcome: io::Result<()>| outcome.err()?.raw_os_error();
        if let Some(directory) = &self.directory
            && code(sys::remove_attribute_at(directory, NO_SUCH_ATTRIBUTE)) == Some(libc::ENODATA)
        {
            return Ok(());
        }
        match code(sys::remove_attribute(file, NO_SUCH_ATTRIBUTE)) {
            Some(code @ (libc::EROFS | libc::EIO)) => {
                let cause = io::Error::from_raw_os_error(code);
                let message = format!("the file system's journal has aborted: {cause}");
                Err(io::Error::new(cause.kind(), message))
            }
            _ => Ok(()),
        }
    }
}
