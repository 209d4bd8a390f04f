//! Finding a page for a caller, and latching it.

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use super::arena::prefetch_to_change;
use super::frames::order_latch_before_changes;
use super::latch::Slot;
use super::state::{CROWDED, EXCLUSIVE, INTERNAL, LATCHED};
use super::table::Origin;
use super::{Claim, Frame, Memory, Pin, RacyBytes, ReadLatch, Standing, State, WriteLatch};
use crate::ids::{FileId, FrameId, PageKey, Resident};
use crate::sync::{Ordering::Acquire, fence};

/// The pages whose keys share one id. Every caller's latch on them borrows a clone of this.
#[derive(Clone)]
pub(crate) struct KeySpace {
    memory: Arc<Memory>,
    first_key: PageKey,
    origin: Origin,
    /// How much of each page callers see.
    page_len: usize,
    clones: Arc<()>,
}

/// Where a page was seen, and the state to latch it from.
#[derive(Clone, Copy)]
pub(crate) struct Found<'a> {
    pub(super) key: PageKey,
    pub(super) slot: Slot<'a>,
    pub(super) state: State,
}

impl KeySpace {
    /// No other key space may have this id.
    pub fn new(memory: Arc<Memory>, id: FileId, page_len: usize) -> Self {
        let (first_key, clones) = (PageKey::new(id, 0), Arc::new(()));
        let last = memory.key_spaces.lock().insert(id, Arc::downgrade(&clones));
        assert!(last.is_none_or(|last| last.strong_count() == 0) && page_len <= memory.page_size);
        Self {
            origin: Origin::of(id),
            memory,
            first_key,
            page_len,
            clones,
        }
    }

    #[inline]
    pub fn key(&self, page: u64) -> Option<PageKey> {
        (page < PageKey::PAGE_LIMIT).then_some(PageKey(self.first_key.0 | page))
    }

    /// Finds a page if it is in the table.
    pub fn find(&self, page: u64) -> Option<Found<'_>> {
        self.found(page, Memory::find)
    }

    /// Like `find`, but takes no lock, and may miss a page that is there.
    #[inline]
    pub fn look_up(&self, page: u64) -> Option<Found<'_>> {
        self.found(page, Memory::hint)
    }

    /// Like `look_up`, but only in the likeliest frame. A hit waits mostly for memory, and the fewer
    /// its instructions, the more hits the processor overlaps. So this much is inlined.
    #[inline(always)]
    pub fn glance(&self, page: u64, will_latch: bool) -> Option<Found<'_>> {
        let key = self.key(page)?;
        let slot = self.slot(self.memory.table.first_candidate(self.origin, page))?;
        if will_latch {
            prefetch_to_change(slot.frame);
        }
        let state = slot.frame.state_if_holding(key)?;
        Some(Found { key, slot, state })
    }

    /// The same latch, rebuilt from this key space's own fields. Where a slow way to a page joins
    /// the fast one, the compiler then keeps fewer values alive across the hit.
    #[inline(always)]
    pub fn in_registers<'a>(&'a self, latch: ReadLatch<'a>) -> ReadLatch<'a> {
        let slot = ManuallyDrop::new(latch).0;
        assert!(std::ptr::eq(slot.memory, &*self.memory));
        ReadLatch(Slot {
            memory: &self.memory,
            frame: slot.frame,
            bytes: NonNull::slice_from_raw_parts(slot.bytes.cast(), self.page_len),
        })
    }

    /// Finds a pinned page with no lookup. It may miss one that is being moved.
    #[inline]
    pub fn at(&self, pin: &Pin) -> Option<Found<'_>> {
        self.found(pin.page_number(), |memory, key| {
            let frame = pin.frame()?;
            Some((frame, memory.frames.get(frame)?.state_if_holding(key)?))
        })
    }

    /// Whether a latched slot has one of these pages.
    pub(super) fn contains(&self, slot: Slot<'_>) -> bool {
        std::ptr::eq(slot.memory, &*self.memory) && slot.frame.key().file() == self.first_key.file()
    }

    pub fn residents(&self, pages: Range<u64>) -> Vec<Resident> {
        let key = |page: u64| self.first_key.0 + page.min(PageKey::PAGE_LIMIT);
        self.memory.residents(key(pages.start)..key(pages.end))
    }

    /// Hands the pool's latch on one of these pages to a caller.
    pub fn hand_over(&self, claim: Claim<'_>) -> WriteLatch<'_> {
        let page = claim.page();
        assert!(
            std::ptr::eq(claim.memory, &*self.memory) && page.key.file() == self.first_key.file()
        );
        claim.change(|state| state.without(INTERNAL).with_standing(Standing::Tracked));
        std::mem::forget(claim);
        WriteLatch(self.slot(page.frame).expect("a claimed frame is reserved"))
    }

    /// If this is the last clone, any latch that remains on `pages` was leaked. Releases those.
    pub fn release_leaked_latches(&mut self, pages: Range<u64>) {
        if Arc::strong_count(&self.clones) > 1 {
            return;
        }
        fence(Acquire);
        let _no_moves = self.memory.forbid_moves();
        for page in self.residents(pages) {
            if let Some(state) = self.memory.state_of(page).filter(|seen| seen.guards() > 0) {
                let unlatch = match state.has(EXCLUSIVE) {
                    true => State::unlatched,
                    false => State::without_readers,
                };
                self.memory.frames.release(page.frame, unlatch);
            }
        }
    }

    #[inline]
    fn found(
        &self,
        page: u64,
        search: impl FnOnce(&Memory, PageKey) -> Option<(FrameId, State)>,
    ) -> Option<Found<'_>> {
        let key = self.key(page)?;
        let (frame, state) = search(&self.memory, key)?;
        let slot = self.slot(frame)?;
        Some(Found { key, slot, state })
    }

    /// `None` for the mark that ends a chain in the table.
    #[inline(always)]
    fn slot(&self, id: FrameId) -> Option<Slot<'_>> {
        let Memory { frames, arena, .. } = &*self.memory;
        let frame = frames.get(id)?;
        // SAFETY: the arena has a slot for each descriptor.
        let start = unsafe { arena.slot_unchecked(id.index()) };
        Some(Slot {
            memory: &self.memory,
            frame,
            bytes: NonNull::slice_from_raw_parts(start, self.page_len),
        })
    }
}

impl<'a> Found<'a> {
    #[inline(always)]
    pub fn page(self) -> Resident {
        let (key, frame) = (self.key, self.slot.id());
        Resident { key, frame }
    }

    #[inline(always)]
    pub fn descriptor(self) -> &'a Frame {
        self.slot.frame
    }

    #[inline(always)]
    pub fn state(self) -> State {
        self.state
    }

    /// Fails if the state has changed since. With `track`, the frame becomes tracked as well.
    #[inline(always)]
    pub fn try_read(self, track: bool) -> Option<ReadLatch<'a>> {
        let latched = match track {
            true => self.state.with_reader().with_standing(Standing::Tracked),
            false => self.state.with_reader(),
        };
        (!self.state.has(EXCLUSIVE | CROWDED) && self.slot.frame.replace(self.state, latched))
            .then(|| ReadLatch(self.slot))
    }

    /// Fails if the state has changed since. The frame becomes tracked.
    #[inline]
    pub fn try_write(self) -> Option<WriteLatch<'a>> {
        let latched = self.state.with(EXCLUSIVE).with_standing(Standing::Tracked);
        let won = !self.state.has(LATCHED) && self.slot.frame.replace(self.state, latched);
        order_latch_before_changes();
        won.then(|| WriteLatch(self.slot))
    }

    /// The page with no latch. What is read counts only if `is_unchanged` says so afterwards.
    #[inline(always)]
    pub fn racy_bytes(self) -> RacyBytes<'a> {
        RacyBytes::of(self.slot)
    }

    #[inline(always)]
    pub fn is_unchanged(self) -> bool {
        fence(Acquire);
        !self.state.has(EXCLUSIVE) && !self.slot.frame.state().has_been_written_since(self.state)
    }
}
