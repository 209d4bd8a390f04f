//! From a path and options to a descriptor.

use std::fs::{self, File, Metadata};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use super::holder::Mark;
use super::lock::{self, Wait};
use super::probe::{self, DirectAlignment};
use super::{DirectIo, OpenOptions};
use crate::sys;

/// Opens and locks the file or block device at `path`. It calls `reap` while it waits.
pub(super) fn named(
    path: &Path,
    options: &OpenOptions,
    reap: &dyn Fn(),
) -> io::Result<(File, Mark)> {
    let mut wait = Wait::new(reap);
    // Look first: opening a pipe can block, and O_EXCL has another meaning for a file.
    let file = match fs::metadata(path).map(|metadata| metadata.file_type()) {
        Ok(kind) if kind.is_block_device() && options.read_only => File::open(path)?,
        Ok(kind) if kind.is_block_device() => lock::claim_device(path, &mut wait)?,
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
        _ => File::options()
            .read(true)
            .write(!options.read_only)
            .create(options.create)
            .open(path)?,
    };
    let mark = lock::lock(&file, path, options.read_only, &mut wait)?;
    Ok((file, mark))
}

/// Creates a file with no name in the directory of `path`. Nobody else can open it, so it needs no
/// lock.
pub(super) fn unnamed(path: &Path) -> io::Result<File> {
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    let directory = parent.unwrap_or(Path::new("."));
    let mut private = File::options();
    private.read(true).write(true).mode(0o600);
    let nameless = libc::O_TMPFILE | libc::O_EXCL;
    // File systems and sandboxes refuse the flag with many codes. Any other cause strikes again.
    let created = private.clone().custom_flags(nameless).open(directory);
    created.or_else(|_| {
        let random = RandomState::new().hash_one(std::process::id());
        let passing_name = directory.join(format!(".blockdev-{random:016x}"));
        let file = private.create_new(true).open(&passing_name)?;
        fs::remove_file(passing_name).map(|()| file)
    })
}

/// Turns direct I/O on if it is wanted and possible, and returns its alignment.
pub(super) fn go_direct(
    file: &File,
    metadata: &Metadata,
    options: &OpenOptions,
) -> io::Result<Option<usize>> {
    if options.direct == DirectIo::Off {
        return Ok(None);
    }
    let required = options.direct == DirectIo::Require;
    let refused = || {
        if required {
            return Err(io::Error::new(
                ErrorKind::Unsupported,
                "direct I/O is required, but the file system refuses O_DIRECT",
            ));
        }
        sys::set_direct(file, false).map(|()| None)
    };
    match sys::set_direct(file, true) {
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return refused(),
        outcome => outcome?,
    }
    let alignment_bytes = match probe::direct_alignment(file, metadata)? {
        DirectAlignment::Unsupported => return refused(),
        // A guess is no ground for turning the caller away.
        DirectAlignment::Assumed(bytes)
            if !required && options.check_blocks_fit(bytes).is_err() =>
        {
            return refused();
        }
        DirectAlignment::Known(bytes) | DirectAlignment::Assumed(bytes) => bytes,
    };
    options.check_blocks_fit(alignment_bytes)?;
    Ok(Some(alignment_bytes))
}
