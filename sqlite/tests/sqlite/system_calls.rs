//! Watching, and failing, the stock VFS's system calls. It affects the whole process.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use rusqlite::Connection;

use crate::{run, start_log};

/// What a kill would leave in a folder.
pub type Image = BTreeMap<PathBuf, Vec<u8>>;

/// The folder that is being watched, and its images so far.
static WATCH: Mutex<Option<(PathBuf, Vec<Image>)>> = Mutex::new(None);
/// How many of the stock VFS's reads are to succeed before one fails. None does if it is negative.
pub static READS_BEFORE_FAILURE: AtomicI64 = AtomicI64::new(-1);

/// Whether the stock VFS has locked the byte that tells others of a live writer.
pub static HAS_RESERVED: AtomicBool = AtomicBool::new(false);
const RESERVED_BYTE: i64 = (1 << 30) + 1;

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    (fs::read_dir(folder).unwrap()).map(|entry| entry.unwrap().path())
}

fn take_image() {
    if let Some((folder, images)) = &mut *WATCH.lock().unwrap() {
        let with_bytes = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        images.push(files_in(folder).map(with_bytes).collect());
    }
}

pub fn restore(folder: &Path, image: &Image) {
    files_in(folder).for_each(|path| fs::remove_file(path).unwrap());
    for (path, bytes) in image {
        fs::write(path, bytes).unwrap();
    }
}

/// Has the stock VFS, and so every journal and log, call [`take_image`] before each change.
pub fn watch_system_calls() {
    unsafe extern "C" fn pread(fd: c_int, to: *mut c_void, len: usize, at: i64) -> isize {
        let fails = READS_BEFORE_FAILURE.fetch_sub(1, Relaxed) == 0;
        // SAFETY: the arguments are SQLite's, or the descriptor is none.
        unsafe { libc::pread(if fails { -1 } else { fd }, to, len, at) }
    }
    unsafe extern "C" fn pwrite(fd: c_int, from: *const c_void, len: usize, at: i64) -> isize {
        take_image();
        // SAFETY: the arguments are SQLite's.
        unsafe { libc::pwrite(fd, from, len, at) }
    }
    unsafe extern "C" fn ftruncate(fd: c_int, len: i64) -> c_int {
        take_image();
        // SAFETY: the arguments are SQLite's.
        unsafe { libc::ftruncate(fd, len) }
    }
    unsafe extern "C" fn unlink(path: *const c_char) -> c_int {
        take_image();
        // SAFETY: the argument is SQLite's.
        unsafe { libc::unlink(path) }
    }
    unsafe extern "C" fn fcntl(fd: c_int, command: c_int, lock: *const libc::flock) -> c_int {
        // SAFETY: the arguments are SQLite's, and this command's is a lock.
        unsafe {
            if command == libc::F_SETLK && (*lock).l_start == RESERVED_BYTE {
                HAS_RESERVED.store(true, Relaxed);
            }
            libc::fcntl(fd, command, lock)
        }
    }
    let replacements: [(&CStr, *const ()); 7] = [
        (c"fcntl", fcntl as _),
        (c"pread", pread as _),
        (c"pread64", pread as _),
        (c"pwrite", pwrite as _),
        (c"pwrite64", pwrite as _),
        (c"ftruncate", ftruncate as _),
        (c"unlink", unlink as _),
    ];
    start_log();
    // SAFETY: no other thread uses SQLite, and each function has the type of the one it replaces.
    unsafe {
        let stock = rusqlite::ffi::sqlite3_vfs_find(c"unix".as_ptr());
        for (name, function) in replacements {
            let function = std::mem::transmute::<*const (), unsafe extern "C" fn()>(function);
            let code = (*stock).xSetSystemCall.unwrap()(stock, name.as_ptr(), Some(function));
            assert_eq!(code, 0, "{name:?}");
        }
    }
}

/// Runs `sql`, and returns all that a kill in it could leave.
pub fn images_of(db: &Connection, folder: &Path, sql: &str) -> Vec<Image> {
    *WATCH.lock().unwrap() = Some((folder.to_owned(), Vec::new()));
    run(db, sql);
    take_image();
    let (_, mut images) = WATCH.lock().unwrap().take().unwrap();
    images.dedup();
    images
}
