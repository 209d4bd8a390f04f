//! How a pool's frames are being used.

use super::{File, Pool};
use crate::memory::Census;
use crate::stats::FileStats;

/// How many pages of a pool or a file are in each state, at about one moment.
///
/// Nothing counts guards, or each file's resident pages, as they come and go. In a pool of more
/// than 65,536 frames those two are estimated from a sample of at most that many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gauges {
    /// Pages that have a frame.
    pub resident_pages: usize,
    /// Pages with changes that wait to be written, held changes aside.
    pub dirty_pages: usize,
    /// Pages that a guard, a pin or a hold keeps from being evicted.
    pub pinned_pages: usize,
    /// Pages that are [held back](crate::HeldPage).
    pub held_pages: usize,
}

impl Gauges {
    fn new(census: Census, dirty_pages: usize) -> Self {
        Self {
            resident_pages: census.resident,
            dirty_pages,
            pinned_pages: census.pinned,
            held_pages: census.held,
        }
    }
}

impl Pool {
    /// The state of all files' pages.
    pub fn gauges(&self) -> Gauges {
        Gauges::new(self.0.memory.census(None), self.0.writeback.dirty_count())
    }
}

impl File {
    /// The state of this file's pages.
    pub fn gauges(&self) -> Gauges {
        let (pool, file) = (&self.owner.pool.0, self.cached.open_file());
        let census = pool.memory.census(Some(file.key(0).file()));
        Gauges::new(census, file.dirty_count())
    }

    /// What has been done for this file since it was opened, through all its handles.
    pub fn stats(&self) -> FileStats {
        self.store().counters().total()
    }
}
