//! The index of a write-ahead log, and its locks.
//!
//! No other process can have the database, so the index is on the heap and there is no `-shm` file.
//! SQLite rebuilds it from the log whenever it finds it empty.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// `SQLITE_SHM_NLOCK`.
const SLOTS: usize = 8;
/// The lock of the one connection that may add to the log.
pub(crate) const WRITER_SLOT: usize = 0;

/// Atomics, because SQLite writes here through shared references, from many threads.
pub(crate) type Region = Arc<[AtomicU64]>;

#[derive(Default)]
pub(crate) struct WalIndex {
    regions: Mutex<Vec<Region>>,
    slots: Mutex<[Slot; SLOTS]>,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    holders: usize,
    is_exclusive: bool,
}

/// One connection's use of an index. Its regions stay where they are while this lives.
pub(crate) struct Mapping {
    index: Arc<WalIndex>,
    held: [bool; SLOTS],
}

impl Mapping {
    pub fn new(index: Arc<WalIndex>) -> Self {
        let held = [false; SLOTS];
        Self { index, held }
    }

    /// A new region is zeros.
    pub fn region(&self, number: usize, bytes: usize, create: bool) -> Option<Region> {
        let mut regions = self.index.regions.lock();
        if create && regions.len() <= number {
            let words = 0..bytes.div_ceil(size_of::<AtomicU64>());
            let zeros = || words.clone().map(|_| AtomicU64::new(0)).collect();
            regions.resize_with(number + 1, zeros);
        }
        regions.get(number).cloned()
    }

    /// Takes all of `range` or none of it, and never waits. The caller's own shared lock is in the
    /// way of an exclusive one too, or a checkpoint would pass its own connection's snapshot.
    pub fn lock(&mut self, range: Range<usize>, is_exclusive: bool) -> Result<()> {
        let slots = &mut self.index.slots.lock()[range.clone()];
        let held = &mut self.held[range];
        let is_taken = |(slot, &held): (&Slot, &bool)| match slot.is_exclusive {
            true => !held,
            false => is_exclusive && slot.holders > 0,
        };
        if slots.iter().zip(&*held).any(is_taken) {
            return Err(Error::BUSY);
        }
        for (slot, held) in slots.iter_mut().zip(held) {
            slot.holders += usize::from(!std::mem::replace(held, true));
            slot.is_exclusive = is_exclusive;
        }
        Ok(())
    }

    pub fn holds(&self, slot: usize) -> bool {
        self.held[slot]
    }

    pub fn unlock(&mut self, range: Range<usize>) {
        let slots = &mut self.index.slots.lock()[range.clone()];
        for (slot, held) in slots.iter_mut().zip(&mut self.held[range]) {
            if std::mem::take(held) {
                slot.holders -= 1;
                slot.is_exclusive = false;
            }
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.unlock(0..SLOTS);
    }
}
