//! A pretend write-ahead log for each file, and a witness to every write that reaches the disk.

use std::io;
use std::path::Path;

use bufpool::sim::SECTOR_BYTES;
use bufpool_tests::{set_word, word};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

/// A log sequence number and its hash, at the start of a sector.
const MARK_BYTES: usize = 16;

/// Marks a sector, so that the witness knows which log record it needs wherever it is written.
pub fn mark(sector: &mut [u8], lsn: u64) {
    set_word(sector, lsn);
    set_word(&mut sector[8..], xxh3_64(&lsn.to_le_bytes()));
}

fn marked_lsn(sector: &[u8]) -> Option<u64> {
    let mark = sector.get(..MARK_BYTES)?;
    (word(&mark[8..]) == xxh3_64(&mark[..8])).then(|| word(mark))
}

#[derive(Clone, Default)]
pub struct FileLog {
    durable_lsn: u64,
    /// Since the last flush.
    pub has_failed: bool,
    pub lost_a_write: bool,
}

#[derive(Default)]
pub struct Witness {
    pub files: Vec<FileLog>,
    pub random: Rng,
    pub log_failure_rate: f64,
    pub log_failures: u64,
    /// Kept for the next check, since a panic here would be inside the engine.
    pub violation: Option<String>,
    pub logged_sectors: u64,
    pub logged_side_sectors: u64,
    pub reordered_writes: u64,
    misdirected_writes: u64,
    side_offset: u64,
}

impl Witness {
    /// The hook. It makes no more durable than it is asked to.
    pub fn make_durable(&mut self, file: usize, lsn: u64) -> io::Result<()> {
        let log = &mut self.files[file];
        if self.random.f64() < self.log_failure_rate {
            log.has_failed = true;
            self.log_failures += 1;
            return Err(io::Error::other("the log's disk failed"));
        }
        log.durable_lsn = log.durable_lsn.max(lsn);
        Ok(())
    }

    /// Files are named by their index. `misdirected_writes` is the disk's count, with this write.
    pub fn see_write(&mut self, path: &Path, offset: u64, bytes: &[u8], misdirected_writes: u64) {
        let index: usize = path.file_stem().unwrap().to_str().unwrap().parse().unwrap();
        let (log, is_side_file) = (&mut self.files[index], path.extension().is_some());
        log.lost_a_write |= misdirected_writes > self.misdirected_writes;
        self.misdirected_writes = misdirected_writes;
        for lsn in bytes.chunks(SECTOR_BYTES).filter_map(marked_lsn) {
            self.logged_sectors += 1;
            self.logged_side_sectors += u64::from(is_side_file);
            if lsn > log.durable_lsn {
                self.violation = Some(format!(
                    "{path:?} was given change {lsn} with its log durable to {}",
                    log.durable_lsn
                ));
            }
        }
        // A side file's header is submitted before its copies, and both before any other write.
        self.reordered_writes += u64::from(is_side_file && offset == 0 && self.side_offset >= 8192);
        self.side_offset = if is_side_file { offset } else { 0 };
    }
}
