//! Frames: their bytes, descriptors and latches, and the table that finds a page's frame.
//!
//! Holding a latch is owning a value from this layer, and bytes are reached only through one. So the
//! layers above have no `unsafe`.

mod arena;
mod census;
mod claim;
mod contender;
mod frames;
mod free_list;
mod key_space;
mod latch;
mod lend;
mod owned;
mod pin;
mod queue;
mod sighting;
pub(crate) mod state;
mod table;

use std::collections::BTreeMap;
use std::ops::{Index, Range};
use std::sync::Weak;

use crossbeam_utils::CachePadded;

pub(crate) use arena::{Arena, prefetch, try_table};
pub(crate) use census::Census;
pub(crate) use claim::Claim;
pub(crate) use contender::Contender;
pub(crate) use frames::Frame;
pub(crate) use key_space::{Found, KeySpace};
pub(crate) use latch::{RacyBytes, ReadLatch, WriteLatch};
pub(crate) use lend::Transfers;
pub(crate) use owned::{OwnedReadLatch, OwnedWriteLatch};
pub(crate) use pin::Pin;
pub(crate) use queue::FrameQueue;
pub(crate) use sighting::Sighting;
pub(crate) use state::{Standing, State};

use self::state::{DIRTY, PARKED, WRITE_FAILED, WRITING};
use self::{frames::Frames, free_list::FreeList, pin::Pins, table::PageTable};
use crate::error::Result;
use crate::event::{Event, park_thread};
use crate::ids::{FileId, FrameId, PageKey, Resident};
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst, RwLock, RwLockReadGuard, spin_until};

pub(crate) struct Memory {
    page_size: usize,
    arena: Arena,
    frames: Frames,
    table: PageTable,
    /// Frames from here up are retired. Changed under `resizing`.
    frame_count: AtomicUsize,
    resizing: Mutex<()>,
    free: CachePadded<FreeList>,
    reusable: CachePadded<FrameQueue<Reusable>>,
    pins: Pins,
    /// Shared by those who need pages to stay in their frames. A move only tries for it, so they
    /// never wait behind a queue, and may hold it for long.
    page_moves: CachePadded<RwLock<()>>,
    key_spaces: Mutex<BTreeMap<FileId, Weak<()>>>,
}

/// A clean page that nobody wants. It stays until its frame is needed, and a use takes it back.
#[derive(Clone, Copy)]
pub(crate) struct Reusable {
    pub page: Resident,
    /// The frame that the policy would rather have the next miss get.
    pub in_line: Option<FrameId>,
    pub was_dirty: bool,
}

impl Memory {
    pub fn new(frames: usize, max_frames: usize, page_size: usize, dumped: bool) -> Result<Self> {
        // First, because it is the largest and fails most plainly.
        let arena = match max_frames > frames {
            true => Arena::reserve(max_frames, page_size)?,
            false => Arena::new(max_frames, page_size)?,
        };
        arena.set_dumped(dumped);
        Ok(Self {
            page_size,
            arena,
            frames: Frames::new(frames, max_frames)?,
            table: PageTable::new(max_frames)?,
            frame_count: AtomicUsize::new(frames),
            resizing: Mutex::default(),
            free: FreeList::new(frames, max_frames)?.into(),
            reusable: CachePadded::default(),
            pins: Pins::new(max_frames)?,
            page_moves: CachePadded::default(),
            key_spaces: Mutex::default(),
        })
    }

    pub fn page_size(&self) -> usize {
        self.page_size
    }

    pub fn frame_count(&self) -> usize {
        self.frame_count.load(SeqCst)
    }

    pub fn max_frames(&self) -> usize {
        self.frames.reserved()
    }

    pub fn free_count(&self) -> usize {
        self.free.len()
    }

    /// Notified whenever a miss that found no frame might now find one.
    pub fn room(&self) -> &Event {
        &self.frames.room
    }

    pub fn reusable(&self) -> &FrameQueue<Reusable> {
        &self.reusable
    }

    pub fn offer(&self, page: Resident, in_line: Option<FrameId>, was_dirty: bool) {
        self.reusable.push(Reusable {
            page,
            in_line,
            was_dirty,
        });
    }

    /// Keeps every page in its frame while the result lives.
    pub fn forbid_moves(&self) -> RwLockReadGuard<'_, ()> {
        self.page_moves.read()
    }

    /// The frame's state, if the page is still there.
    pub fn state_of(&self, page: Resident) -> Option<State> {
        self[page.frame].state_if_holding(page.key)
    }

    pub fn page_in(&self, frame: FrameId) -> Resident {
        let key = self[frame].key();
        Resident { key, frame }
    }

    /// Takes no lock, and may miss a page that is there.
    pub fn hint(&self, key: PageKey) -> Option<(FrameId, State)> {
        self.table.hint(&self.frames, key)
    }

    fn find(&self, key: PageKey) -> Option<(FrameId, State)> {
        self.table.find(&self.frames, key)
    }

    /// Asks the table for each key or looks at each frame, whichever is fewer.
    fn residents(&self, keys: Range<u64>) -> Vec<Resident> {
        if keys.end - keys.start < self.frame_count() as u64 {
            let find = |key| self.find(key).map(|(frame, _)| Resident { key, frame });
            keys.map(PageKey).filter_map(find).collect()
        } else {
            let pages = FrameId::each(0..self.frame_count()).map(|frame| self.page_in(frame));
            pages.filter(|page| keys.contains(&page.key.0)).collect()
        }
    }

    /// Has the processor fetch at once what looking these keys up would wait for in turn.
    pub fn prefetch_lookups(&self, keys: impl Iterator<Item = PageKey>) {
        self.table.prefetch(&self.frames, keys);
    }

    /// Has the processor fetch what inserting or removing `key` will touch first.
    pub fn prefetch_bucket(&self, key: PageKey) {
        self.table.prefetch_bucket(key);
    }

    pub fn prefetch_frame(&self, frame: FrameId) {
        prefetch(&self[frame]);
        prefetch(self.arena.slot(frame.index()).as_ptr());
    }

    /// Blocks until the frame may have left the state `seen`.
    pub fn wait_for_change(&self, frame: FrameId, seen: State) {
        if !spin_until(|| self[frame].state().with(PARKED) != seen.with(PARKED)) {
            park_thread(|waiter| self.register(frame, seen, waiter));
        }
    }

    /// Makes a page that was read for someone who has gone a prefetched one, and says whether it did.
    pub fn abandon(&self, page: Resident) -> bool {
        while let Some(state) = self.state_of(page)
            && matches!(state.standing(), Standing::Awaited | Standing::Requested)
        {
            if self[page.frame].replace(state, state.with_standing(Standing::Prefetched)) {
                return true;
            }
        }
        false
    }

    /// Ends the write that `try_copy` began. A victim that is now clean becomes reusable.
    pub fn end_write(&self, page: Resident, succeeded: bool) {
        let failure = if succeeded { 0 } else { DIRTY | WRITE_FAILED };
        let before = (self.frames).release(page.frame, |state| {
            state.without(WRITING | WRITE_FAILED).with(failure)
        });
        if succeeded && before.standing() == Standing::Victim && !before.has(DIRTY) {
            self.offer(page, None, true);
        }
    }

    /// Sets the pool's size. The frames from there up must be retired; those below cease to be.
    pub fn set_frame_count(&self, frames: usize, retired_from: usize) {
        let _resizing = self.resizing.lock();
        let is_retired = |&frame: &FrameId| self[frame].state().standing() == Standing::Retired;
        assert!(FrameId::each(frames..self.frame_count()).all(|frame| is_retired(&frame)));
        self.frame_count.store(frames, SeqCst);
        let returning = FrameId::each(retired_from..frames).filter(is_retired);
        returning.for_each(|frame| self.free_frame(frame));
    }

    /// Gives back a claimed or retired frame that is not in the table.
    fn free_frame(&self, frame: FrameId) {
        (self.frames).release(frame, |state| state.emptied(Standing::Free));
        self.free.insert(frame);
        self.room().notify();
    }
}

impl Index<FrameId> for Memory {
    type Output = Frame;

    #[inline]
    fn index(&self, frame: FrameId) -> &Frame {
        &self.frames[frame]
    }
}
