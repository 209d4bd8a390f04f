//! The system calls for namespaces, mounts and loop devices.

use std::cell::Cell;
use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use libc::c_int;

pub const LOOP_CONTROL: &str = "/dev/loop-control";

// From linux/loop.h, linux/fs.h and linux/prctl.h.
const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
const LO_FLAGS_DIRECT_IO: u32 = 16;
const BLKFLSBUF: libc::Ioctl = 0x1261;
const PR_SET_IO_FLUSHER: c_int = 57;

/// `struct loop_config`, with the fields that stay zero run together.
#[repr(C, align(8))]
struct LoopConfig {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u32; 60],
}
const _: () = assert!(size_of::<LoopConfig>() == 304);

/// The mount namespace that this process started in.
static FIRST_NAMESPACE: OnceLock<File> = OnceLock::new();

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result)
}

fn c_string(text: impl AsRef<OsStr>) -> CString {
    CString::new(text.as_ref().as_bytes()).unwrap()
}

pub fn open_node(path: impl AsRef<Path>) -> io::Result<File> {
    let path = path.as_ref();
    let named = |error| io::Error::other(format!("{}: {error}", path.display()));
    let opened = File::options().read(true).write(true).open(path);
    opened.map_err(named)
}

/// Gives this thread mounts of its own, unless it has them.
pub fn enter_private_namespace() -> io::Result<()> {
    thread_local!(static ENTERED: Cell<bool> = const { Cell::new(false) });
    if ENTERED.get() {
        return Ok(());
    }
    let current = File::open("/proc/self/ns/mnt")?;
    FIRST_NAMESPACE.get_or_init(|| current);
    // SAFETY: the call takes no pointers.
    check(unsafe { libc::unshare(libc::CLONE_NEWNS) })
        .map_err(|error| io::Error::other(format!("mounting needs root: {error}")))?;
    let private = libc::MS_REC | libc::MS_PRIVATE;
    mount(Path::new("none"), Path::new("/"), "", private, "")?;
    ENTERED.set(true);
    Ok(())
}

/// Keeps a child out of this thread's private namespace.
pub fn in_first_namespace(command: &mut Command) -> &mut Command {
    let namespace = FIRST_NAMESPACE.get().unwrap().as_raw_fd();
    // SAFETY: the closure makes one system call, on a descriptor that is never closed.
    unsafe { command.pre_exec(move || check(libc::setns(namespace, libc::CLONE_NEWNS)).map(drop)) }
}

pub fn mount(
    source: &Path,
    target: &Path,
    kind: &str,
    flags: libc::c_ulong,
    options: &str,
) -> io::Result<()> {
    let (source, target) = (c_string(source), c_string(target));
    let (kind, options) = (c_string(kind), c_string(options));
    let data = options.as_ptr().cast();
    // SAFETY: the strings outlive the call.
    check(unsafe { libc::mount(source.as_ptr(), target.as_ptr(), kind.as_ptr(), flags, data) })?;
    Ok(())
}

pub fn unmount(target: &Path, flags: c_int) -> io::Result<()> {
    let target = c_string(target);
    // SAFETY: the string outlives the call.
    check(unsafe { libc::umount2(target.as_ptr(), flags) }).map(drop)
}

/// Asks that this process never be made to free memory by writing to the disk that it serves.
pub fn declare_io_flusher() {
    // SAFETY: the call takes no pointers.
    unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1_u64, 0_u64, 0_u64, 0_u64) };
}

pub fn memory_file() -> io::Result<File> {
    // SAFETY: the name is static, and nothing else owns the new descriptor.
    unsafe {
        let fd = check(libc::memfd_create(c"image".as_ptr(), libc::MFD_CLOEXEC))?;
        Ok(File::from_raw_fd(fd))
    }
}

/// The first offset from `offset` on that is not in a hole.
pub fn next_data(file: &File, offset: u64) -> Option<u64> {
    // SAFETY: the call takes no pointers.
    let found = unsafe { libc::lseek(file.as_raw_fd(), offset as _, libc::SEEK_DATA) };
    found.try_into().ok()
}

/// The kernel detaches it once it is neither open nor mounted.
pub struct LoopDevice {
    path: PathBuf,
    node: File,
}

impl LoopDevice {
    pub fn attach(backing: &File) -> io::Result<Self> {
        let config = LoopConfig {
            fd: backing.as_raw_fd() as u32,
            block_size: super::SECTOR_BYTES as u32,
            before_flags: [0; _],
            // Only direct transfers are passed on without waiting for the one before.
            flags: LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO,
            after_flags: [0; _],
        };
        let control = open_node(LOOP_CONTROL)?;
        loop {
            // SAFETY: the call takes no pointers.
            let number = check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
            let path = PathBuf::from(format!("/dev/loop{number}"));
            let node = open_node(&path)?;
            // SAFETY: `config` has the kernel's layout, and outlives the call.
            match check(unsafe { libc::ioctl(node.as_raw_fd(), LOOP_CONFIGURE, &raw const config) })
            {
                // Someone else was quicker to take it.
                Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {}
                outcome => return outcome.map(|_| Self { path, node }),
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether no file system, in any namespace, is using it.
    pub fn is_free(&self) -> bool {
        let mut access = File::options();
        access.read(true).custom_flags(libc::O_EXCL);
        access.open(&self.path).is_ok()
    }

    pub fn drop_cache(&self) -> io::Result<()> {
        // SAFETY: the call takes no pointers.
        check(unsafe { libc::ioctl(self.node.as_raw_fd(), BLKFLSBUF, 0) }).map(drop)
    }
}
