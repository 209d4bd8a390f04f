//! One simulated file: what reads see, what a power cut would leave, and who has it open.

use fastrand::Rng;

use super::image::{Change, Image};

#[derive(Default)]
pub(super) struct File {
    pub(super) identity: u64,
    pub(super) live: Image,
    pub(super) durable: Image,
    pub(super) has_durable_entry: bool,
    /// It is never synced and survives nothing, so only `live` matters.
    is_temporary: bool,
    /// The changes since the last sync, oldest first.
    unsynced: Vec<Change>,
    /// A failed sync dropped changes that `live` still shows.
    shows_lost_changes: bool,
    /// The handles that hold the lock, and whether they only read.
    holders: Vec<(u64, bool)>,
}

impl File {
    pub(super) fn new(identity: u64, is_temporary: bool) -> Self {
        Self {
            identity,
            is_temporary,
            ..Self::default()
        }
    }

    pub(super) fn try_open(&mut self, handle: u64, read_only: bool) -> bool {
        if !self
            .holders
            .iter()
            .all(|&(_, other_reads)| read_only && other_reads)
        {
            return false;
        }
        self.holders.push((handle, read_only));
        // Opening syncs the file, though not its directory, and drops it from the cache.
        self.store_unsynced();
        if std::mem::take(&mut self.shows_lost_changes) {
            self.live = self.durable.clone();
        }
        true
    }

    pub(super) fn unlock(&mut self, handle: u64) {
        self.holders.retain(|&(holder, _)| holder != handle);
    }

    pub(super) fn change(&mut self, change: Change) {
        self.live.apply(&change);
        if !self.is_temporary {
            self.unsynced.push(change);
        }
    }

    pub(super) fn sync(&mut self) {
        self.store_unsynced();
        self.has_durable_entry = true;
    }

    fn store_unsynced(&mut self) {
        self.unsynced
            .drain(..)
            .for_each(|change| self.durable.apply(&change));
    }

    /// As on Linux, data that missed the disk is marked clean and never written again, while the
    /// cache goes on showing it for a time. Size changes are the journal's business, and survive.
    pub(super) fn fail_sync(&mut self, random: &mut Rng) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Resize { .. } => self.durable.apply(&change),
                _ => self.durable.apply_by_chance(&change, random),
            }
        }
        self.durable.resize(self.live.len_bytes());
        self.shows_lost_changes = true;
    }

    pub(super) fn lose_power(&mut self, random: &mut Rng) {
        self.unsynced
            .drain(..)
            .for_each(|change| self.durable.apply_by_chance(&change, random));
        self.live = self.durable.clone();
        self.shows_lost_changes = false;
        self.holders.clear();
    }
}
