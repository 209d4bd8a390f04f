//! What Linux does to a direct write that is in flight while its block goes through the cache.
//!
//! The kernel reads the block, changes a part of it and writes all of it back. At worst the read
//! overtakes the direct write and the write-back follows it, and here the worst always happens.

use std::collections::BTreeMap;
use std::ops::Range;

use super::file::File;
use super::image::{BLOCK_BYTES, Change};

/// The direct writes that have been submitted and have not completed.
#[derive(Default)]
pub(super) struct WritesInFlight {
    writes: BTreeMap<u64, WriteInFlight>,
    last_ticket: u64,
}

pub(super) struct WriteInFlight {
    pub(super) identity: u64,
    range: Range<u64>,
    /// The offsets and bytes that the cache will write over it.
    stale_parts: Vec<(u64, Vec<u8>)>,
}

impl WritesInFlight {
    pub(super) fn begin(&mut self, identity: u64, range: Range<u64>) -> u64 {
        self.last_ticket += 1;
        let write = WriteInFlight {
            identity,
            range,
            stale_parts: Vec::new(),
        };
        self.writes.insert(self.last_ticket, write);
        self.last_ticket
    }

    /// Returns the write if something is to be written over it.
    pub(super) fn end(&mut self, ticket: u64) -> Option<WriteInFlight> {
        let write = self.writes.remove(&ticket);
        write.filter(|write| !write.stale_parts.is_empty())
    }

    pub(super) fn clear(&mut self) {
        self.writes.clear();
    }

    /// Takes the blocks that `bytes` touches through the cache. An empty range touches the block
    /// that it divides.
    pub(super) fn cache(&mut self, file: &File, bytes: Range<u64>) {
        let blocks =
            bytes.start - bytes.start % BLOCK_BYTES..bytes.end.next_multiple_of(BLOCK_BYTES);
        for write in self.writes.values_mut() {
            let (start, end) = (
                write.range.start.max(blocks.start),
                write.range.end.min(blocks.end),
            );
            if write.identity == file.identity && start < end {
                let stale = file.live.read(start, (end - start) as usize);
                write.stale_parts.push((start, stale));
            }
        }
    }
}

impl WriteInFlight {
    pub(super) fn undo(self, file: &mut File) {
        for (offset_bytes, mut bytes) in self.stale_parts {
            bytes.truncate(file.live.len_bytes().saturating_sub(offset_bytes) as usize);
            file.change(Change::Write {
                offset_bytes,
                bytes,
            });
        }
    }
}
