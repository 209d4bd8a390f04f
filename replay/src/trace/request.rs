//! The record that every format is turned into.

/// What a request asks of the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// Reads the pages.
    Read,
    /// Writes the pages, the first and last perhaps in part.
    Write,
    /// Makes earlier writes durable. It covers no page.
    Sync,
    /// Discards the bytes. Only the pages that it covers whole may be dropped.
    Trim,
}

/// One request of a trace, in pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// What is asked.
    pub op: Op,
    /// The address space, as an index into [`Summary::volumes`](super::Summary::volumes).
    pub volume: u32,
    /// The first page touched. Ids use all 64 bits, so `first_page + pages` may overflow;
    /// `first_page + (pages - 1)` never does.
    pub first_page: u64,
    /// How many pages it touches: 0 for a sync, otherwise at least 1.
    pub pages: u64,
    /// The bytes at the start of the first page that the request leaves alone.
    pub head_gap_bytes: u32,
    /// The bytes at the end of the last page that the request leaves alone.
    pub tail_gap_bytes: u32,
    /// Time since the first request; all requests of a trace have one, or none has. It never
    /// decreases, and stray times are already taken out, so a paced replay can use it as it is.
    pub time_ns: Option<u64>,
}
