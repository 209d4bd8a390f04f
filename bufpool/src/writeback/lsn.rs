//! Log sequence numbers of changes that are not yet durable.
//!
//! A page's oldest number moves from `dirty` to `writing` to its file's store, and is put in the
//! next place before it leaves the last. Whoever reads them in that order cannot miss it.

use std::sync::OnceLock;

use crate::error::Result;
use crate::ids::FrameId;
use crate::memory::try_table;
use crate::store::Store;
use crate::sync::{AtomicU64, Ordering::SeqCst};

const NONE: u64 = u64::MAX;

struct Oldest {
    dirty: AtomicU64,
    /// Kept after a failed write, until one succeeds.
    writing: AtomicU64,
}

impl Oldest {
    fn none() -> Self {
        Self {
            dirty: AtomicU64::new(NONE),
            writing: AtomicU64::new(NONE),
        }
    }
}

/// Made when a file is opened with a hook, so that a pool with no log does not pay for it.
pub(super) struct LsnTable {
    frames: usize,
    oldest: OnceLock<Box<[Oldest]>>,
}

fn number(slot: u64) -> Option<u64> {
    (slot != NONE).then_some(slot)
}

impl LsnTable {
    pub fn new(frames: usize) -> Self {
        Self {
            frames,
            oldest: OnceLock::new(),
        }
    }

    pub fn prepare(&self) -> Result<()> {
        if self.oldest.get().is_none() {
            // Of two that are made at once, either will do.
            let _ = self.oldest.set(try_table(self.frames, Oldest::none)?);
        }
        Ok(())
    }

    /// The caller holds the frame's exclusive latch.
    pub fn record(&self, frame: FrameId, lsn: u64) {
        // Numbers work without a hook too, and then the first one makes the table.
        let table = self
            .oldest
            .get_or_init(|| (0..self.frames).map(|_| Oldest::none()).collect());
        table[frame.index()]
            .dirty
            .fetch_min(lsn.min(NONE - 1), SeqCst);
    }

    /// Notes that the page is being copied out, and says whether any logged change is in it. The
    /// caller keeps writers out.
    pub fn begin_write(&self, frame: FrameId) -> bool {
        self.entry(frame).is_some_and(|oldest| {
            let dirty = oldest.dirty.load(SeqCst);
            let before = oldest.writing.fetch_min(dirty, SeqCst);
            oldest.dirty.store(NONE, SeqCst);
            before.min(dirty) != NONE
        })
    }

    /// Notes that the copies have reached the device, where they wait for a sync.
    pub fn end_writes(&self, frames: impl IntoIterator<Item = FrameId> + Clone, store: &Store) {
        let entries = || {
            frames
                .clone()
                .into_iter()
                .filter_map(|frame| self.entry(frame))
        };
        store.note_change(
            entries()
                .filter_map(|oldest| number(oldest.writing.load(SeqCst)))
                .min(),
        );
        entries().for_each(|oldest| oldest.writing.store(NONE, SeqCst));
    }

    pub fn oldest(&self, frame: FrameId) -> Option<u64> {
        let oldest = self.entry(frame)?;
        let dirty = oldest.dirty.load(SeqCst);
        number(dirty.min(oldest.writing.load(SeqCst)))
    }

    fn entry(&self, frame: FrameId) -> Option<&Oldest> {
        self.oldest.get().map(|table| &table[frame.index()])
    }
}
