//! What the fault tests share.

use std::fmt::Debug;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bufpool::sim::Disk;
use bufpool::{Error, ErrorKind, File, FileOptions, Pool};
pub use bufpool_tests::seeds::for_each_seed;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const TRAILER_BYTES: usize = 8;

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
