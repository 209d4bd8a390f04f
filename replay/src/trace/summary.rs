//! The account of a trace: every record is either a request or skipped for a reason.

use std::collections::BTreeMap;

/// What a trace holds, and what was left out of it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The format's name, `columns` for a layout given by the user, or several names joined by
    /// `+` if chained files differ.
    pub format: String,
    /// The size of the pages that the requests count.
    pub page_bytes: u64,
    /// Read requests.
    pub reads: u64,
    /// Write requests.
    pub writes: u64,
    /// Sync requests.
    pub syncs: u64,
    /// Trim requests.
    pub trims: u64,
    /// Records that are not replayed, by reason. The reasons are prose, and may be reworded.
    pub skip_reasons: BTreeMap<&'static str, u64>,
    /// The name of each volume, in order of first use. A format without volumes has one, `0`.
    pub volumes: Vec<String>,
    /// The time of the last request, if every request has a time.
    pub duration_ns: Option<u64>,
    /// Things that the user should hear of, such as the first bad line that was skipped.
    pub warnings: Vec<String>,
}

impl Summary {
    /// Requests of all kinds: the number of items in a pass.
    pub fn requests(&self) -> u64 {
        self.reads + self.writes + self.syncs + self.trims
    }

    /// Records that are not replayed, for any reason.
    pub fn skipped(&self) -> u64 {
        self.skip_reasons.values().sum()
    }
}
