//! The little that the VFS knows of SQLite's file format. Any bytes may be passed off as any part.

use std::ops::Range;

pub(crate) const HEADER_BYTES: usize = 100;
const PAGE_SIZE_AT: usize = 16;
const READ_VERSION_AT: usize = 19;
const WAL_VERSION: u8 = 2;

pub(crate) struct Header<'a>(&'a [u8; HEADER_BYTES]);

impl<'a> Header<'a> {
    /// The header, if the bytes at `offset` include it.
    pub fn in_transfer(offset: u64, bytes: &'a [u8]) -> Option<Self> {
        bytes.first_chunk().filter(|_| offset == 0).map(Self)
    }

    pub fn page_bytes(&self) -> usize {
        match u16::from_be_bytes([self.0[PAGE_SIZE_AT], self.0[PAGE_SIZE_AT + 1]]) {
            1 => 65_536,
            bytes => bytes.into(),
        }
    }

    pub fn is_wal(&self) -> bool {
        self.0[READ_VERSION_AT] == WAL_VERSION
    }
}

const INTERIOR_OF_INDEX: u8 = 2;
const INTERIOR_OF_TABLE: u8 = 5;
const CELL_COUNT_AT: usize = 3;
const LAST_CHILD_AT: usize = 8;
const CELL_POINTERS_AT: usize = 12;

pub(crate) fn is_interior(page: &[u8]) -> bool {
    matches!(page.first(), Some(&(INTERIOR_OF_INDEX | INTERIOR_OF_TABLE)))
}

/// The numbers of the children of a B-tree's interior page, in the order of their keys.
pub(crate) fn children(page: &[u8]) -> impl Iterator<Item = u32> {
    let short = |at: usize| Some(u16::from_be_bytes(*page.get(at..)?.first_chunk()?) as usize);
    let cells = 0..short(CELL_COUNT_AT).unwrap_or(0);
    cells
        .map_while(move |cell| short(CELL_POINTERS_AT + 2 * cell))
        .chain([LAST_CHILD_AT])
        .map_while(|at| Some(u32::from_be_bytes(*page.get(at..)?.first_chunk()?)))
}

pub(crate) const FRAME_HEADER_BYTES: u64 = 24;
const LOG_HEADER_BYTES: u64 = 32;
/// Zero unless the frame ends a commit.
const PAGES_AFTER_COMMIT: Range<usize> = 4..8;

/// What a write to the write-ahead log is of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LogWrite {
    FrameHeader,
    /// The header of a commit's last frame, or of the padding after it.
    CommitHeader,
    Page,
    Other,
}

impl LogWrite {
    pub fn of(offset: u64, bytes: &[u8], page_bytes: usize) -> Self {
        let frame_bytes = FRAME_HEADER_BYTES + page_bytes as u64;
        let in_frame = offset
            .checked_sub(LOG_HEADER_BYTES)
            .map(|at| at % frame_bytes);
        match in_frame.filter(|_| page_bytes > 0) {
            Some(FRAME_HEADER_BYTES) if bytes.len() == page_bytes => Self::Page,
            Some(0) if bytes.len() as u64 == FRAME_HEADER_BYTES => {
                match bytes[PAGES_AFTER_COMMIT] {
                    [0, 0, 0, 0] => Self::FrameHeader,
                    _ => Self::CommitHeader,
                }
            }
            _ => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn children_come_in_the_order_of_the_cell_pointers() {
        let mut page = vec![5, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 9, 0, 20, 0, 16];
        page.extend([0, 0, 0, 8, 0, 0, 1, 0]);
        assert!(is_interior(&page));
        assert_eq!(children(&page).collect::<Vec<_>>(), [256, 8, 9]);
    }

    #[test]
    fn noise_has_no_more_children_than_fit() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..600).chain([4096, 65_536]) {
            let mut page = vec![0; len];
            random.fill(&mut page);
            assert!(children(&page).count() <= len / 2);
        }
    }
}
