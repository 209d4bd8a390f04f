//! The latches that callers hold, seen as a page's bytes.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::frames::order_latch_before_changes;
use super::state::{COPYING, DIRTY, EXCLUSIVE, HELD, MODIFIED, PARKED};
use super::{Frame, Memory, Standing, State};
use crate::ids::{FrameId, Resident};

/// A frame with its addresses worked out, so that a hit does that once.
#[derive(Clone, Copy)]
pub(super) struct Slot<'a> {
    pub memory: &'a Memory,
    pub frame: &'a Frame,
    pub bytes: NonNull<[u8]>,
}

// SAFETY: `bytes` is used only as the frame's latch allows, from whichever thread.
unsafe impl Send for Slot<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Slot<'_> {}

/// One of the frame's count of readers.
pub(crate) struct ReadLatch<'a>(pub(super) Slot<'a>);

/// The frame's exclusive latch.
pub(crate) struct WriteLatch<'a>(pub(super) Slot<'a>);

impl Slot<'_> {
    #[inline]
    pub fn id(self) -> FrameId {
        self.memory.frames.id_of(self.frame)
    }

    #[inline]
    fn page(self) -> Resident {
        let (key, frame) = (self.frame.key(), self.id());
        Resident { key, frame }
    }
}

impl<'a> ReadLatch<'a> {
    pub fn page(&self) -> Resident {
        self.0.page()
    }

    pub fn version(&self) -> u32 {
        self.0.frame.state().version()
    }

    pub fn racy_bytes(&self) -> RacyBytes<'a> {
        RacyBytes::of(self.0)
    }

    /// Becomes exclusive if this is the only reader. Also gives the standing that the frame had.
    pub fn try_upgrade(self) -> Result<(WriteLatch<'a>, Standing), Self> {
        loop {
            let state = self.0.frame.state();
            let latched = state.without_readers().with(EXCLUSIVE);
            if state.readers() != 1 {
                return Err(self);
            } else if state.has(COPYING) {
                // Write-back holds this for one copy of the page.
                crate::sync::thread::yield_now();
            } else if (self.0.frame).replace(state, latched.with_standing(Standing::Tracked)) {
                order_latch_before_changes();
                if state.has(PARKED) {
                    // One who waits only for readers must learn that there is a writer now.
                    self.0.memory.frames.release(self.0.id(), |state| state);
                }
                return Ok((WriteLatch(ManuallyDrop::new(self).0), state.standing()));
            }
        }
    }
}

impl<'a> WriteLatch<'a> {
    #[inline]
    pub fn page(&self) -> Resident {
        self.0.page()
    }

    pub fn version(&self) -> u32 {
        self.0.frame.state().version()
    }

    /// Makes the page dirty from this latch's release on. Returns whether it was clean until now.
    /// A held page stays as it is.
    #[inline]
    pub fn mark_modified(&self) -> bool {
        let frame = self.0.frame;
        !frame.state().has(DIRTY | MODIFIED | HELD)
            && !frame.update(|state| state.with(MODIFIED)).has(DIRTY)
    }

    /// With the bytes at the end that callers do not see.
    pub(super) fn whole_frame(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref_mut`.
        unsafe { self.0.memory.bytes_of(self.0.id()).as_mut() }
    }

    /// Becomes shared, with no writer coming between.
    pub fn downgrade(self) -> ReadLatch<'a> {
        let slot = ManuallyDrop::new(self).0;
        (slot.memory.frames).release(slot.id(), |state| state.unlatched().with_reader());
        ReadLatch(slot)
    }
}

impl Drop for ReadLatch<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.memory.release_shared(self.0.frame);
    }
}

impl Drop for WriteLatch<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.memory.frames.release(self.0.id(), State::unlatched);
    }
}

impl Deref for ReadLatch<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the latch keeps writers out, and the borrow keeps the arena mapped.
        unsafe { self.0.bytes.as_ref() }
    }
}

impl Deref for WriteLatch<'_> {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        // SAFETY: the latch keeps everyone else out, and the borrow keeps the arena mapped.
        unsafe { self.0.bytes.as_ref() }
    }
}

impl DerefMut for WriteLatch<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `&mut self` rules out another borrow through this latch.
        unsafe { self.0.bytes.as_mut() }
    }
}

/// A page that a writer may be changing. Values are copied out of it, and may be torn.
pub(crate) struct RacyBytes<'a> {
    bytes: NonNull<[u8]>,
    mapping: PhantomData<&'a ()>,
}

impl<'a> RacyBytes<'a> {
    #[inline(always)]
    pub(super) fn of(slot: Slot<'a>) -> Self {
        let (bytes, mapping) = (slot.bytes, PhantomData);
        Self { bytes, mapping }
    }

    #[inline]
    pub fn copy_to(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        #[repr(C, packed)]
        struct UnalignedWord(u64);

        if offset.checked_add(out.len())? > self.bytes.len() {
            return None;
        }
        let (words, rest) = out.as_chunks_mut::<8>();
        // SAFETY: the range is inside a frame, which stays mapped while this lives, and
        // any bits make a valid integer. A writer may race with these loads, as in any sequence
        // lock: being volatile, each happens once and nothing is inferred from it, and what they
        // gave is thrown away unless the version shows that there was no writer.
        unsafe {
            let mut from = self.bytes.cast::<u8>().add(offset);
            for word in words {
                *word = from.cast::<UnalignedWord>().read_volatile().0.to_ne_bytes();
                from = from.add(8);
            }
            for byte in rest {
                *byte = from.read_volatile();
                from = from.add(1);
            }
        }
        Some(())
    }
}
