//! A record in its format's own units, as a reader hands it to the recorder.

use super::{Error, Op};

pub(super) const SECTOR_BYTES: u64 = 512;
pub(super) const SECTOR: Unit = Unit::Bytes(SECTOR_BYTES);
pub(super) const BYTE: Unit = Unit::Bytes(1);

pub(super) const MICROSECOND_NS: u64 = 1_000;
pub(super) const MILLISECOND_NS: u64 = 1_000_000;
pub(super) const SECOND_NS: u64 = 1_000_000_000;

/// What an offset or a length counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Bytes(u64),
    /// Of no stated size: the user's block size, or else a page.
    Block,
    Page,
}

#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    pub op: Op,
    pub volume: &'a [u8],
    pub offset: (u64, Unit),
    pub length: (u64, Unit),
    pub time_ns: Option<u128>,
}

impl Record<'_> {
    /// The name of the only volume, in a format that has no volumes.
    pub const SOLE_VOLUME: &'static [u8] = b"0";

    pub fn read_of_block(block: u64) -> Self {
        Record {
            op: Op::Read,
            volume: Self::SOLE_VOLUME,
            offset: (block, Unit::Block),
            length: (1, Unit::Block),
            time_ns: None,
        }
    }
}

/// Why a record was not taken.
pub(super) enum Fault {
    /// The record is at fault, and may be skipped. The caller knows where it is, and says so.
    Malformed(String),
    Fatal(Box<Error>),
}

impl From<String> for Fault {
    fn from(message: String) -> Fault {
        Fault::Malformed(message)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Fault {
        Fault::Fatal(Box::new(error))
    }
}
