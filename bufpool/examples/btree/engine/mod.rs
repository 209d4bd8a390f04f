//! A B+tree that many threads can use at once, and that keeps what was committed through a crash.
//!
//! | File | Has |
//! |---|---|
//! | `node.rs` | The bytes of a node |
//! | `descent.rs` | Finding a leaf with no latch, and reading, changing or splitting it |
//! | `cursor.rs` | Ranges, with their leaves read ahead |
//! | `change.rs`, `log.rs` | What a log record says, and how it becomes durable |
//! | This one | Opening, recovery, logging a change, commits and checkpoints |
//!
//! A split changes three pages, which reach the disk at different times. Three rules make it atomic
//! and durable all the same:
//!
//! 1. No page is written before the log records of its changes. The write-ahead hook sees to that.
//! 2. A page has the number of its last record, so recovery can tell which records it lacks.
//!    Checksums and double-write make sure that the page is whole.
//! 3. A record stays in the log until its changes are durable in the pages.
//!
//! To stay short, it has keys and values of fixed sizes, and never merges nodes.
#![forbid(unsafe_code)]

mod change;
mod cursor;
mod descent;
mod log;
pub mod node;

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use bufpool::{File, FileOptions, Pace, PinnedPage, Pool, WriteGuard};

use self::change::Change;
use self::log::{Log, Lsn};

/// The root never moves, so nothing needs to point to it.
const ROOT: u64 = 0;

pub struct Tree {
    pool: Pool,
    file: File,
    log: Arc<Log>,
    /// Where the log ended at the last checkpoint.
    last_checkpoint: Mutex<Lsn>,
    /// Every descent would start again if the root were evicted.
    _root: PinnedPage,
}

impl Tree {
    /// Opens or creates the tree in a folder, and recovers it. `pool` is for this tree alone, and
    /// `log_pool` needs only a few dozen frames.
    pub fn open(pool: &Pool, log_pool: &Pool, folder: &Path) -> io::Result<Self> {
        let options = FileOptions::new().checksums(true).double_write(true);
        Self::open_with(pool, log_pool, folder, options)
    }

    /// Without double-write, the disk must never tear a page.
    pub fn open_with(
        pool: &Pool,
        log_pool: &Pool,
        folder: &Path,
        options: FileOptions,
    ) -> io::Result<Self> {
        let (log, records) = Log::open(log_pool, &folder.join("log"))?;
        let log = Arc::new(log);
        // The hook can run inside any call to the pool, on any thread. So the log's locks are never
        // held around such a call, `set_lsn` aside.
        let hooked_log = Arc::clone(&log);
        let options = options.write_ahead(move |lsn| hooked_log.make_durable(lsn));
        // Torn pages are repaired here, before recovery looks at them.
        let file = pool.open(folder.join("pages"), options.create(true))?;
        for (lsn, record) in records {
            redo(&file, lsn, &record)?;
        }
        file.ensure_page_count(ROOT + 1)?;
        Ok(Self {
            pool: pool.clone(),
            _root: file.pin(ROOT)?,
            last_checkpoint: Mutex::new(log.end()),
            file,
            log,
        })
    }

    /// How many pages the tree has.
    pub fn page_count(&self) -> u64 {
        self.file.page_count()
    }

    /// Makes every change so far durable. Only the log is written.
    pub fn commit(&self) -> io::Result<()> {
        self.log.make_durable(self.log.end() - 1)
    }

    /// Writes the pages that have been dirty since before the last checkpoint, and trims the log,
    /// while the tree is in use. A busy page is thus written at every second checkpoint at most.
    pub fn checkpoint(&self, pace: Pace) -> io::Result<()> {
        let mut last = self.last_checkpoint.lock().unwrap();
        let before = std::mem::replace(&mut *last, self.log.end());
        (self.log).trim_before(self.pool.checkpoint_before(before, pace)?)
    }

    /// Leaves nothing for the next open to recover.
    pub fn close(self) -> io::Result<()> {
        (self.log).trim_before(self.pool.checkpoint(self.log.end())?)?;
        self.file.close()?;
        self.log.close()
    }

    /// Logs changes as one record, and makes them. Nothing here can fail, so there is never anything
    /// to undo. Latching before logging gives each page its changes in the order of their numbers.
    fn change(&self, changes: &mut [(&mut WriteGuard<'_>, Change<'_>)]) {
        let mut record = Vec::with_capacity(128);
        for (page, change) in &*changes {
            change.encode(page.page(), &mut record);
        }
        // `set_lsn` runs under the log's lock. Were it called after, a checkpoint could come between,
        // hear from the pool that no page needs the record, and trim it away.
        let lsn = self.log.append(&record, |lsn| {
            changes.iter_mut().for_each(|(page, _)| page.set_lsn(lsn));
        });
        for (page, change) in changes {
            change.apply(page, lsn);
        }
    }
}

/// Repeats a record's changes on the pages that lack them. A crash during recovery is harmless.
fn redo(file: &File, lsn: Lsn, mut record: &[u8]) -> io::Result<()> {
    while !record.is_empty() {
        let unknown = || io::Error::other(format!("log record {lsn} is of an unknown kind"));
        let (number, change) = Change::decode(&mut record).ok_or_else(unknown)?;
        // A page that was appended since the last flush may be gone.
        file.ensure_page_count(number + 1)?;
        let mut page = file.write(number)?;
        if node::lsn(&page) < lsn {
            page.set_lsn(lsn);
            change.apply(&mut page, lsn);
        }
    }
    Ok(())
}
