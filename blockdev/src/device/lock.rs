//! Takes a file for one writer or many readers, waiting for those who are on their way out.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::holder::{Holder, LOCKED_BYTES, Mark};
use super::locked_error;
use crate::sys::{self, LockOwner};

/// Twice the time that Linux gives a disk to answer before it starts error recovery.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// udev reads a few dozen blocks, perhaps from a disk that has to spin up.
const WAIT_FOR_PROBER: Duration = Duration::from_secs(5);
/// The kernel drops a description's byte lock, `flock` and claim on a device one after another, and
/// can be preempted in between.
const WAIT_FOR_UNKNOWN: Duration = Duration::from_millis(200);
/// No lock can be waited for with a timeout, so attempts repeat, with pauses that double.
const FIRST_PAUSE: Duration = Duration::from_micros(500);
const LONGEST_PAUSE: Duration = Duration::from_millis(8);

/// The wait of one open.
pub(super) struct Wait<'a> {
    started: Instant,
    /// Who was in the way at the last attempt, and since when.
    seen: Option<(Holder, Instant)>,
    pause: Duration,
    /// Finishes the caller's own transfers, which may be what holds the file.
    reap: &'a dyn Fn(),
}

impl<'a> Wait<'a> {
    pub(super) fn new(reap: &'a dyn Fn()) -> Self {
        Self {
            started: Instant::now(),
            seen: None,
            pause: FIRST_PAUSE,
            reap,
        }
    }

    /// Pauses, unless `holder` has had its time. Even a live one must be seen twice, since it may
    /// not be the one that made the attempt fail.
    fn pause_for(&mut self, holder: Holder) -> bool {
        let patience = match holder {
            Holder::Live => Duration::ZERO,
            Holder::Departed => LONGEST_WAIT,
            Holder::Prober => WAIT_FOR_PROBER,
            Holder::Signed | Holder::Unknown => WAIT_FOR_UNKNOWN,
        };
        match self.seen {
            _ if self.started.elapsed() >= LONGEST_WAIT => return false,
            Some((seen, since)) if seen == holder && since.elapsed() >= patience => return false,
            Some((seen, _)) if seen == holder => {}
            _ => self.seen = Some((holder, Instant::now())),
        }
        if holder == Holder::Departed {
            (self.reap)();
        }
        std::thread::sleep(self.pause);
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        true
    }
}

fn refusal(holder: Holder, otherwise: io::Error) -> io::Error {
    if holder != Holder::Departed {
        return otherwise;
    }
    let message = format!(
        "the file is still locked after {LONGEST_WAIT:?}: its last holder has closed it or died, \
         but has transfers in flight or a forked child that shares it"
    );
    io::Error::new(ErrorKind::ResourceBusy, message)
}

/// Opens a block device with the claim that `mount` and `mkfs` respect.
pub(super) fn claim_device(path: &Path, wait: &mut Wait<'_>) -> io::Result<File> {
    let mut exclusively = File::options();
    exclusively.read(true).write(true);
    exclusively.custom_flags(libc::O_EXCL);
    loop {
        match exclusively.open(path) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
            opened => return opened,
        }
        let holder = File::open(path).map_or(Holder::Unknown, |device| {
            let holder = Holder::of(&device, libc::F_WRLCK);
            if holder == Holder::Unknown {
                // Between a departed holder's locks and its claim, the kernel writes out its cache.
                let _ = sys::await_write_out(&device);
            }
            holder
        });
        if !wait.pause_for(holder) {
            let in_use = "the device is locked: it is mounted, or open elsewhere";
            let in_use = io::Error::new(ErrorKind::ResourceBusy, in_use);
            return Err(refusal(holder, in_use));
        }
    }
}

/// Locks `file`, which was opened as `path`, and marks it as in use.
pub(super) fn lock(
    file: &File,
    path: &Path,
    read_only: bool,
    wait: &mut Wait<'_>,
) -> io::Result<Mark> {
    let kind = if read_only {
        libc::F_RDLCK
    } else {
        libc::F_WRLCK
    };
    while !try_lock(file, kind)? {
        let holder = match Holder::of(file, kind) {
            Holder::Unknown if is_being_probed(file)? => Holder::Prober,
            holder => holder,
        };
        if !wait.pause_for(holder) {
            return Err(refusal(holder, locked_error()));
        }
    }
    reopen(file, path)
        .map(|reopened| Mark::set(file, reopened))
        .inspect_err(|_| unlock(file))
}

/// Closing the descriptor would do the same, but a ring or a forked child can put that off.
pub(super) fn unlock(file: &File) {
    let _ = sys::lock_bytes(file, LockOwner::Description, libc::F_UNLCK, LOCKED_BYTES);
    let _ = file.unlock();
}

/// Takes both kinds of lock or neither, since programs that take one do not see the other.
fn try_lock(file: &File, kind: libc::c_int) -> io::Result<bool> {
    let whole_file = if kind == libc::F_RDLCK {
        file.try_lock_shared()
    } else {
        file.try_lock()
    };
    match whole_file {
        Ok(()) => {}
        Err(TryLockError::WouldBlock) => return Ok(false),
        Err(TryLockError::Error(error)) => {
            let message = format!("the file cannot be locked: {error}");
            return Err(io::Error::new(error.kind(), message));
        }
    }
    match sys::lock_bytes(file, LockOwner::Description, kind, LOCKED_BYTES) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            file.unlock().map(|()| false)
        }
        // A file system with no such locks has no such lockers either.
        _ => Ok(true),
    }
}

fn is_being_probed(file: &File) -> io::Result<bool> {
    if file.metadata()?.file_type().is_block_device() && file.try_lock_shared().is_ok() {
        return file.unlock().map(|()| true);
    }
    Ok(false)
}

/// A second description, if one can be had. Fails if `path` has stopped naming `file`, as it may
/// have during a wait.
fn reopen(file: &File, path: &Path) -> io::Result<Option<File>> {
    let reopened = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
        .ok();
    let named = reopened
        .as_ref()
        .map_or_else(|| fs::metadata(path), File::metadata)?;
    let locked = file.metadata()?;
    if (named.dev(), named.ino()) != (locked.dev(), locked.ino()) {
        return Err(io::Error::other(
            "the file was replaced while it was being opened",
        ));
    }
    Ok(reopened)
}
