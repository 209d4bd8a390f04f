//! The redo log, with group commit.
//!
//! A record's number (LSN) is its offset in the file. Trimming discards the pages before one, so the
//! file is sparse and nothing moves. The log has a small pool of its own, because the tree's
//! write-ahead hook must not use the tree's pool.
//!
//! Locks are taken in this order: the tree's page guards, `disk`, `tail`.

use std::io;
use std::path::Path;
use std::sync::Mutex;

use bufpool::{File, FileOptions, Pool};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::change::take;

pub type Lsn = u64;
pub type Record = (Lsn, Vec<u8>);

/// With the version. The first number that recovery needs follows it, in the same sector, so that a
/// power cut cannot tear them.
const MAGIC: [u8; 8] = *b"BTREELG1";
/// Past the header's page, whatever the page size. It also leaves 0 for a page with no changes.
const FIRST_LSN: Lsn = 1 << 16;
/// A record's length in 4 bytes, and its checksum in 8.
const FRAMING_BYTES: usize = 12;

pub struct Log {
    file: File,
    disk: Mutex<Disk>,
    /// Apart from `disk`, so that appending never waits for a sync.
    tail: Mutex<Tail>,
}

/// The records that are durable.
struct Disk {
    start: Lsn,
    end: Lsn,
    /// After a failure, only recovery can tell what the log holds.
    has_failed: bool,
}

/// The records that are only in memory.
struct Tail {
    bytes: Vec<u8>,
    end: Lsn,
}

impl Log {
    /// Opens or creates the log, and returns the records in it.
    pub fn open(pool: &Pool, path: &Path) -> io::Result<(Self, Vec<Record>)> {
        let file = pool.open(path, FileOptions::new().create(true))?;
        file.ensure_page_count(FIRST_LSN / file.page_len() as u64)?;
        let start = match file.read(0)?.as_chunks().0 {
            [MAGIC, start, ..] => Lsn::from_le_bytes(*start),
            [[0, ..], ..] => FIRST_LSN,
            _ => return Err(io::Error::other(format!("{path:?} is not a tree's log"))),
        };
        let mut bytes = vec![0; file.len().saturating_sub(start) as usize];
        file.read_at(start, &mut bytes)?;
        // The log ends at the first bad record, which is where a crash cut a write short.
        let (mut rest, mut end, mut records) = (&bytes[..], start, Vec::new());
        while let Some(record) = take_record(&mut rest, end) {
            records.push((end, record.to_vec()));
            end += (FRAMING_BYTES + record.len()) as u64;
        }
        // Good records may lie beyond it, and must not come back. The flush also syncs what a
        // killed process left unsynced, before any page comes to depend on it.
        file.set_len(end)?;
        file.flush()?;
        let (has_failed, bytes) = (false, Vec::new());
        let disk = Mutex::new(Disk {
            start,
            end,
            has_failed,
        });
        let tail = Mutex::new(Tail { bytes, end });
        Ok((Self { file, disk, tail }, records))
    }

    /// Adds a record in memory. `announce` gets its number before any other thread can learn of it.
    pub fn append(&self, record: &[u8], announce: impl FnOnce(Lsn)) -> Lsn {
        let mut tail = self.tail.lock().unwrap();
        let lsn = tail.end;
        tail.bytes.extend((record.len() as u32).to_le_bytes());
        (tail.bytes).extend(xxh3_64_with_seed(record, lsn).to_le_bytes());
        tail.bytes.extend(record);
        tail.end += (FRAMING_BYTES + record.len()) as u64;
        announce(lsn);
        lsn
    }

    /// The number that the next record will get. Every earlier one has been announced.
    pub fn end(&self) -> Lsn {
        self.tail.lock().unwrap().end
    }

    /// Returns once the records up to `lsn` are durable. Threads that wait here share one sync.
    pub fn make_durable(&self, lsn: Lsn) -> io::Result<()> {
        let mut disk = self.disk.lock().unwrap();
        if lsn < disk.end {
            return Ok(());
        } else if std::mem::replace(&mut disk.has_failed, true) {
            return Err(io::Error::other("the log failed: open the tree again"));
        }
        let bytes = std::mem::take(&mut self.tail.lock().unwrap().bytes);
        let end = disk.end + bytes.len() as u64;
        // Whole pages, which direct I/O writes fastest.
        (self.file).ensure_page_count(end.div_ceil(self.file.page_len() as u64))?;
        self.file.write_at(disk.end, &bytes)?;
        self.file.flush()?;
        (disk.end, disk.has_failed) = (end, false);
        Ok(())
    }

    /// Forgets the records before `lsn`, which is a record's number or the end.
    pub fn trim_before(&self, lsn: Lsn) -> io::Result<()> {
        let mut disk = self.disk.lock().unwrap();
        let (old, new) = (disk.start, lsn.clamp(disk.start, disk.end));
        if new > old {
            self.file.write(0)?[..16].copy_from_slice(&[MAGIC, new.to_le_bytes()].concat());
            self.file.flush()?;
            disk.start = new;
            let page_len = self.file.page_len() as u64;
            self.file.discard(old / page_len..new / page_len)?;
        }
        Ok(())
    }

    pub fn close(&self) -> io::Result<()> {
        Ok(self.file.close()?)
    }
}

/// The number seeds the checksum, so that bytes from elsewhere never pass for a record.
fn take_record<'a>(bytes: &mut &'a [u8], lsn: Lsn) -> Option<&'a [u8]> {
    let len = u32::from_le_bytes(take(bytes)?) as usize;
    let checksum = u64::from_le_bytes(take(bytes)?);
    (bytes.split_off(..len)).filter(|record| xxh3_64_with_seed(record, lsn) == checksum)
}
