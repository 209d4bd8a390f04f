//! Taking a range of pages out of everyone's reach, so that it can change on the device.

use std::ops::Range;

use super::OpenFile;
use crate::frame::state::{DIRTY, LATCHED, WRITING};
use crate::frame::{Contender, State};
use crate::ids::{FrameId, Resident};
use crate::shared::Obstacle;
use crate::sync::{AtomicU64, Ordering::SeqCst, spin_until};

/// Pages on which no miss may start.
///
/// A miss files its frame and then looks at the fence. A seizure raises the fence and then looks
/// for frames. So at least one of them sees the other, even if the miss reads the two ends apart.
#[derive(Default)]
pub(super) struct Fence {
    start: AtomicU64,
    end: AtomicU64,
}

impl Fence {
    pub fn covers(&self, page: u64) -> bool {
        page < self.end.load(SeqCst) && page >= self.start.load(SeqCst)
    }

    fn set(&self, pages: &Range<u64>) {
        self.start.store(pages.start, SeqCst);
        self.end.store(pages.end, SeqCst);
    }
}

/// A fenced range whose resident pages are all latched. Dropping it lets go of what is left.
pub(super) struct Seized<'a> {
    file: &'a OpenFile,
    pages: Vec<Resident>,
}

impl OpenFile {
    /// Waits for the guards and transfers on `pages`. The caller holds `reshaping`.
    pub(super) fn seize(&self, pages: Range<u64>) -> Seized<'_> {
        let mut contender = Contender::new(&self.shared.frames, true);
        loop {
            // A guard's holder may need another of these pages before it lets go, so everything is
            // given back before waiting for one.
            let (frame, state) = match self.try_seize(&pages) {
                Ok(seized) => return seized,
                Err(held) => held,
            };
            if !contender.may_latch(frame, state)
                && let Some(state) = contender.announce(frame, state)
            {
                self.shared.wait_out(Obstacle::Frame(frame, state));
            }
        }
    }

    /// Fails with a frame that a guard holds.
    fn try_seize(&self, pages: &Range<u64>) -> Result<Seized<'_>, (FrameId, State)> {
        self.fence.set(pages);
        let mut seized = Seized {
            file: self,
            pages: Vec::new(),
        };
        for page in self.residents(pages) {
            let frame = &self.shared.frames[page.frame];
            while let Some(state) = frame.state_if_holding(page.key) {
                if state.guards() > 0 {
                    if !spin_until(|| frame.state().guards() == 0) {
                        return Err((page.frame, state));
                    }
                } else if state.has(LATCHED | WRITING) {
                    self.shared.wait_out(Obstacle::Frame(page.frame, state));
                } else if frame.try_claim(state) {
                    seized.pages.push(page);
                    break;
                }
            }
        }
        Ok(seized)
    }

    /// Asks the table for each page or looks at each frame, whichever is fewer.
    pub(super) fn residents(&self, pages: &Range<u64>) -> Vec<Resident> {
        let (table, frames) = (&self.shared.table, &self.shared.frames);
        let frame_count = self.shared.frame_count();
        if pages.end - pages.start < frame_count as u64 {
            let keys = pages.clone().map(|page| self.key(page));
            keys.filter_map(|key| {
                table
                    .find(frames, key)
                    .map(|(frame, _)| Resident { key, frame })
            })
            .collect()
        } else {
            (0..frame_count as u32)
                .map(|index| Resident {
                    key: frames[FrameId(index)].key(),
                    frame: FrameId(index),
                })
                .filter(|page| page.key.file() == self.id && pages.contains(&page.key.page()))
                .collect()
        }
    }
}

impl Seized<'_> {
    pub fn any_dirty(&self) -> bool {
        self.pages
            .iter()
            .any(|page| self.file.shared.frames[page.frame].state().has(DIRTY))
    }

    /// Zeroes a page from `offset` on, if it is resident.
    pub fn zero_from(&mut self, page: u64, offset: usize) {
        let shared = &self.file.shared;
        if let Some(page) = self.pages.iter().find(|seized| seized.key.page() == page) {
            let slot = shared.arena.slot(page.frame.index());
            // SAFETY: the frame is latched exclusively, and the offset is inside a page.
            unsafe { slot.add(offset).write_bytes(0, shared.page_size - offset) };
        }
    }

    /// Frees the frames that `should_go` picks by page number and dirtiness, changes and all.
    pub fn drop_pages(&mut self, should_go: impl Fn(u64, bool) -> bool) {
        let (file, shared) = (self.file, &self.file.shared);
        self.pages.retain(|page| {
            let dirty = shared.frames[page.frame].state().has(DIRTY);
            if !should_go(page.key.page(), dirty) {
                return true;
            }
            if dirty {
                // Until the next sync the page's older bytes may still be on the device.
                shared.lsns.begin_write(page.frame);
                shared.lsns.end_writes([page.frame], &file.ledger);
                shared.dirty.remove(page.frame);
            }
            shared.forget_page(page.frame);
            shared.free_frame(page.frame);
            false
        });
    }
}

impl Drop for Seized<'_> {
    fn drop(&mut self) {
        let shared = &self.file.shared;
        self.pages
            .iter()
            .for_each(|page| shared.unclaim(page.frame));
        self.file.fence.set(&(0..0));
        shared.room.notify();
    }
}
