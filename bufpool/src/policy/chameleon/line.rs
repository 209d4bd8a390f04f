//! Suggests the moves that keep a shard's victims adjacent in memory. No page's fate depends on it.

use super::record::{Place, Record, Records};
use super::share::Share;
use crate::ids::FrameId;

/// Only runs gain by a move, so they pay for it: random reads cause hardly any, and a run's page costs at
/// most a quarter of a copy.
const RUN_PAGES_PER_MOVE: u32 = 4;
/// Pages enter main in bursts, so a burst's worth of moves can be saved up.
const MOST_CREDIT: u32 = 4096 * RUN_PAGES_PER_MOVE;

pub(super) struct Line {
    share: Share,
    /// The frame that the last miss got.
    last: FrameId,
    credit: u32,
}

impl Line {
    pub fn new(share: Share) -> Self {
        Self {
            share,
            last: share.frame_at(0),
            credit: 0,
        }
    }

    #[inline]
    pub fn count_miss(&mut self, run_length: u32) {
        self.credit = MOST_CREDIT.min(self.credit + u32::from(run_length > 1));
    }

    /// Notes a victim, and gives the frame that its miss should have instead. A victim from the
    /// window is kept, as its successors there are likely to follow it.
    #[inline]
    pub fn advance(
        &mut self,
        victim: FrameId,
        record: Record,
        records: &Records,
    ) -> Option<FrameId> {
        let in_line = (record.place() == Place::Main && self.credit >= RUN_PAGES_PER_MOVE)
            .then(|| self.share.frame_after(self.last))
            .filter(|&next| records.is_in_main(next));
        if in_line.is_some() {
            self.credit -= RUN_PAGES_PER_MOVE;
        }
        self.last = in_line.unwrap_or(victim);
        in_line
    }
}
