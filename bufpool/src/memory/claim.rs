//! The latches that the pool takes for its own work.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;

use blockdev::Queue;

use super::frames::order_latch_before_changes;
use super::state::{COPYING, DIRTY, EXCLUSIVE, INTERNAL, LATCHED, LOADING, PINNED, WRITING};
use super::{Memory, Standing, State};
use crate::ids::{FrameId, PageKey, Resident};
use crate::sync::Ordering::Relaxed;

/// The pool's exclusive latch on a frame, with or without a page. Dropping it lets a page be used
/// again, and frees a frame that has none or has not finished loading.
pub(crate) struct Claim<'a> {
    pub(super) memory: &'a Memory,
    pub(super) frame: FrameId,
}

/// Write-back's shared latch, which keeps writers out while it copies a page.
pub(crate) struct Copying<'a> {
    memory: &'a Memory,
    frame: FrameId,
    before_hold: Option<Arc<[u8]>>,
}

impl Memory {
    /// Claims a frame that has a page, if it has no latch or pin and its state is still `seen`.
    pub fn try_claim(&self, frame: FrameId, seen: State) -> Option<Claim<'_>> {
        (!seen.has(PINNED)).then(|| self.try_claim_despite_pins(frame, seen))?
    }

    /// Emptying the frame then ends the page's pins.
    pub fn try_claim_despite_pins(&self, frame: FrameId, seen: State) -> Option<Claim<'_>> {
        let won = !seen.has(LATCHED) && self[frame].replace(seen, seen.with(EXCLUSIVE | INTERNAL));
        order_latch_before_changes();
        won.then(|| self.claimed(frame))
    }

    pub fn claim_if_free(&self, frame: FrameId) -> Option<Claim<'_>> {
        self[frame].claim_if_free().then(|| {
            self.free.remove(frame);
            self.claimed(frame)
        })
    }

    pub fn claim_any_free(&self) -> Option<Claim<'_>> {
        let frame = std::iter::from_fn(|| self.free.pop()).find(|&id| self[id].claim_if_free())?;
        Some(self.claimed(frame))
    }

    /// Takes back a frame that was retired below the pool's size.
    pub fn claim_retired(&self, frame: FrameId) -> Claim<'_> {
        let _resizing = self.resizing.lock();
        assert!(
            frame.index() < self.frame_count()
                && self[frame].state().standing() == Standing::Retired
        );
        self[frame].update(|state| state.with_standing(Standing::Victim));
        self.claimed(frame)
    }

    /// The caller hands over the pool's exclusive latch.
    pub(super) fn claimed(&self, frame: FrameId) -> Claim<'_> {
        Claim {
            memory: self,
            frame,
        }
    }

    /// Begins to write a page, beside its readers, if its state is still `seen`. It counts as clean
    /// from here on, and as being written until `end_write`.
    pub fn try_copy(&self, frame: FrameId, seen: State) -> Option<Copying<'_>> {
        let copying = seen.without(DIRTY).with(COPYING | WRITING);
        (!seen.has(EXCLUSIVE | COPYING) && self[frame].replace(seen, copying)).then(|| Copying {
            memory: self,
            frame,
            before_hold: self.bytes_before_hold(frame),
        })
    }

    pub(super) fn bytes_of(&self, frame: FrameId) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.arena.slot(frame.index()), self.page_size)
    }
}

impl Claim<'_> {
    pub fn page(&self) -> Resident {
        self.memory.page_in(self.frame)
    }

    pub fn state(&self) -> State {
        self.memory[self.frame].state()
    }

    /// Puts an empty frame in the table, unless the page is there already.
    pub fn insert(&mut self, key: PageKey) -> bool {
        let memory = self.memory;
        assert!(self.page().key == PageKey::NONE);
        memory[self.frame].newest_lsn.store(0, Relaxed);
        memory.table.insert(&memory.frames, self.frame, key)
    }

    /// Takes the page out of the table, changes and all. The frame stays claimed.
    pub fn empty(&mut self) {
        if self.state().has(PINNED) {
            self.revoke_pins();
        }
        if self.page().key != PageKey::NONE {
            self.memory.table.remove(&self.memory.frames, self.frame);
        }
        self.change(|state| state.emptied(Standing::Victim));
    }

    /// Tells whoever finds the frame which queue to reap. Returns the state to wait on.
    pub fn begin_load(&mut self, standing: Standing, queue: Option<Queue>) -> State {
        self.memory[self.frame].set_queue(queue);
        self.change(|state| state.with(LOADING).with_page_standing(standing));
        self.state()
    }

    pub fn mark_dirty(&mut self) {
        self.memory[self.frame].update(|state| state.with(DIRTY));
    }

    /// As `try_copy` does. For a held page, gives the bytes to write in place of the frame's.
    #[must_use]
    pub fn begin_write(&mut self) -> Option<Arc<[u8]>> {
        self.memory[self.frame].update(|state| state.without(DIRTY).with(WRITING));
        self.memory.bytes_before_hold(self.frame)
    }

    /// Lets the page be used. The caller notifies the room.
    pub fn release(self, standing: Option<Standing>) -> State {
        assert!(self.page().key != PageKey::NONE);
        ManuallyDrop::new(self).change(|state| {
            (state.unlatched()).with_page_standing(standing.unwrap_or(state.standing()))
        })
    }

    /// Takes an empty frame out of service.
    pub fn retire(self) {
        assert!(self.page().key == PageKey::NONE);
        let this = ManuallyDrop::new(self);
        this.change(|state| state.emptied(Standing::Retired));
        this.memory.room().notify();
    }

    /// Moves a clean, tracked page, with any pins, to the empty frame `target` and lets it go there, which leaves this
    /// frame empty. Gives `target` back if moves are forbidden just now, or `agree` refuses.
    pub fn move_to<'t>(
        &mut self,
        mut target: Claim<'t>,
        agree: impl FnOnce() -> bool,
    ) -> Result<(), Claim<'t>> {
        let memory = self.memory;
        assert!(std::ptr::eq(memory, target.memory) && target.page().key == PageKey::NONE);
        // Given up before any frame is let go, because that runs wakers.
        let Some(moving) = memory.page_moves.try_write().filter(|_| agree()) else {
            return Err(target);
        };
        // Whoever finds the page in its new frame waits for the claim, and so for the copy.
        memory
            .table
            .replace(&memory.frames, self.frame, target.frame);
        drop(moving);
        target.copy_from_slice(self);
        if self.state().has(PINNED) {
            self.pass_pins_to(&target);
        }
        let (old, new) = (&memory[self.frame], &memory[target.frame]);
        new.newest_lsn.store(0, Relaxed);
        (new.reported_at).store(old.reported_at.load(Relaxed), Relaxed);
        target.release(Some(Standing::Tracked));
        self.empty();
        memory.room().notify();
        Ok(())
    }

    /// Returns the state before the change.
    pub(super) fn change(&self, change: impl Fn(State) -> State) -> State {
        self.memory.frames.release(self.frame, change)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        if self.state().has(LOADING) {
            self.empty();
        }
        if self.page().key == PageKey::NONE {
            self.memory.free_frame(self.frame);
        } else {
            self.change(State::unlatched);
            self.memory.room().notify();
        }
    }
}

impl Deref for Claim<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the claim keeps everyone else out.
        unsafe { self.memory.bytes_of(self.frame).as_ref() }
    }
}

impl DerefMut for Claim<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `&mut self` rules out another borrow through this claim.
        unsafe { self.memory.bytes_of(self.frame).as_mut() }
    }
}

/// The bytes to write, which leave out any held changes.
impl Deref for Copying<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        if let Some(bytes) = &self.before_hold {
            return bytes;
        }
        // SAFETY: the latch keeps writers out.
        unsafe { self.memory.bytes_of(self.frame).as_ref() }
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        (self.memory.frames).release(self.frame, |state| state.without(COPYING));
    }
}
