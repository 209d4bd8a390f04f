//! The numbers that name frames, files and pages inside the pool.
#![forbid(unsafe_code)]

/// The index of a frame in the arena.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FrameId(pub u32);

impl FrameId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn each(indexes: std::ops::Range<usize>) -> impl DoubleEndedIterator<Item = Self> {
        indexes.map(|index| Self(index as u32))
    }
}

/// Tells apart the files that are open in one pool. Reused after a close.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId(pub u16);

/// A file and a page number in one word. Keys sort by file and then by page, and adjacent pages
/// have adjacent keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PageKey(pub u64);

impl PageKey {
    const PAGE_BITS: u32 = 48;
    /// Page numbers are below this: 128 PiB of the smallest pages.
    pub const PAGE_LIMIT: u64 = 1 << Self::PAGE_BITS;

    /// The key of a frame with no page. No file is given the id in it.
    pub const NONE: Self = Self(u64::MAX);

    #[inline]
    pub fn new(file: FileId, page: u64) -> Self {
        debug_assert!(page < Self::PAGE_LIMIT);
        Self(u64::from(file.0) << Self::PAGE_BITS | page)
    }

    #[inline]
    pub fn file(self) -> FileId {
        FileId((self.0 >> Self::PAGE_BITS) as u16)
    }

    #[inline]
    pub fn page(self) -> u64 {
        self.0 & (Self::PAGE_LIMIT - 1)
    }
}

/// A page and the frame that it was last seen in. Lists of these are hints, checked when used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Resident {
    pub key: PageKey,
    pub frame: FrameId,
}
