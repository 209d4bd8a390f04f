//! A crash's journal that is shorter than this VFS's sector.
//!
//! SQLite checks that a journal can hold a header of the reader's sector size before it learns the
//! writer's from that header. A journal that fails is deleted without being played back. The stock
//! VFS writes headers of 512 bytes, so its journal of a few small pages, or of a new database, would
//! fail here and leave the database corrupt. SQLite is shown a longer one, and the file is untouched.

use crate::error::{Result, finish_read};
use crate::pooled_file::SECTOR_BYTES;

/// The journal, zeros, and the journal again.
///
/// The zeros end the playback, as neither a record nor a header. They fill a whole sector, where the
/// next header could start. The copy keeps the name of any super-journal at the end.
pub(crate) struct ShortJournal(Vec<u8>);

impl ShortJournal {
    /// `None` if a journal of `len` bytes will do as it is. `read` fills a buffer from its start.
    pub fn new(len: u64, read: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<Option<Self>> {
        if len == 0 || len >= SECTOR_BYTES as u64 {
            return Ok(None);
        }
        let mut bytes = vec![0; 2 * SECTOR_BYTES];
        read(&mut bytes[..len as usize])?;
        bytes.extend_from_within(..len as usize);
        Ok(Some(Self(bytes)))
    }

    pub fn len(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let rest = &self.0[offset.min(self.len()) as usize..];
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        finish_read(buffer, len)
    }
}
