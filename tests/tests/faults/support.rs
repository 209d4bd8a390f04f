//! What the fault tests share.

use std::fmt::Debug;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::ThreadId;
use std::time::Duration;

use bufpool::sim::Disk;
use bufpool::{Error, ErrorKind, File, FileOptions, Pool};
pub use bufpool_tests::seeds::for_each_seed;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const TRAILER_BYTES: usize = 8;
/// Only a hang takes this long.
pub const HANG: Duration = Duration::from_secs(120);

/// A pool on a simulated disk, which writes only when a call needs it to.
pub fn pool_on(disk: &Disk, frames: usize) -> Pool {
    let builder = Pool::builder().simulated_disk(disk.clone()).frames(frames);
    builder
        .background_writer(false)
        .read_ahead(false)
        .build()
        .unwrap()
}

/// A new file of zeros, flushed.
pub fn create(pool: &Pool, path: impl AsRef<Path>, options: FileOptions, pages: u64) -> File {
    let file = pool.open(path, options.create(true)).unwrap();
    file.set_page_count(pages).unwrap();
    file.flush().unwrap();
    file
}

pub fn checksummed() -> FileOptions {
    FileOptions::new().checksums(true)
}

pub fn double_written() -> FileOptions {
    checksummed().double_write(true)
}

pub fn fill(file: &File, page: u64, byte: u8) {
    file.overwrite(page).unwrap().fill(byte);
}

/// A logged change, which leaves its number in the page's first byte.
pub fn change(file: &File, page: u64, lsn: u64) {
    let mut guard = file.write(page).unwrap();
    guard.set_lsn(lsn);
    guard[0] = lsn as u8;
}

/// A log whose hook returns only once it has been released.
#[derive(Clone, Default)]
pub struct StuckLog(Arc<(Mutex<LogState>, Condvar)>);

#[derive(Default)]
struct LogState {
    is_released: bool,
    callers: Vec<ThreadId>,
}

impl StuckLog {
    pub fn options(&self) -> FileOptions {
        let log = self.clone();
        FileOptions::new().write_ahead(move |_| {
            log.change(|state| state.callers.push(std::thread::current().id()));
            log.wait_until(|state| state.is_released);
            Ok(())
        })
    }

    pub fn await_a_call(&self) {
        self.wait_until(|state| !state.callers.is_empty());
    }

    pub fn callers(&self) -> Vec<ThreadId> {
        self.0.0.lock().unwrap().callers.clone()
    }

    pub fn release(&self) {
        self.change(|state| state.is_released = true);
    }

    /// So that a file can be dropped, even after a failed assertion.
    pub fn release_on_drop(&self) -> impl Drop {
        struct Release<'a>(&'a StuckLog);
        impl Drop for Release<'_> {
            fn drop(&mut self) {
                self.0.release();
            }
        }
        Release(self)
    }

    fn change(&self, change: impl FnOnce(&mut LogState)) {
        change(&mut self.0.0.lock().unwrap());
        self.0.1.notify_all();
    }

    fn wait_until(&self, holds: impl Fn(&LogState) -> bool) {
        let (state, changed) = &*self.0;
        let waited = changed.wait_timeout_while(state.lock().unwrap(), HANG, |state| !holds(state));
        let timed_out = waited.unwrap().1.timed_out();
        assert!(!timed_out, "the log was waited for, or never asked");
    }
}

#[track_caller]
pub fn assert_filled(file: &File, page: u64, byte: u8) {
    let guard = file.read(page).unwrap();
    assert!(
        guard.iter().all(|&found| found == byte),
        "page {page} is not all {byte}"
    );
}

#[track_caller]
pub fn expect_error<T: Debug>(outcome: Result<T, Error>, kind: ErrorKind, words: &str) -> Error {
    let error = outcome.unwrap_err();
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{error:?}"
    );
    error
}

/// Changes a real file behind the pool's back.
pub fn damage(path: &Path, offset: usize, bytes: &[u8]) {
    let file = std::fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(bytes, offset as u64).unwrap();
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |all, byte| all | byte) == 0
}

/// A stored page without its trailer, or `None` if it is damaged. Follows docs/formats.md, and
/// shares no code with the pool.
pub fn checked_body(stored: &[u8], page: u64) -> Option<&[u8]> {
    let (body, trailer) = stored.split_at(stored.len() - TRAILER_BYTES);
    (trailer == xxh3_64_with_seed(body, page).to_le_bytes() || is_zero(stored)).then_some(body)
}
