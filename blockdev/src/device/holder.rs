//! Tells a live holder of a file from one whose last transfers are all that remains of it.
//!
//! A file's locks belong to the description that does its transfers, so they last as long as the
//! kernel has one of those in flight, even after the process is gone. To say that it is alive, a
//! holder also sets a mark, which ends with the process.

use std::fs::{self, File};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sys::{self, FileSystem, LockOwner, Mapping};

/// What the real lock covers. No other program locks exactly this range. Other processes and other
/// versions read these ranges, so they must never move.
pub(super) const LOCKED_BYTES: Range<i64> = 0..i64::MAX - (1 << 32);
/// A mark is a shared lock on the byte at its process's number, which Linux keeps below 2^22.
const MARK_BYTES: Range<i64> = LOCKED_BYTES.end..LOCKED_BYTES.end + (1 << 22);
/// A signature is a shared lock that starts at its process's number, and whose length tells when
/// the process started.
const SIGNATURE_BYTES: Range<i64> = MARK_BYTES.end..i64::MAX;

/// A quarter of the usual `vm.max_map_count`, which the rest of the process needs too.
const MOST_MAPPED_MARKS: usize = 16_384;
static MAPPED_MARKS: AtomicUsize = AtomicUsize::new(0);

/// Who stands in the way of an open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holder {
    /// It has the file open and may go on using it.
    Live,
    /// Its mark is gone but its process runs, so it is live unless it has just called `exec`.
    Signed,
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
            None => return Self::Unknown,
            Some(bytes) if bytes != LOCKED_BYTES => return Self::Live,
            Some(_) => {}
        }
        let find = |bytes: Range<i64>| {
            let lock = sys::conflicting_lock(file, libc::F_WRLCK, bytes.clone())?;
            Some((Process::numbered(lock.start - bytes.start), lock))
        };
        if find(MARK_BYTES).is_some_and(|(process, _)| !process.is_some_and(|it| it.is_exiting)) {
            return Self::Live;
        }
        match find(SIGNATURE_BYTES) {
            Some((Some(process), lock)) if !process.is_exiting && process.signature == lock => {
                Self::Signed
            }
            _ => Self::Departed,
        }
    }
}

/// What `/proc` says. A wrong answer, as about another namespace, only changes how long an open waits.
struct Process {
    /// A killed process keeps its marks until its threads have left the kernel and its memory is freed.
    is_exiting: bool,
    signature: Range<i64>,
}

impl Process {
    fn numbered(number: i64) -> Option<Self> {
        const PF_EXITING: u64 = 0x4;
        const PF_SIGNALED: u64 = 0x400;
        const KILL: u64 = 1 << (libc::SIGKILL - 1);
        let status = fs::read(format!("/proc/{number}/stat")).ok()?;
        let status = String::from_utf8_lossy(&status);
        // Fields are numbered as in proc_pid_stat(5). The second, the name, may hold anything.
        let fields: Vec<_> = status.rsplit(')').next()?.split_whitespace().collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let (flags, start_time, pending_signals) = (field(9)?, field(22)?, field(31)?);
        let start = SIGNATURE_BYTES.start + number;
        Some(Self {
            is_exiting: flags & (PF_EXITING | PF_SIGNALED) != 0 || pending_signals & KILL != 0,
            signature: start..start + 1 + (start_time % (1 << 31)) as i64,
        })
    }
}

/// Says that this process has a file open, until [`clear`](Self::clear) or the process's end.
pub(super) enum Mark {
    /// Held by a second description that only this mapping keeps open. So it takes no descriptor,
    /// and neither a ring nor a forked child keeps it.
    Mapped { _description: Mapping },
    /// Held by the process, which loses it on closing any descriptor of the file. So the file also
    /// gets a signature, which lasts like the real lock and can be checked against `/proc`.
    Signed,
}

impl Mark {
    /// `reopened` is a second description of `file`, if one could be had.
    pub(super) fn set(file: &File, reopened: Option<File>) -> Self {
        let number = i64::from(std::process::id());
        let mark = MARK_BYTES.start + number..MARK_BYTES.start + number + 1;
        if let Some(_description) = reopened.and_then(|reopened| map_marked(reopened, &mark))
            && sys::conflicting_lock(file, libc::F_WRLCK, mark.clone()).is_some()
        {
            MAPPED_MARKS.fetch_add(1, Relaxed);
            return Self::Mapped { _description };
        }
        // The real lock depends on neither.
        let _ = sys::lock_bytes(file, LockOwner::Process, libc::F_RDLCK, mark);
        if let Some(Process { signature, .. }) = Process::numbered(number) {
            let _ = sys::lock_bytes(file, LockOwner::Description, libc::F_RDLCK, signature);
        }
        Self::Signed
    }

    pub(super) fn clear(self, file: &File) {
        if let Self::Mapped { .. } = self {
            MAPPED_MARKS.fetch_sub(1, Relaxed);
        } else {
            let _ = sys::lock_bytes(file, LockOwner::Process, libc::F_UNLCK, MARK_BYTES);
            let _ = sys::lock_bytes(file, LockOwner::Description, libc::F_UNLCK, SIGNATURE_BYTES);
        }
    }
}

/// Where one file system is stacked on another, a mapping keeps the lower file, and not the mark.
fn map_marked(file: File, mark: &Range<i64>) -> Option<Mapping> {
    if MAPPED_MARKS.load(Relaxed) >= MOST_MAPPED_MARKS
        || sys::file_system(&file) == FileSystem::Overlay
    {
        return None;
    }
    sys::lock_bytes(&file, LockOwner::Description, libc::F_RDLCK, mark.clone()).ok()?;
    Mapping::of(&file).ok()
}
