//! The system calls that the standard library lacks.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use crate::request::{Attempt, Direction};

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

/// Takes or releases an open file description lock on the whole file, without waiting.
pub(crate) fn lock_every_byte(file: &File, kind: libc::c_int) -> io::Result<()> {
    // SAFETY: all zeros is a valid `flock`, and means from the start to beyond any end.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind as _;
    // SAFETY: the call reads one `flock`.
    check(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock) }).map(drop)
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

/// Writes out whatever the kernel's cache holds of `file`, and then drops it from the cache.
pub(crate) fn write_out_and_evict(file: &File) -> io::Result<()> {
    let fd = file.as_raw_fd();
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes no pointers.
    check_uninterrupted(|| unsafe { libc::sync_file_range(fd, 0, 0, flags) })?;
    // SAFETY: the call takes no pointers. It is only advice, so its result does not matter.
    unsafe { libc::posix_fadvise(fd, 0, 0, libc::POSIX_FADV_DONTNEED) };
    Ok(())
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
