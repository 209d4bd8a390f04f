//! Reads that take no latch, and check afterwards that no writer came.

use std::fmt;
use std::marker::PhantomData;
use std::ptr::NonNull;

use crate::api::file::{File, Found};
use crate::error::Result;
use crate::memory::state::{EXCLUSIVE, UNTRACKED};
use crate::sync::{Ordering::Acquire, fence};

/// A page that a writer may be changing. Values are copied out of it, and may be torn.
///
/// An offset taken from torn bytes can be anything, so reads past the end give `None`.
pub struct PageView<'a> {
    bytes: NonNull<[u8]>,
    mapping: PhantomData<&'a File>,
}

impl PageView<'_> {
    /// The `N` bytes at `offset`.
    #[inline]
    pub fn get<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let mut value = [0; N];
        self.copy_to(offset, &mut value).map(|()| value)
    }

    /// Fills `out` with the bytes from `offset` on.
    #[inline]
    pub fn copy_to(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        #[repr(C, packed)]
        struct UnalignedWord(u64);

        if offset.checked_add(out.len())? > self.bytes.len() {
            return None;
        }
        let (words, rest) = out.as_chunks_mut::<8>();
        // SAFETY: the range is inside a frame, which stays mapped while the file is borrowed, and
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

impl fmt::Debug for PageView<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageView").finish_non_exhaustive()
    }
}

impl File {
    /// Runs `read` on a page without latching it, so that readers on many cores write to no shared
    /// memory.
    ///
    /// If a writer came meanwhile, or the page is not resident, the result is dropped and `read`
    /// runs again, in the end under a read guard. So `read` must cope with nonsense: it should have no
    /// side effects, not panic, and always end.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let pool = bufpool::Pool::builder().frames(8).build()?;
    /// # let file = pool.open(folder.path().join("data"), bufpool::FileOptions::new().create(true))?;
    /// # file.set_page_count(1)?;
    /// file.write(0)?[16..24].copy_from_slice(&42u64.to_le_bytes());
    /// let child = file.read_optimistic(0, |view| view.get(16).map(u64::from_le_bytes))?;
    /// assert_eq!(child, Some(42));
    /// # Ok(()) }
    /// ```
    #[inline(always)]
    pub fn read_optimistic<T>(
        &self,
        page: u64,
        mut read: impl FnMut(&PageView<'_>) -> T,
    ) -> Result<T> {
        // The slow way's `Result` is taken apart, or the fast way would go through its memory too.
        let value = match self
            .glance(page, false)
            .and_then(|found| self.read_unlatched(found, &mut read))
        {
            Some(value) => value,
            None => self.read_optimistic_slowly(page, read)?,
        };
        Ok(value)
    }

    #[inline(always)]
    fn read_unlatched<T>(
        &self,
        Found { key, slot, state }: Found<'_>,
        read: impl FnOnce(&PageView<'_>) -> T,
    ) -> Option<T> {
        if state.has(EXCLUSIVE | UNTRACKED) {
            return None;
        }
        let value = read(&PageView {
            bytes: slot.bytes,
            mapping: PhantomData,
        });
        fence(Acquire);
        if slot.frame.state().has_been_written_since(state) {
            return None;
        }
        self.note_hit(slot, key);
        Some(value)
    }

    #[cold]
    #[inline(never)]
    fn read_optimistic_slowly<T>(
        &self,
        page: u64,
        mut read: impl FnMut(&PageView<'_>) -> T,
    ) -> Result<T> {
        if let Some(value) = self
            .look_up(page)
            .and_then(|found| self.read_unlatched(found, &mut read))
        {
            return Ok(value);
        }
        let guard = self.read(page)?;
        Ok(read(&PageView {
            bytes: NonNull::from(&*guard),
            mapping: PhantomData,
        }))
    }
}
