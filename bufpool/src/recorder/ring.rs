//! A queue of fixed size between one thread that pushes and one that drains. Neither waits.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::format::Entry;

/// 4 MiB. A thread that does nothing but hit takes some ten milliseconds to fill it, which is about
/// how long a busy machine keeps the writer waiting.
pub(super) const ENTRIES: usize = 1 << 18;

pub(super) struct Ring {
    slots: Box<[[AtomicU64; 2]]>,
    pushed: CachePadded<AtomicUsize>,
    drained: CachePadded<AtomicUsize>,
}

impl Ring {
    /// Without the memory for it, the ring is always full.
    pub fn new() -> Self {
        Self {
            slots: bytemuck::try_zeroed_slice_box(ENTRIES).unwrap_or_default(),
            pushed: CachePadded::default(),
            drained: CachePadded::default(),
        }
    }

    /// How many have been pushed in all, or `None` if there is no room.
    pub fn push(&self, entry: Entry) -> Option<usize> {
        let pushed = self.pushed.load(Relaxed);
        if pushed - self.drained.load(Acquire) == self.slots.len() {
            return None;
        }
        for (slot, word) in self.slots[pushed % ENTRIES].iter().zip(entry.0) {
            slot.store(word, Relaxed);
        }
        self.pushed.store(pushed + 1, Release);
        Some(pushed + 1)
    }

    /// For the thread that drains.
    pub fn len(&self) -> usize {
        self.pushed.load(Relaxed) - self.drained.load(Relaxed)
    }

    /// Moves the entries up to this time to `entries`.
    pub fn drain(&self, until_ns: u64, entries: &mut Vec<Entry>) {
        let (drained, before) = (self.drained.load(Relaxed), entries.len());
        let load = |word: &AtomicU64| word.load(Relaxed);
        let waiting = (drained..self.pushed.load(Acquire))
            .map(|index| Entry(self.slots[index % ENTRIES].each_ref().map(load)));
        entries.extend(waiting.take_while(|entry| entry.time_ns() <= until_ns));
        (self.drained).store(drained + entries.len() - before, Release);
    }
}
