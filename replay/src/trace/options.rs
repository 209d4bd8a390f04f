//! The choices a user has in reading a trace.

use super::{Columns, Delimiter, Error, Format};

/// Gaps within a page must fit a `u32`; no pool has pages anywhere near this size.
const MAX_UNIT_BYTES: u64 = 1 << 30;

/// How to read a trace. Start from the default and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The format, or `None` to tell it from each file's content.
    pub format: Option<Format>,
    /// The layout of a text trace that is in no known format. Excludes `format`.
    pub columns: Option<Columns>,
    /// What separates the columns of a table, or `None` to tell it from the content.
    pub delimiter: Option<Delimiter>,
    /// The size of a page, a power of two. The default is 4096.
    pub page_bytes: u64,
    /// Lets a trace that states its page size, as a pool's recording does, override `page_bytes`.
    pub prefer_stated_page_size: bool,
    /// The size of a block, for formats that do not state one. `None` means one page.
    pub block_bytes: Option<u64>,
    /// Counts malformed records as skipped, instead of stopping at the first.
    pub skip_bad: bool,
    /// Keeps only the volumes with these names. Empty keeps them all.
    pub volumes: Vec<String>,
    /// Stops reading after this many requests have been kept.
    pub limit: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            format: None,
            columns: None,
            delimiter: None,
            page_bytes: 4096,
            prefer_stated_page_size: false,
            block_bytes: None,
            skip_bad: false,
            volumes: Vec::new(),
            limit: None,
        }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), Error> {
        let complaint = if !self.page_bytes.is_power_of_two() || self.page_bytes > MAX_UNIT_BYTES {
            "the page size must be a power of two, up to 1 GiB"
        } else if !(1..=MAX_UNIT_BYTES).contains(&self.block_bytes.unwrap_or(1)) {
            "the block size must be from 1 byte to 1 GiB"
        } else if self.format.is_some() && self.columns.is_some() {
            "give --format or --columns, not both"
        } else if self.limit == Some(0) {
            "the limit must be at least one request"
        } else {
            return Ok(());
        };
        Err(Error::Options(complaint.into()))
    }
}
