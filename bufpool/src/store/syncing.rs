//! What a file's device has been given since its last sync, and making that durable.

use super::Store;
use crate::error::Result;
use crate::sync::{MutexGuard, Ordering::SeqCst};

pub(super) struct Unsynced {
    needs_sync: bool,
    is_being_synced: bool,
    oldest_lsn: Option<u64>,
    oldest_being_synced: Option<u64>,
}

impl Unsynced {
    /// A writer may have made the file, or may follow one that died before its sync.
    pub fn at_open(is_writer: bool) -> Self {
        Self {
            needs_sync: is_writer,
            is_being_synced: false,
            oldest_lsn: None,
            oldest_being_synced: None,
        }
    }
}

impl Store {
    /// Call after the change has reached the device.
    pub fn note_change(&self, oldest_lsn: Option<u64>) {
        let mut unsynced = self.unsynced.lock();
        unsynced.needs_sync = true;
        unsynced.oldest_lsn = unsynced.oldest_lsn.into_iter().chain(oldest_lsn).min();
    }

    pub fn oldest_unsynced_lsn(&self) -> Option<u64> {
        let unsynced = self.unsynced.lock();
        let both = [unsynced.oldest_lsn, unsynced.oldest_being_synced];
        both.into_iter().flatten().min()
    }

    /// Whether a flush could have anything to do or to report, dirty pages aside.
    pub fn needs_flush(&self) -> bool {
        let unsynced = self.unsynced.lock();
        unsynced.needs_sync
            || unsynced.is_being_synced
            || self.check_usable().is_err()
            || self.stored_bytes.load(SeqCst) < self.size_bytes()
    }

    /// Held to remove bytes and note the change. The kernel would drop cached writes under a running
    /// sync, which then stores neither them nor their removal.
    pub(super) fn keep_syncs_out(&self) -> MutexGuard<'_, ()> {
        self.syncing.lock()
    }

    pub fn sync(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        self.check_usable()?;
        {
            let mut unsynced = self.unsynced.lock();
            if !std::mem::take(&mut unsynced.needs_sync) || self.is_temporary {
                return Ok(());
            }
            unsynced.is_being_synced = true;
            unsynced.oldest_being_synced = unsynced.oldest_lsn.take();
        }
        self.note_poison(self.device.sync())?;
        let mut unsynced = self.unsynced.lock();
        (unsynced.is_being_synced, unsynced.oldest_being_synced) = (false, None);
        Ok(())
    }
}
