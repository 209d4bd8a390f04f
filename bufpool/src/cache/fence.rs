//! Taking a range of pages out of everyone's reach, so that it can change on the device.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::api::file::OpenFile;
use crate::cache::wait::Obstacle;
use crate::error::Result;
use crate::ids::{FrameId, Resident};
use crate::memory::frames::Contender;
use crate::memory::state::{DIRTY, LATCHED, WRITING};
use crate::sync::{AtomicU64, MutexGuard, Ordering::SeqCst, RwLockReadGuard, spin_until, thread};

/// How long to wait for a guard, at first, before suspecting a deadlock and starting again.
const FIRST_PATIENCE: Duration = Duration::from_millis(2);
const NAP: Duration = Duration::from_micros(250);

/// Pages on which no miss may start.
///
/// A miss files its frame and then looks at the fence. A seizure raises the fence and then looks
/// for frames. So at least one of them sees the other, even if the miss reads the two ends apart.
#[derive(Default)]
pub(crate) struct Fence {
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
pub(crate) struct Seized<'a> {
    file: &'a OpenFile,
    pages: Vec<Resident>,
    _reshaping: MutexGuard<'a, ()>,
    /// A page that moved after it was listed would escape.
    _no_moves: RwLockReadGuard<'a, ()>,
}

impl OpenFile {
    /// Waits for the guards and transfers on the pages that `choose` names. While it runs, and
    /// while the result lives, nothing else reshapes the file.
    pub(crate) fn seize(&self, choose: impl Fn() -> Result<Range<u64>>) -> Result<Seized<'_>> {
        let mut patience = FIRST_PATIENCE;
        loop {
            let _reshaping = self.reshaping.lock();
            let pages = choose()?;
            self.fence.set(&pages);
            let mut seized = Seized {
                file: self,
                pages: Vec::new(),
                _reshaping,
                _no_moves: self.shared.page_moves.read(),
            };
            let mut residents = self.residents(&pages).into_iter();
            let Some(held) = residents.find(|&page| !seized.take(page, patience)) else {
                return Ok(seized);
            };
            // The guard's holder may be waiting for one of the other pages, or to grow the file.
            drop(seized);
            let since = Instant::now();
            self.outwait_guards(held);
            // Longer than guards have been seen to take, so that no procession of them wins again.
            patience = (patience + since.elapsed()) * 2;
        }
    }

    /// Waits as a writer does, holding new guards back.
    fn outwait_guards(&self, page: Resident) {
        let frames = &self.shared.frames;
        let mut contender = Contender::new(frames, true);
        while let Some(state) = frames[page.frame].state_if_holding(page.key)
            && state.guards() > 0
        {
            contender.may_latch(page.frame, state);
            if let Some(state) = contender.announce(page.frame, state) {
                self.shared.wait_out(Obstacle::Frame(page.frame, state));
            }
        }
    }

    /// Asks the table for each page or looks at each frame, whichever is fewer.
    pub(crate) fn residents(&self, pages: &Range<u64>) -> Vec<Resident> {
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
    /// Latches a page if it is still there. Fails if guards keep it for longer than `patience`.
    fn take(&mut self, page: Resident, patience: Duration) -> bool {
        let (shared, frame) = (&self.file.shared, &self.file.shared.frames[page.frame]);
        let mut contender = Contender::new(&shared.frames, true);
        let mut waited = Duration::ZERO;
        while let Some(state) = frame.state_if_holding(page.key) {
            if state.guards() > 0 {
                // The model checker has no clock, so there it gives up at once.
                if waited >= patience || cfg!(shuttle) {
                    return false;
                }
                contender.may_latch(page.frame, state);
                contender.announce(page.frame, state);
                if !spin_until(|| frame.state().guards() == 0) {
                    thread::sleep(NAP);
                }
                waited += NAP;
            } else if state.has(LATCHED | WRITING) {
                shared.wait_out(Obstacle::Frame(page.frame, state));
            } else if frame.try_claim(state) {
                self.pages.push(page);
                break;
            }
        }
        true
    }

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
