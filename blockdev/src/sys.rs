//! The system calls that the standard library lacks.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use crate::transfer::{Attempt, Direction};

fn check(status: libc::c_int) -> io::Result<libc::c_int> {
    if status < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(status)
    }
}

fn check_uninterrupted(mut call: impl FnMut() -> libc::c_int) -> io::Result<libc::c_int> {
    loop {
        match check(call()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// One `preadv` or `pwritev`.
pub(crate) fn transfer(file: &File, attempt: &Attempt<'_>) -> io::Result<usize> {
    let call = match attempt.direction() {
        Direction::Read => libc::preadv,
        Direction::Write => libc::pwritev,
    };
    let segments = attempt.segments();
    let offset = attempt.offset_bytes() as _;
    // SAFETY: `Segment` is laid out as `iovec`, and an `Attempt` vouches for the memory.
    let moved = unsafe {
        call(
            file.as_raw_fd(),
            segments.as_ptr().cast(),
            segments.len() as _,
            offset,
        )
    };
    usize::try_from(moved).map_err(|_| io::Error::last_os_error())
}

/// Whose a byte lock is, and so when it ends.
#[derive(Clone, Copy)]
pub(crate) enum LockOwner {
    /// The open file description's: it ends with the last reference to that.
    Description,
    /// The process's: it ends when the process closes any descriptor of the file.
    Process,
}

fn describe_lock(kind: libc::c_int, bytes: Range<i64>) -> libc::flock {
    // SAFETY: all zeros is a valid `flock`, whose range counts from the start of the file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as _;
    lock.l_start = bytes.start;
    lock.l_len = bytes.end - bytes.start;
    lock
}

/// Takes or releases a lock on `bytes`, without waiting.
pub(crate) fn lock_bytes(
    file: &File,
    owner: LockOwner,
    kind: libc::c_int,
    bytes: Range<i64>,
) -> io::Result<()> {
    let command = match owner {
        LockOwner::Description => libc::F_OFD_SETLK,
        LockOwner::Process => libc::F_SETLK,
    };
    let lock = describe_lock(kind, bytes);
    // SAFETY: the call reads one `flock`.
    check(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw const lock) }).map(drop)
}

/// The range of some lock that keeps one of `kind` off `bytes`. An endless range comes back empty.
pub(crate) fn conflicting_lock(
    file: &File,
    kind: libc::c_int,
    bytes: Range<i64>,
) -> Option<Range<i64>> {
    let mut lock = describe_lock(kind, bytes);
    // SAFETY: the call reads and writes one `flock`.
    check(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) }).ok()?;
    (libc::c_int::from(lock.l_type) != libc::F_UNLCK)
        .then(|| lock.l_start..lock.l_start.saturating_add(lock.l_len))
}

/// An inaccessible page, which keeps a file's description open without a descriptor.
pub(crate) struct Mapping {
    address: usize,
    /// A forked child has no such page, and may have put something else at its address.
    process: u32,
}

impl Mapping {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        let (anywhere, fd) = (std::ptr::null_mut(), file.as_raw_fd());
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { libc::mmap(anywhere, 1, libc::PROT_NONE, libc::MAP_PRIVATE, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mapping = Self {
            address: start.addr(),
            process: std::process::id(),
        };
        // SAFETY: the page is ours, and nothing reads it.
        check(unsafe { libc::madvise(start, 1, libc::MADV_DONTFORK) }).map(|_| mapping)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.process == std::process::id() {
            // SAFETY: the page is ours, and nothing points into it.
            unsafe { libc::munmap(std::ptr::without_provenance_mut(self.address), 1) };
        }
    }
}

pub(crate) fn memory_page_bytes() -> u64 {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// Sets or clears `O_DIRECT`, for every transfer that starts from now on. `file` must have been
/// opened with none of the other flags that `F_SETFL` sets.
pub(crate) fn set_direct(file: &File, direct: bool) -> io::Result<()> {
    let flags = if direct { libc::O_DIRECT } else { 0 };
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, flags) }).map(drop)
}

/// The file systems that need care of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileSystem {
    Ext4,
    Xfs,
    Overlay,
    Other,
}

pub(crate) fn file_system(file: &File) -> FileSystem {
    // SAFETY: the struct holds only integers.
    let mut status: libc::statfs = unsafe { std::mem::zeroed() };
    // SAFETY: `status` has room for the answer, and is left alone on failure.
    unsafe { libc::fstatfs(file.as_raw_fd(), &raw mut status) };
    match status.f_type as u32 {
        0xef53 => FileSystem::Ext4,
        0x5846_5342 => FileSystem::Xfs,
        0x794c_7630 => FileSystem::Overlay,
        _ => FileSystem::Other,
    }
}

pub(crate) fn remove_attribute(file: &File, name: &CStr) -> io::Result<()> {
    // SAFETY: the name is a C string.
    check(unsafe { libc::fremovexattr(file.as_raw_fd(), name.as_ptr()) }).map(drop)
}

pub(crate) fn remove_attribute_at(path: &CStr, name: &CStr) -> io::Result<()> {
    // SAFETY: both are C strings.
    check(unsafe { libc::removexattr(path.as_ptr(), name.as_ptr()) }).map(drop)
}

/// What `statx` says direct I/O must be aligned to. Zero means that the file cannot do it.
pub(crate) fn reported_direct_alignment(file: &File) -> Option<usize> {
    let mut status = MaybeUninit::<libc::statx>::zeroed();
    let (fd, wanted) = (file.as_raw_fd(), libc::STATX_DIOALIGN);
    // SAFETY: the path is a C string, and `status` has room for the answer.
    check(unsafe {
        libc::statx(
            fd,
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            wanted,
            status.as_mut_ptr(),
        )
    })
    .ok()?;
    // SAFETY: the struct holds only integers, and started as zeros.
    let status = unsafe { status.assume_init() };
    let alignment = status.stx_dio_offset_align.max(status.stx_dio_mem_align);
    (status.stx_mask & wanted != 0).then_some(alignment as usize)
}

pub(crate) fn logical_sector_bytes(block_device: &File) -> io::Result<usize> {
    let mut bytes: libc::c_int = 0;
    // SAFETY: BLKSSZGET stores one int.
    check(unsafe { libc::ioctl(block_device.as_raw_fd(), libc::BLKSSZGET, &raw mut bytes) })?;
    Ok(bytes as usize)
}

pub(crate) fn fallocate(
    file: &File,
    mode: libc::c_int,
    offset_bytes: u64,
    len_bytes: u64,
) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    check_uninterrupted(|| unsafe {
        libc::fallocate(file.as_raw_fd(), mode, offset_bytes as _, len_bytes as _)
    })
    .map(drop)
}

fn sync_file_range(file: &File, flags: libc::c_uint) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    check_uninterrupted(|| unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) })
        .map(drop)
}

/// Writes the file's dirty pages and waits for them, without flushing the disk's own cache.
pub(crate) fn write_out(file: &File) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    sync_file_range(file, flags)
}

/// Waits for the pages that are being written, and starts on no others.
pub(crate) fn await_write_out(file: &File) -> io::Result<()> {
    sync_file_range(file, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
}

fn advise(file: &File, advice: libc::c_int) {
    // SAFETY: the call takes no pointers. It is only advice, so its result does not matter.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, advice) };
}

/// Drops the file's clean pages from the kernel's cache: all of them, since advice on a range spares
/// any large folio that reaches out of it.
pub(crate) fn evict(file: &File) {
    advise(file, libc::POSIX_FADV_DONTNEED);
}

pub(crate) fn forgo_read_ahead(file: &File) {
    advise(file, libc::POSIX_FADV_RANDOM);
}

pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::syncfs(file.as_raw_fd()) }).map(drop)
}

/// The soft limit on `resource`; `usize::MAX` if there is none.
pub(crate) fn soft_limit(resource: libc::c_int) -> usize {
    let mut limit = libc::rlimit {
        rlim_cur: libc::RLIM_INFINITY,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: `limit` has room for the answer, and is left alone on failure.
    unsafe { libc::getrlimit(resource as _, &raw mut limit) };
    usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
}

/// An edge-triggered epoll set.
pub(crate) struct Epoll(OwnedFd);

impl Epoll {
    pub(crate) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = check(unsafe { libc::epoll_create1(libc::EPOLL_CLOEXEC) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    /// Reports `fd` as bit `bit` of [`wait`](Self::wait) whenever it gets more to read.
    pub(crate) fn add(&self, fd: RawFd, bit: usize) -> io::Result<()> {
        let mut event = libc::epoll_event {
            events: (libc::EPOLLIN | libc::EPOLLET) as u32,
            u64: 1 << bit,
        };
        // SAFETY: `event` outlives the call.
        check(unsafe {
            libc::epoll_ctl(self.0.as_raw_fd(), libc::EPOLL_CTL_ADD, fd, &raw mut event)
        })
        .map(drop)
    }

    /// Sleeps until some descriptors are ready, and returns their bits.
    pub(crate) fn wait(&self) -> io::Result<u64> {
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; u64::BITS as usize];
        // SAFETY: `events` has room for as many as the call is told.
        let count = check_uninterrupted(|| unsafe {
            libc::epoll_wait(
                self.0.as_raw_fd(),
                events.as_mut_ptr(),
                events.len() as _,
                -1,
            )
        })?;
        Ok(events[..count as usize]
            .iter()
            .fold(0, |bits, event| bits | event.u64))
    }
}
