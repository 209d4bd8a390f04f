//! What the fault tests share.

use std::fmt::Debug;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use bufpool::sim::Disk;
use bufpool::{Error, ErrorKind, File, FileOptions, Pool};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const TRAILER_BYTES: usize = 8;
/// Only a hang takes this long over one seed.
const HANG: Duration = Duration::from_secs(120);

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

fn number_from_env(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// Runs the seed in `BUFPOOL_SEED`, or as many as `BUFPOOL_SEEDS` says, or `usual_count`. Names the
/// seed that panics or hangs. Returns whether it ran at least the usual count.
pub fn for_each_seed(usual_count: u64, mut run: impl FnMut(u64)) -> bool {
    let seeds = match number_from_env("BUFPOOL_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=number_from_env("BUFPOOL_SEEDS").unwrap_or(usual_count),
    };
    let (started, watched) = mpsc::channel();
    std::thread::spawn(move || {
        let mut current = 0;
        loop {
            match watched.recv_timeout(HANG) {
                Ok(seed) => current = seed,
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    // Not `eprintln`, whose output the harness holds back until the test ends.
                    let message = format!("a run hangs; repeat it with BUFPOOL_SEED={current}\n");
                    std::io::Write::write_all(&mut std::io::stderr(), message.as_bytes()).unwrap();
                    std::process::abort();
                }
            }
        }
    });
    let mut count = 0;
    for seed in seeds {
        started.send(seed).unwrap();
        let outcome = catch_unwind(AssertUnwindSafe(|| run(seed)));
        assert!(
            outcome.is_ok(),
            "a run failed; repeat it with BUFPOOL_SEED={seed}"
        );
        count += 1;
    }
    println!("{count} seeds passed");
    count >= usual_count
}
