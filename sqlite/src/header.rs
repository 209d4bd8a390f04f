//! The two things that the VFS needs to know from a database's header.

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
