//! Anonymous memory for pages, aligned for direct I/O and huge pages.

use std::ptr::NonNull;

use blockdev::Segment;
use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};

use crate::error::{Error, Result};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The largest page of ours, and the largest base page of any Linux port that we run on.
const BASE_ALIGN_BYTES: usize = 64 << 10;

/// Equal slots in one mapping, zero at first. It hands out pointers; latches say who may use them.
pub(crate) struct Arena {
    map: MmapRaw,
    start_offset: usize,
    slot_bytes: usize,
    slots: usize,
}

impl Arena {
    pub fn new(slots: usize, slot_bytes: usize) -> Result<Self> {
        Self::map(&mut MmapOptions::new(), slots, slot_bytes)
    }

    /// For slots that may never all be used, and so need not fit the machine's memory.
    pub fn reserve(slots: usize, slot_bytes: usize) -> Result<Self> {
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
            .map_err(|cause| Error::io(format!("cannot map {bytes} bytes for pages"), cause))?
            .into();
        // Both are advice: a kernel that refuses them still gives working memory.
        let _ = map.advise(Advice::DontFork);
        if huge {
            let _ = map.advise(Advice::HugePage);
        }
        let address = map.as_ptr().addr();
        Ok(Self {
            start_offset: address.next_multiple_of(align) - address,
            map,
            slot_bytes,
            slots,
        })
    }

    #[inline]
    pub fn slot(&self, index: usize) -> NonNull<u8> {
        assert!(index < self.slots);
        // SAFETY: the slot lies inside the mapping, whose address is not null.
        unsafe {
            NonNull::new_unchecked(
                self.map
                    .as_mut_ptr()
                    .add(self.start_offset + index * self.slot_bytes),
            )
        }
    }

    /// Starts to bring a slot's first line into the processor's cache, while its latch is taken.
    #[inline]
    pub fn prefetch(&self, index: usize) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch neither faults nor changes memory.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(self.slot(index).as_ptr().cast());
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = index;
    }

    pub fn segment(&self, first: usize, slots: usize) -> Segment {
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

    /// Gives the memory of every slot from `first` on back to the system. It stays mapped.
    ///
    /// # Safety
    /// No reference to those slots, and no I/O or buffer registration on them, may exist.
    pub unsafe fn release_from(&self, first: usize) -> Result<()> {
        let offset =
            self.start_offset + (first * self.slot_bytes).next_multiple_of(BASE_ALIGN_BYTES);
        if offset >= self.map.len() {
            return Ok(());
        }
        let len = self.map.len() - offset;
        // SAFETY: the caller vouches that nothing sees these bytes turn to zeros.
        unsafe {
            self.map
                .unchecked_advise_range(UncheckedAdvice::DontNeed, offset, len)
        }
        .map_err(|cause| Error::io("cannot return memory to the system", cause))
    }
}

/// Allocates a table that may be too large for the machine, without aborting.
pub(crate) fn try_table<T>(len: usize, entry: impl FnMut() -> T) -> Result<Box<[T]>> {
    let mut table = Vec::new();
    table.try_reserve_exact(len).map_err(|_| {
        Error::io(
            "cannot allocate the pool's tables",
            std::io::ErrorKind::OutOfMemory.into(),
        )
    })?;
    table.resize_with(len, entry);
    Ok(table.into_boxed_slice())
}
