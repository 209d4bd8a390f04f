//! Reads that take no latch, and check afterwards that no writer came.

use std::fmt;

use super::File;
use crate::error::Result;
use crate::memory::RacyBytes;

/// A page that a writer may be changing. Values are copied out of it, and may be torn.
///
/// An offset taken from torn bytes can be anything, so reads past the end give `None`.
pub struct PageView<'a>(RacyBytes<'a>);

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
        self.0.copy_to(offset, out)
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
            .cached
            .read_unlatched(page, true, |bytes| read(&PageView(bytes)))
        {
            Some(value) => value,
            None => self.read_optimistic_slowly(page, read)?,
        };
        Ok(value)
    }

    #[cold]
    #[inline(never)]
    fn read_optimistic_slowly<T>(
        &self,
        page: u64,
        mut read: impl FnMut(&PageView<'_>) -> T,
    ) -> Result<T> {
        match self
            .cached
            .read_unlatched(page, false, |bytes| read(&PageView(bytes)))
        {
            Some(value) => Ok(value),
            None => Ok(read(&PageView(self.read(page)?.latch.racy_bytes()))),
        }
    }
}
