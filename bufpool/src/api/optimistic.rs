//! Reads that take no latch, and check afterwards that no writer came.

use std::fmt;

use super::{File, WriteGuard};
use crate::error::Result;
use crate::memory::{RacyBytes, Sighting};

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

/// A look at a page that takes no latch and no pin, and so holds nobody up, however long it lives.
///
/// What it reads may be torn, or even be of another page. It counts only if
/// [`is_current`](Self::is_current) says so afterwards. Until then, use it only in ways that nonsense
/// cannot harm.
#[derive(Clone)]
#[must_use]
pub struct OptimisticGuard<'a> {
    file: &'a File,
    sighting: Sighting<'a>,
}

impl<'a> OptimisticGuard<'a> {
    /// The page's number.
    #[inline]
    pub fn page(&self) -> u64 {
        self.sighting.page().key.page()
    }

    /// The `N` bytes at `offset`, or `None` past the end.
    #[inline]
    pub fn get<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        PageView(self.sighting.racy_bytes()).get(offset)
    }

    /// Fills `out` with the bytes from `offset` on, or gives `None` past the end.
    #[inline]
    pub fn copy_to(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        self.sighting.racy_bytes().copy_to(offset, out)
    }

    /// Whether the page is still as it was when the guard was made, and so all that was read is right.
    ///
    /// It is false once the page has had a write guard, or been evicted or moved, and now and then
    /// for no such reason. Readers and flushes leave it true.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.sighting.is_current()
    }

    /// A write guard on the page as it was seen, or `None` if it is no longer current. Waits for read
    /// guards, and for the dirty limit, but never for a write guard.
    pub fn upgrade(&self) -> Result<Option<WriteGuard<'a>>> {
        let file = self.file;
        (file.store().check_writable()).map_err(|error| error.on_page(self.page()))?;
        let latch = file.cached.latch_if_current(&self.sighting);
        (latch.map(|latch| file.admit_writer((latch, false)))).transpose()
    }
}

impl fmt::Debug for OptimisticGuard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.file.path().display();
        write!(f, "OptimisticGuard({path}, page {})", self.page())
    }
}

impl File {
    /// An optimistic guard, for a descent that checks each parent after it has reached the child.
    /// It first waits for the device if the page is not resident, and for a write guard on it.
    #[inline(always)]
    pub fn optimistic(&self, page: u64) -> Result<OptimisticGuard<'_>> {
        let (file, sighting) = (self, self.cached.sight(page)?);
        Ok(OptimisticGuard { file, sighting })
    }

    /// The async form of [`optimistic`](Self::optimistic).
    pub async fn optimistic_async(&self, page: u64) -> Result<OptimisticGuard<'_>> {
        let (file, sighting) = (self, self.cached.sight_async(page).await?);
        Ok(OptimisticGuard { file, sighting })
    }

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
