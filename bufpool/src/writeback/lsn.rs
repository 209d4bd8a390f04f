//! Log sequence numbers of changes that are not yet durable.
//!
//! A page's oldest number is with its frame while it is dirty, with its file while it is being
//! written, and then with the file's store until the sync. It moves, and is looked for, only under
//! the lock on the file's `being_written`.

use std::sync::OnceLock;

use super::{OpenFile, WriteBack};
use crate::error::Result;
use crate::ids::{FrameId, Resident};
use crate::memory::{WriteLatch, try_table};
use crate::sync::{AtomicU64, Ordering::*};

const NONE: u64 = u64::MAX;

/// Each frame's oldest number. Made when a file is opened with a hook, so that a pool with no log
/// does not pay for it.
#[derive(Default)]
pub(super) struct OldestLsns(OnceLock<Box<[AtomicU64]>>);

impl OldestLsns {
    pub fn prepare(&self, frames: usize) -> Result<()> {
        if self.0.get().is_none() {
            // Of two that are made at once, either will do.
            let _ = self.0.set(try_table(frames, || AtomicU64::new(NONE))?);
        }
        Ok(())
    }

    pub fn of(&self, frame: FrameId) -> Option<u64> {
        Some(self.0.get()?[frame.index()].load(SeqCst)).filter(|&lsn| lsn != NONE)
    }

    fn slot(&self, frame: FrameId, frames: usize) -> &AtomicU64 {
        // Numbers work without a hook too, and then the first one makes the table.
        let table = (self.0).get_or_init(|| (0..frames).map(|_| AtomicU64::new(NONE)).collect());
        &table[frame.index()]
    }
}

impl WriteBack {
    /// Notes the log record of a change that has itself been noted.
    pub fn note_lsn(&self, latch: &WriteLatch<'_>, lsn: u64) {
        let frame = latch.page().frame;
        self.memory[frame].newest_lsn.fetch_max(lsn, Relaxed);
        self.oldest_slot(frame).fetch_min(lsn.min(NONE - 1), SeqCst);
    }

    pub fn oldest_unflushed_lsn(&self, file: &OpenFile) -> Option<u64> {
        let mut oldest = self.memory.oldest_held_lsn(file.id).unwrap_or(NONE);
        self.visit_unwritten(file, |lsn, _| oldest = oldest.min(lsn));
        // Last, because numbers move that way.
        let unsynced = file.store.oldest_unsynced_lsn();
        unsynced
            .into_iter()
            .chain((oldest != NONE).then_some(oldest))
            .min()
    }

    /// The oldest number that the recovery of any file could need.
    pub fn oldest_needed_lsn(&self) -> Option<u64> {
        let files = self.files.durable();
        let oldest = files
            .iter()
            .filter_map(|file| self.oldest_unflushed_lsn(file))
            .min();
        // Second, because a file is noted there before it counts as closed.
        oldest.into_iter().chain(self.files.oldest_lost_lsn()).min()
    }

    /// Visits each page with a logged change that has not reached the device, and its oldest number.
    pub(super) fn visit_unwritten(&self, file: &OpenFile, mut visit: impl FnMut(u64, Resident)) {
        let being_written = file.being_written.lock();
        self.dirty.visit(&file.dirty, usize::MAX, |frame| {
            let lsns = [self.lsns.of(frame), being_written.get(&frame).copied()];
            if let Some(lsn) = lsns.into_iter().flatten().min() {
                visit(lsn, self.memory.page_in(frame));
            }
            true
        });
    }

    /// Whether a change before `lsn` in this page may have yet to reach the device.
    pub(super) fn lags(&self, file: &OpenFile, page: Resident, lsn: u64) -> bool {
        let being_written = file.being_written.lock();
        let lsns = [
            self.lsns.of(page.frame),
            being_written.get(&page.frame).copied(),
        ];
        lsns.into_iter().flatten().any(|oldest| oldest < lsn)
    }

    /// Notes that the page is being copied out, and says how far the log must be durable first. The
    /// caller keeps writers out.
    pub(super) fn begin_logged_write(&self, file: &OpenFile, frame: FrameId) -> Option<u64> {
        let oldest = self.lsns.of(frame)?;
        let mut being_written = file.being_written.lock();
        being_written.insert(frame, oldest);
        self.oldest_slot(frame).store(NONE, SeqCst);
        Some(self.memory[frame].newest_lsn.load(Relaxed))
    }

    /// Notes which of these frames' copies have reached the device, where they wait for a sync.
    pub(super) fn end_logged_writes(
        &self,
        file: &OpenFile,
        outcomes: impl Iterator<Item = (FrameId, bool)>,
    ) {
        let mut being_written = file.being_written.lock();
        let mut oldest_written = NONE;
        for (frame, written) in outcomes {
            match being_written.remove(&frame) {
                Some(lsn) if written => oldest_written = oldest_written.min(lsn),
                Some(lsn) => _ = self.oldest_slot(frame).fetch_min(lsn, SeqCst),
                None => {}
            }
        }
        (file.store).note_change((oldest_written != NONE).then_some(oldest_written));
    }

    fn oldest_slot(&self, frame: FrameId) -> &AtomicU64 {
        self.lsns.slot(frame, self.memory.max_frames())
    }
}
