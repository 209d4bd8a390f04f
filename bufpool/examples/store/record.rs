//! The bytes of the log: a header, then records of one size with consecutive numbers.

use std::io;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A log sequence number. Records count from 1, which leaves 0 for a page that none has changed.
pub type Lsn = u64;

const MAGIC: u64 = u64::from_le_bytes(*b"STORELOG");
const VERSION: u64 = 1;

/// Three words and their checksum. The header has the same shape as a record.
pub const RECORD_BYTES: usize = 32;
type Block = [u8; RECORD_BYTES];

/// The one change that the store knows. A balance may go below zero.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: u64,
    pub to: u64,
    pub amount: u32,
}

impl Transfer {
    pub fn encode(self, lsn: Lsn) -> Block {
        seal([self.from, self.to, self.amount.into()], lsn)
    }

    /// Gives `None` for a record that is torn, or is not number `lsn`.
    pub fn decode(block: &Block, lsn: Lsn) -> Option<Self> {
        let [from, to, amount] = unseal(block, lsn)?;
        let amount = amount.try_into().ok()?;
        Some(Self { from, to, amount })
    }
}

pub fn encode_header(first: Lsn) -> Block {
    seal([MAGIC, VERSION, first], 0)
}

/// Splits a log into the number of its first record, and the records.
pub fn decode_header(log: &[u8]) -> io::Result<(Lsn, &[Block])> {
    if let [header, records @ ..] = log.as_chunks().0
        && let Some([MAGIC, VERSION, first]) = unseal(header, 0)
    {
        return Ok((first, records));
    }
    let message = format!("the log's header is damaged, or is not of version {VERSION}");
    Err(io::Error::new(io::ErrorKind::InvalidData, message))
}

/// The number seeds the checksum, so stale bytes from elsewhere in a log never pass for a record.
fn seal(words: [u64; 3], lsn: Lsn) -> Block {
    let [a, b, c] = words.map(u64::to_le_bytes);
    let checksum = xxh3_64_with_seed([a, b, c].as_flattened(), lsn);
    let mut block = [0; RECORD_BYTES];
    block.copy_from_slice([a, b, c, checksum.to_le_bytes()].as_flattened());
    block
}

fn unseal(block: &Block, lsn: Lsn) -> Option<[u64; 3]> {
    let words = std::array::from_fn(|index| u64::from_le_bytes(block.as_chunks().0[index]));
    (seal(words, lsn) == *block).then_some(words)
}
