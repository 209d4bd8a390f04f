//! Account balances in pages, kept safe by a redo log.
//!
//! A transfer changes two pages, which reach the disk at different times. Three rules make it
//! atomic and durable all the same:
//!
//! 1. No page is written before the log records of its changes. The write-ahead hook sees to that.
//! 2. A page holds the log sequence number (LSN) of its last change, so recovery can tell which
//!    records it lacks. Checksums and double-write make sure that the page is whole.
//! 3. A record stays in the log until its changes are durable in the pages.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bufpool::{File, FileOptions, Pool, WriteGuard};

use crate::log::Log;
use crate::record::{Lsn, Transfer};

/// A page is a row of 8-byte words: its LSN, then balances. A new page is all zeros, which is a
/// valid page that no record has touched.
const LSN_WORD: usize = 0;
const FIRST_BALANCE_WORD: usize = 1;

pub struct Store {
    pool: Pool,
    file: File,
    log: Arc<Log>,
}

impl Store {
    /// Opens or creates a store with room for `accounts`, and recovers it. Also returns how many
    /// log records that took.
    pub fn open(pool: &Pool, folder: &Path, accounts: u64) -> io::Result<(Self, usize)> {
        let (log, records) = Log::open(folder)?;
        let log = Arc::new(log);
        // The hook can run inside any call to the pool, on any thread. So it holds the log alone,
        // and the log's locks are never held around such a call, `set_lsn` aside.
        let hooked_log = Arc::clone(&log);
        let options = FileOptions::new()
            .create(true)
            .checksums(true)
            .double_write(true)
            .write_ahead(move |lsn| hooked_log.make_durable(lsn));
        // Torn pages are repaired here, before recovery looks at them.
        let file = pool.open(folder.join("pages"), options)?;
        let store = Self {
            pool: pool.clone(),
            file,
            log,
        };

        let pages = accounts.div_ceil(store.accounts_per_page());
        if store.file.page_count() < pages {
            store.file.set_page_count(pages)?;
        }
        for &(lsn, transfer) in &records {
            store.redo(lsn, transfer)?;
        }
        Ok((store, records.len()))
    }

    /// An account's balance, counting transfers that are not yet committed.
    pub fn balance(&self, account: u64) -> io::Result<i64> {
        let (page, index) = self.locate(account);
        Ok(i64::from_le_bytes(word(&self.file.read(page)?, index)))
    }

    /// Moves money. A crash keeps all of the transfer or none, and all of it once the returned
    /// number has been [committed](Self::commit).
    pub fn transfer(&self, transfer: Transfer) -> io::Result<Lsn> {
        // All that can fail comes before the record exists, so there is never anything to undo.
        // Latching before logging also gives each page its changes in the order of their numbers.
        let mut pages = self.latch(transfer)?;
        // `set_lsn` runs under the log's lock. Were it called after, a checkpoint could come
        // between, hear from the pool that no page needs the record, and trim it away.
        let lsn = self.log.append(transfer, |lsn| {
            pages.iter_mut().for_each(|page| page.set_lsn(lsn));
        });
        for page in &mut pages {
            self.apply(page, lsn, transfer);
        }
        Ok(lsn)
    }

    /// Makes every transfer up to `lsn` durable. Only the log is written.
    pub fn commit(&self, lsn: Lsn) -> io::Result<()> {
        self.log.make_durable(lsn)
    }

    /// Writes the changed pages and trims the log, while transfers carry on.
    pub fn checkpoint(&self) -> io::Result<()> {
        // Read first: the pool's answer covers the records before this one, and may miss later ones.
        let next = self.log.next_lsn();
        self.log.trim_before(self.pool.checkpoint(next)?)
    }

    /// Leaves nothing for the next open to recover.
    pub fn close(self) -> io::Result<()> {
        self.checkpoint()?;
        Ok(self.file.close()?)
    }

    /// Repeats a transfer on those of its pages that lack it. A crash during recovery is harmless.
    fn redo(&self, lsn: Lsn, transfer: Transfer) -> io::Result<()> {
        for mut page in self.latch(transfer)? {
            if Lsn::from_le_bytes(word(&page, LSN_WORD)) < lsn {
                page.set_lsn(lsn);
                self.apply(&mut page, lsn, transfer);
            }
        }
        Ok(())
    }

    /// Latches a transfer's pages, each once and in rising order, so that none can deadlock.
    fn latch(&self, transfer: Transfer) -> bufpool::Result<Vec<WriteGuard<'_>>> {
        let mut pages = vec![self.locate(transfer.from).0, self.locate(transfer.to).0];
        pages.sort_unstable();
        pages.dedup();
        pages
            .into_iter()
            .map(|page| self.file.write(page))
            .collect()
    }

    /// Carries out the part of a transfer that falls on this page.
    fn apply(&self, page: &mut WriteGuard<'_>, lsn: Lsn, transfer: Transfer) {
        let amount = i64::from(transfer.amount);
        for (account, change) in [(transfer.from, -amount), (transfer.to, amount)] {
            let (home, index) = self.locate(account);
            if home == page.page() {
                let balance = i64::from_le_bytes(word(page, index)).wrapping_add(change);
                set_word(page, index, balance.to_le_bytes());
            }
        }
        set_word(page, LSN_WORD, lsn.to_le_bytes());
    }

    /// The page of an account, and its word there.
    fn locate(&self, account: u64) -> (u64, usize) {
        let per_page = self.accounts_per_page();
        let index = FIRST_BALANCE_WORD + (account % per_page) as usize;
        (account / per_page, index)
    }

    /// From `page_len` and not the page size, some of which the checksum takes.
    fn accounts_per_page(&self) -> u64 {
        (self.file.page_len() / 8 - FIRST_BALANCE_WORD) as u64
    }
}

fn word(page: &[u8], index: usize) -> [u8; 8] {
    page.as_chunks().0[index]
}

fn set_word(page: &mut [u8], index: usize, word: [u8; 8]) {
    page.as_chunks_mut().0[index] = word;
}
