//! Notices that a file system's journal has aborted, which a sync or a write-out does not always say.
//!
//! On ext4 `fdatasync` waits for the transaction that holds the file's length and extents. If that has
//! already ended, the sync succeeds, even if it ended in failure. Write-out from the cache succeeds
//! even if a new block cannot be marked as written, and the block then reads as zeros.
//!
//! Removing an attribute that does not exist changes nothing, but joins the journal first, and so
//! fails once it has aborted.
//!
//! XFS looks for a shutdown only before it waits for its log, so one that comes later can pass for
//! success. Once shut down, it fails `fstat`.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::sys::{self, FileSystem};

const NO_SUCH_ATTRIBUTE: &CStr = c"user.blockdev.never-set";

pub(super) enum Journal {
    Ext4 {
        /// Asked in preference to the file, whose lock would wait for its transfers and hold up others.
        directory: Option<CString>,
    },
    Xfs,
}

impl Journal {
    /// `None` where a sync can be believed.
    pub(super) fn of(file: &File, directory: Option<&Path>) -> Option<Self> {
        match sys::file_system(file) {
            FileSystem::Xfs => return Some(Self::Xfs),
            FileSystem::Other => return None,
            // An overlay may lie on ext4.
            FileSystem::Ext4 | FileSystem::Overlay => {}
        }
        let is_beside = |directory: &&Path| {
            matches!(
                (file.metadata(), directory.metadata()),
                (Ok(file), Ok(directory)) if file.dev() == directory.dev()
            )
        };
        let directory = (directory.filter(is_beside))
            .and_then(|directory| CString::new(directory.as_os_str().as_bytes()).ok());
        Some(Self::Ext4 { directory })
    }

    /// Passes if the journal is sound, or cannot be asked.
    pub(super) fn check(&self, file: &File) -> io::Result<()> {
        let code = match self {
            Self::Ext4 { directory } => join_journal(file, directory.as_deref()),
            Self::Xfs => error_code(file.metadata()),
        };
        match code {
            Some(code @ (libc::EROFS | libc::EIO)) => {
                let cause = io::Error::from_raw_os_error(code);
                let message = format!("the file system's journal has aborted: {cause}");
                Err(io::Error::new(cause.kind(), message))
            }
            _ => Ok(()),
        }
    }
}

/// The code with which the removal fails: `ENODATA`, if all is well.
fn join_journal(file: &File, directory: Option<&CStr>) -> Option<i32> {
    directory
        .and_then(|directory| error_code(sys::remove_attribute_at(directory, NO_SUCH_ATTRIBUTE)))
        .filter(|&code| code == libc::ENODATA)
        .or_else(|| error_code(sys::remove_attribute(file, NO_SUCH_ATTRIBUTE)))
}

fn error_code<T>(outcome: io::Result<T>) -> Option<i32> {
    outcome.err()?.raw_os_error()
}
