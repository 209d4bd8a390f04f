//! Latches that own what they would otherwise borrow.

use std::mem::{ManuallyDrop, MaybeUninit, transmute};
use std::sync::Arc;

use super::latch::Slot;
use super::{KeySpace, ReadLatch, WriteLatch};

/// A latch, with an owner that has a clone of its page's key space.
///
/// That clone keeps the memory mapped, and the latch from being taken for a leaked one. It is
/// borrowed from the owner for as long as this has its `Arc`, since nobody can then get at the
/// owner mutably.
pub(crate) struct Owned<L, T> {
    /// Always initialised. Its `'static` stands for the owner's life, and is never shown. The
    /// wrapper keeps the compiler from assuming that its references outlive a call that drops this.
    latch: MaybeUninit<L>,
    owner: Arc<T>,
}

pub(crate) type OwnedReadLatch<T> = Owned<ReadLatch<'static>, T>;
pub(crate) type OwnedWriteLatch<T> = Owned<WriteLatch<'static>, T>;

/// # Safety
/// The result must be dropped before `owner` is.
unsafe fn rebind<T: AsRef<KeySpace>>(slot: Slot<'_>, owner: &Arc<T>) -> Slot<'static> {
    assert!(T::as_ref(owner).contains(slot));
    // SAFETY: the slot points only into the memory that this key space keeps alive.
    unsafe { transmute::<Slot<'_>, Slot<'static>>(slot) }
}

impl<L, T> Owned<L, T> {
    #[inline]
    pub fn owner(&self) -> &Arc<T> {
        &self.owner
    }
}

impl<T: AsRef<KeySpace>> OwnedReadLatch<T> {
    pub fn reading(latch: ReadLatch<'_>, owner: Arc<T>) -> Self {
        // SAFETY: `drop` releases the latch first.
        let slot = unsafe { rebind(latch.0, &owner) };
        std::mem::forget(latch);
        let latch = MaybeUninit::new(ReadLatch(slot));
        Self { latch, owner }
    }

    #[inline]
    pub fn latch(&self) -> &ReadLatch<'_> {
        // SAFETY: it is initialised, and its lifetime shrinks to this borrow.
        unsafe { self.latch.assume_init_ref() }
    }
}

impl<T: AsRef<KeySpace>> OwnedWriteLatch<T> {
    pub fn writing(latch: WriteLatch<'_>, owner: Arc<T>) -> Self {
        // SAFETY: `drop` releases the latch first.
        let slot = unsafe { rebind(latch.0, &owner) };
        std::mem::forget(latch);
        let latch = MaybeUninit::new(WriteLatch(slot));
        Self { latch, owner }
    }

    #[inline]
    pub fn latch(&self) -> &WriteLatch<'_> {
        // SAFETY: it is initialised, and its lifetime shrinks to this borrow.
        unsafe { self.latch.assume_init_ref() }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: it is initialised.
        unsafe { self.latch.assume_init_mut() }
    }

    pub fn downgrade(self) -> OwnedReadLatch<T> {
        let this = ManuallyDrop::new(self);
        // SAFETY: each field is read once, and `this` is never dropped.
        let (latch, owner) =
            unsafe { (this.latch.assume_init_read(), std::ptr::read(&this.owner)) };
        let latch = MaybeUninit::new(latch.downgrade());
        Owned { latch, owner }
    }
}

impl<L, T> Drop for Owned<L, T> {
    fn drop(&mut self) {
        // SAFETY: it is initialised, and the owner is dropped only after this.
        unsafe { self.latch.assume_init_drop() }
    }
}
