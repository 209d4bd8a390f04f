//! Tells a live holder of a file from one whose last transfers are all that remains of it.
//!
//! A file's locks belong to the description that does its transfers, so they last as long as the
//! kernel has one of those in flight, even after the process is gone. To say that it is alive, a
//! holder also sets a mark, which ends with the process.

use std::fs::{self, File};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sys::{self, LockOwner, Mapping};

/// A mark is a shared lock on the byte at its process's number in this range. Other processes and
/// other versions read it, so it must never move.
const MARK_BYTES: Range<i64> = i64::MAX - (1 << 32)..i64::MAX;
/// What the real lock covers. No other program locks exactly this range.
pub(super) const LOCKED_BYTES: Range<i64> = 0..MARK_BYTES.start;

/// A quarter of the usual `vm.max_map_count`, which the rest of the process needs too.
const MOST_MAPPED_MARKS: usize = 16_384;
static MAPPED_MARKS: AtomicUsize = AtomicUsize::new(0);

/// Who stands in the way of an open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holder {
    /// It has the file open and may go on using it.
    Live,
    /// It has closed the file or died, and the kernel is finishing its transfers.
    Departed,
    /// It holds a shared `flock` on a block device and nothing else, as udev does after each close.
    Prober,
    /// It holds no byte lock: another program, or a departed holder in its last moment.
    Unknown,
}

impl Holder {
    /// Judges by the byte locks that conflict with one of `kind`.
    pub(super) fn of(file: &File, kind: libc::c_int) -> Self {
        match sys::conflicting_lock(file, kind, LOCKED_BYTES) {
            None => Self::Unknown,
            Some(bytes) if bytes != LOCKED_BYTES => Self::Live,
            Some(_) => match sys::conflicting_lock(file, libc::F_WRLCK, MARK_BYTES) {
                Some(mark) if !is_exiting(mark.start - MARK_BYTES.start) => Self::Live,
                _ => Self::Departed,
            },
        }
    }
}

/// A killed process keeps its marks until its threads have left the kernel and its memory is freed.
/// A wrong answer, as about a process in another namespace, only changes how long an open waits.
fn is_exiting(process: i64) -> bool {
    const PF_EXITING: u64 = 0x4;
    const PF_SIGNALED: u64 = 0x400;
    const PENDING_KILL: u64 = 1 << (libc::SIGKILL - 1);
    let status = fs::read(format!("/proc/{process}/stat")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    // Fields are numbered as in proc_pid_stat(5). The second, the name, may hold anything.
    let after_name = status.rsplit(')').next().unwrap_or_default();
    let field = |number: usize| {
        let text = after_name.split_whitespace().nth(number - 3);
        text.and_then(|text| text.parse::<u64>().ok()).unwrap_or(0)
    };
    field(9) & (PF_EXITING | PF_SIGNALED) != 0 || field(31) & PENDING_KILL != 0
}

/// Says that this process has a file open, until [`clear`](Self::clear) or the process's end.
pub(super) enum Mark {
    /// Held by a second description that only this mapping keeps open. So it takes no descriptor,
    /// and neither a ring nor a forked child keeps it.
    Mapped { _description: Mapping },
    /// Held by the process, which loses it on closing any descriptor of the file. An open that
    /// conflicts then takes the full wait to fail.
    Fragile,
}

impl Mark {
    /// `reopened` is a second description of `file`, if one could be had.
    pub(super) fn set(file: &File, reopened: Option<File>) -> Self {
        let start = MARK_BYTES.start + i64::from(std::process::id());
        let mark = |file, owner| sys::lock_bytes(file, owner, libc::F_RDLCK, start..start + 1);
        if let Some(reopened) = &reopened
            && MAPPED_MARKS.load(Relaxed) < MOST_MAPPED_MARKS
            && mark(reopened, LockOwner::Description).is_ok()
            && let Ok(_description) = Mapping::of(reopened)
        {
            MAPPED_MARKS.fetch_add(1, Relaxed);
            return Self::Mapped { _description };
        }
        drop(reopened);
        // The real lock does not depend on it.
        let _ = sys::lock_bytes(file, LockOwner::Process, libc::F_RDLCK, start..start + 1);
        Self::Fragile
    }

    pub(super) fn clear(self, file: &File) {
        if let Self::Mapped { .. } = self {
            MAPPED_MARKS.fetch_sub(1, Relaxed);
        } else {
            let _ = sys::lock_bytes(file, LockOwner::Process, libc::F_UNLCK, MARK_BYTES);
        }
    }
}
