//! Anonymous memory for pages, aligned for direct I/O and huge pages.

use std::ops::Deref;
use std::ptr::NonNull;

use blockdev::Segment;
use memmap2::{Advice, MmapOptions, MmapRaw};

use crate::error::{Error, Result};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The largest page of ours, and the largest base page of any Linux port that we run on.
const BASE_ALIGN_BYTES: usize = 64 << 10;

/// Equal slots in one mapping, zero at first. It hands out pointers; latches say who may use them.
pub(crate) struct Arena {
    map: MmapRaw,
    start: NonNull<u8>,
    slot_bytes: usize,
    slots: usize,
}

// SAFETY: `start` points into `map`, which is `Send`.
unsafe impl Send for Arena {}
// SAFETY: a shared arena only hands out pointers.
unsafe impl Sync for Arena {}

impl Arena {
    pub fn new(slots: usize, slot_bytes: usize) -> Result<Self> {
        Self::map(&mut MmapOptions::new(), slots, slot_bytes)
    }

    /// For slots that may never all be used, and so need not fit the machine's memory.
    pub(super) fn reserve(slots: usize, slot_bytes: usize) -> Result<Self> {
        Self::map(MmapOptions::new().no_reserve_swap(), slots, slot_bytes)
    }

    fn map(options: &mut MmapOptions, slots: usize, slot_bytes: usize) -> Result<Self> {
        let bytes = slots.saturating_mul(slot_bytes);
        let huge = bytes >= HUGE_PAGE_BYTES;
        let align = if huge {
            HUGE_PAGE_BYTES
        } else {
            BASE_ALIGN_BYTES
        };
        let map: MmapRaw = options
            .len(bytes.saturating_add(align))
            .map_anon()
            .map_err(|cause| Error::io(format!("cannot map {bytes} bytes for the pool"), cause))?
            .into();
        // Both are advice: a kernel that refuses them still gives working memory.
        let _ = map.advise(Advice::DontFork);
        if huge {
            let _ = map.advise(Advice::HugePage);
        }
        let base = map.as_mut_ptr();
        // SAFETY: the mapping has `align` bytes to spare, and its address is not null.
        let start = unsafe {
            NonNull::new_unchecked(base.add(base.addr().next_multiple_of(align) - base.addr()))
        };
        Ok(Self {
            start,
            map,
            slot_bytes,
            slots,
        })
    }

    #[inline]
    pub(super) fn slot(&self, index: usize) -> NonNull<u8> {
        assert!(index < self.slots);
        // SAFETY: just checked.
        unsafe { self.slot_unchecked(index) }
    }

    /// # Safety
    /// The arena must have that slot.
    #[inline(always)]
    pub(super) unsafe fn slot_unchecked(&self, index: usize) -> NonNull<u8> {
        debug_assert!(index < self.slots);
        // SAFETY: the slot lies inside the mapping.
        unsafe { self.start.add(index * self.slot_bytes) }
    }

    pub(super) fn segment(&self, first: usize, slots: usize) -> Segment {
        assert!(first + slots <= self.slots);
        Segment {
            start: self.slot(first).as_ptr(),
            len: slots * self.slot_bytes,
        }
    }

    /// All the slots, for an arena with one owner.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the slots are mapped and initialised, and `&mut self` rules out other users.
        unsafe {
            std::slice::from_raw_parts_mut(self.slot(0).as_ptr(), self.slots * self.slot_bytes)
        }
    }

    /// Spares the memory of a last huge page that would be partly empty. Only advice.
    fn end_in_small_pages(&self) {
        let whole_bytes = self.slots * self.slot_bytes / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
        let offset = self.start.addr().get() - self.map.as_ptr().addr() + whole_bytes;
        let _ = (self.map).advise_range(Advice::NoHugePage, offset, self.map.len() - offset);
    }

    /// Only advice: a kernel that refuses it still gives working memory.
    pub fn set_dumped(&self, in_core_dumps: bool) {
        if !in_core_dumps {
            let _ = self.map.advise(Advice::DontDump);
        }
    }

    /// Gives the memory of every slot from `first` on back to the system, if it will take it. It
    /// stays mapped.
    ///
    /// # Safety
    /// No reference to those slots, and no I/O or buffer registration on them, may exist.
    pub(super) unsafe fn release_from(&self, first: usize) {
        let start_offset = self.start.addr().get() - self.map.as_ptr().addr();
        let offset = start_offset + (first * self.slot_bytes).next_multiple_of(BASE_ALIGN_BYTES);
        let Some(len) = self.map.len().checked_sub(offset) else {
            return;
        };
        // SAFETY: the range is in the mapping, and the caller vouches that nothing sees it turn to
        // zeros.
        let advise = |advice| unsafe {
            libc::madvise(self.map.as_mut_ptr().add(offset).cast(), len, advice) == 0
        };
        // After `mlockall` only the second works, from Linux 5.18 on.
        let _ = advise(libc::MADV_DONTNEED) || advise(libc::MADV_DONTNEED_LOCKED);
    }
}

/// A table that every hit reads at random. A large one is given huge pages, because a hit would
/// otherwise wait longer for its address translations than for its data.
pub(super) struct HotTable<T> {
    entries: NonNull<[T]>,
    _memory: Arena,
}

// SAFETY: the table owns its entries, as a `Box<[T]>` would.
unsafe impl<T: Send> Send for HotTable<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for HotTable<T> {}

impl<T> HotTable<T> {
    pub fn new(len: usize, mut entry: impl FnMut() -> T) -> Result<Self> {
        const { assert!(align_of::<T>() <= BASE_ALIGN_BYTES) };
        let mut bytes = len.saturating_mul(size_of::<T>()).max(1);
        if bytes >= HUGE_PAGE_BYTES / 4 {
            bytes = bytes.max(HUGE_PAGE_BYTES);
        }
        let memory = Arena::new(1, bytes)?;
        memory.end_in_small_pages();
        let start = memory.slot(0).cast::<T>();
        for index in 0..len {
            // SAFETY: the slot is aligned, and has room for `len` entries.
            unsafe { start.add(index).write(entry()) };
        }
        Ok(Self {
            entries: NonNull::slice_from_raw_parts(start, len),
            _memory: memory,
        })
    }
}

impl<T> Deref for HotTable<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` wrote every entry, and the table keeps them mapped.
        unsafe { self.entries.as_ref() }
    }
}

impl<T> Drop for HotTable<T> {
    fn drop(&mut self) {
        // SAFETY: as for `deref`, and nothing uses them again.
        unsafe { self.entries.drop_in_place() }
    }
}

/// Starts to bring an address into the processor's cache.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch neither faults nor changes memory.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Like [`prefetch`], for a line that will be read and then changed. One that another core has
/// written then crosses over once, and not twice.
#[inline(always)]
pub(super) fn prefetch_to_change<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: as for `prefetch`. The x86-64 processors that lack it take it for a no-op.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Allocates a table that may be too large for the machine, without aborting.
pub(crate) fn try_table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Box<[T]>> {
    let mut table = Vec::new();
    table
        .try_reserve_exact(len)
        .map_err(|_| Error::out_of_memory())?;
    table.resize_with(len, entry);
    Ok(table.into_boxed_slice())
}
