//! Reading a list of pages in order, with many reads in flight.

use std::fmt;
use std::iter::FusedIterator;

use super::{File, ReadGuard};
use crate::cache::LookAhead;
use crate::error::Result;

/// Read guards for a sequence of pages, in its order. Made by [`File::stream`].
///
/// The stream reads ahead of its caller, adjacent pages together. It latches a page only when it
/// yields it, so it never holds a writer up, and shows each page as it is at that moment. After an
/// error it goes on with the next page.
#[must_use = "a stream reads nothing until it is used"]
pub struct PageStream<'a, I> {
    file: &'a File,
    ahead: LookAhead<'a, I>,
}

impl File {
    /// Reads `pages`, which may be a range or any other sequence, in order.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let pool = bufpool::Pool::builder().frames(64).build()?;
    /// # let file = pool.open(folder.path().join("data"), bufpool::FileOptions::new().create(true))?;
    /// # file.set_page_count(1_000)?;
    /// # file.write(500)?[0] = 1;
    /// let mut in_use = 0;
    /// for page in file.with_hint(bufpool::policy::Hint::Once).stream(0..file.page_count()) {
    ///     in_use += u32::from(page?[0]);
    /// }
    /// assert_eq!(in_use, 1);
    /// # Ok(()) }
    /// ```
    pub fn stream<I: IntoIterator<Item = u64>>(&self, pages: I) -> PageStream<'_, I::IntoIter> {
        PageStream {
            file: self,
            ahead: LookAhead::new(&self.cached, pages.into_iter()),
        }
    }
}

impl<'a, I: Iterator<Item = u64>> PageStream<'a, I> {
    /// How many pages to look ahead; 128 by default. All the streams of a pool together get at
    /// most a quarter of its frames.
    pub fn depth(mut self, pages: usize) -> Self {
        self.ahead.depth = pages.max(1);
        self
    }

    /// Starts the first reads now, without waiting for them.
    pub fn start(&mut self) {
        self.ahead.start();
    }

    /// Whether the next page can be had without waiting for a read that is in flight.
    ///
    /// If this starts the stream, its first reads may wait to share a system call with others, until
    /// the stream is next used. [`start`](Self::start) sends them at once.
    pub fn is_ready(&mut self) -> bool {
        self.ahead.is_ready()
    }

    /// The async form of `next`. If the future is dropped, the stream has not moved.
    pub async fn next_async(&mut self) -> Option<Result<ReadGuard<'a>>> {
        let (page, intent) = self.ahead.front()?;
        let latch = self.file.cached.read_async(page, intent).await;
        self.ahead.pop_front(latch.is_ok());
        Some(latch.map(|latch| ReadGuard::new(self.file, latch)))
    }
}

impl<'a, I: Iterator<Item = u64>> Iterator for PageStream<'a, I> {
    type Item = Result<ReadGuard<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let (page, intent) = self.ahead.front()?;
        let latch = self.file.cached.read(page, intent);
        self.ahead.pop_front(latch.is_ok());
        Some(latch.map(|latch| ReadGuard::new(self.file, latch)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ahead.size_hint()
    }
}

impl<I: Iterator<Item = u64>> FusedIterator for PageStream<'_, I> {}

impl<I> fmt::Debug for PageStream<'_, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PageStream")
            .field("file", self.file)
            .field("depth", &self.ahead.depth)
            .finish_non_exhaustive()
    }
}
