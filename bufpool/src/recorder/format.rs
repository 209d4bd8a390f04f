//! The bytes of a recording: a header, and then entries of two words, some with more after them.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::ids::{FileId, PageKey};

const MAGIC: u64 = u64::from_le_bytes(*b"CHAMTRAC");
const VERSION: u64 = 1;
/// The kind takes the low byte of an entry's first word, which leaves two years of nanoseconds.
const KIND_BITS: u32 = 8;

/// What an access does with its page. The values are kinds of entry.
#[derive(Clone, Copy)]
pub(crate) enum Use {
    Read = 1,
    Write = 2,
    /// A write that made an absent page without reading it.
    Overwrite = 3,
    /// No access of its own: the page's last read has become a write.
    Upgrade = 4,
}

/// An access, as it is stored.
#[derive(Clone, Copy)]
pub(super) struct Entry(pub [u64; 2]);

/// All that is not an access.
pub(super) enum Event {
    Opened(FileId, PathBuf),
    Closed(FileId),
    Discarded(FileId, Range<u64>),
    /// So many accesses were dropped since the last such entry.
    Dropped(u64),
    End,
}

impl Entry {
    pub fn access(time_ns: u64, key: PageKey, kind: Use) -> Self {
        Self::new(time_ns, kind as u64, key.0)
    }

    fn new(time_ns: u64, kind: u64, subject: u64) -> Self {
        Self([time_ns << KIND_BITS | kind, subject])
    }

    pub fn time_ns(self) -> u64 {
        self.0[0] >> KIND_BITS
    }

    pub fn is_access(self) -> bool {
        self.0[0] as u8 != Use::Upgrade as u8
    }

    pub fn write(self, output: &mut impl Write) -> io::Result<()> {
        output.write_all(self.0.map(u64::to_le_bytes).as_flattened())
    }
}

impl Event {
    pub fn write(&self, time_ns: u64, output: &mut impl Write) -> io::Result<()> {
        let about = |file, number| PageKey::new(file, number).0;
        let (kind, subject, more) = match self {
            Self::Opened(file, path) => {
                let path = path.as_os_str().as_bytes();
                (5, about(*file, path.len() as u64), path)
            }
            Self::Closed(file) => (6, about(*file, 0), &[][..]),
            Self::Discarded(file, pages) => {
                (7, about(*file, pages.start), &pages.end.to_le_bytes()[..])
            }
            Self::Dropped(accesses) => (8, *accesses, &[][..]),
            Self::End => (9, 0, &[][..]),
        };
        Entry::new(time_ns, kind, subject).write(output)?;
        output.write_all(more)
    }
}

pub(super) fn write_header(page_size: usize, output: &mut impl Write) -> io::Result<()> {
    let words = [MAGIC, VERSION, page_size as u64];
    output.write_all(words.map(u64::to_le_bytes).as_flattened())
}
