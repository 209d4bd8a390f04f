//! The redo log. It uses plain files, because the write-ahead hook must not use the pool.
//!
//! Locks are taken in this order: page guards, `disk`, `tail`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::record::{Lsn, RECORD_BYTES, Transfer, decode_header, encode_header};

pub struct Log {
    folder: Folder,
    disk: Mutex<Disk>,
    /// Apart from `disk`, so that appending never waits for a sync.
    tail: Mutex<Tail>,
}

/// The records that are durable.
struct Disk {
    /// `None` after a failure. A second sync can succeed where the first lost the data, so only
    /// recovery can tell what the log holds.
    file: Option<File>,
    end: Lsn,
}

/// The records that are only in memory.
struct Tail {
    bytes: Vec<u8>,
    end: Lsn,
}

impl Log {
    /// Opens or creates the log, and returns the records in it.
    pub fn open(folder: &Path) -> io::Result<(Self, Vec<(Lsn, Transfer)>)> {
        let folder = Folder::lock(folder)?;
        let bytes = match folder.read_log() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => encode_header(1).to_vec(),
            outcome => outcome?,
        };
        let (first, blocks) = decode_header(&bytes)?;
        // The log ends at the first bad record, which is where a crash cut a write short.
        let records: Vec<_> = (first..)
            .zip(blocks)
            .map_while(|(lsn, block)| Some((lsn, Transfer::decode(block, lsn)?)))
            .collect();
        // Writing it anew drops that end. It also syncs records that were only in the kernel's
        // cache, before any page comes to depend on them.
        let file = Some(folder.replace_log(first, blocks[..records.len()].as_flattened())?);
        let end = first + records.len() as u64;
        let log = Self {
            folder,
            disk: Mutex::new(Disk { file, end }),
            tail: Mutex::new(Tail {
                bytes: Vec::new(),
                end,
            }),
        };
        Ok((log, records))
    }

    /// Adds a record in memory. `announce` gets its number before any other thread can learn of it.
    pub fn append(&self, transfer: Transfer, announce: impl FnOnce(Lsn)) -> Lsn {
        let mut tail = self.tail.lock();
        let lsn = tail.end;
        tail.bytes.extend(transfer.encode(lsn));
        tail.end += 1;
        announce(lsn);
        lsn
    }

    /// The number that the next record will get. Every earlier one has been announced.
    pub fn next_lsn(&self) -> Lsn {
        self.tail.lock().end
    }

    /// Returns once the log is durable up to `lsn`. Threads that wait here share one sync.
    pub fn make_durable(&self, lsn: Lsn) -> io::Result<()> {
        let mut disk = self.disk.lock();
        if lsn < disk.end {
            return Ok(());
        }
        let mut file = disk.take_file()?;
        let (bytes, end) = {
            let mut tail = self.tail.lock();
            (std::mem::take(&mut tail.bytes), tail.end)
        };
        file.write_all(&bytes)?;
        file.sync_data()?;
        disk.file = Some(file);
        disk.end = end;
        Ok(())
    }

    /// Drops the records before `lsn`. It copies the rest, which are few after a checkpoint.
    pub fn trim_before(&self, lsn: Lsn) -> io::Result<()> {
        let mut disk = self.disk.lock();
        disk.take_file()?;
        let bytes = self.folder.read_log()?;
        let (first, blocks) = decode_header(&bytes)?;
        let lsn = lsn.clamp(first, disk.end);
        let kept = &blocks.as_flattened()[(lsn - first) as usize * RECORD_BYTES..];
        disk.file = Some(self.folder.replace_log(lsn, kept)?);
        Ok(())
    }
}

impl Disk {
    /// The caller puts a file back only if all goes well.
    fn take_file(&mut self) -> io::Result<File> {
        let failed = || io::Error::other("the log failed earlier: open the store again");
        self.file.take().ok_or_else(failed)
    }
}

/// The store's folder, locked against other processes.
struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    /// The pool locks the page file, but the log is opened before that.
    fn lock(path: &Path) -> io::Result<Self> {
        let handle = File::open(path)?;
        handle.try_lock()?;
        let path = path.to_owned();
        Ok(Self { path, handle })
    }

    fn read_log(&self) -> io::Result<Vec<u8>> {
        fs::read(self.path.join("log"))
    }

    /// A crash leaves the old log or the new one. Returns the new one, ready to be appended to.
    fn replace_log(&self, first: Lsn, records: &[u8]) -> io::Result<File> {
        let draft = self.path.join("log.new");
        let mut file = File::create(&draft)?;
        file.write_all(&encode_header(first))?;
        file.write_all(records)?;
        file.sync_data()?;
        fs::rename(draft, self.path.join("log"))?;
        self.handle.sync_all()?;
        Ok(file)
    }
}
