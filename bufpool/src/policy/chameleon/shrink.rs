//! What a shrinking pool needs, to keep its hottest pages in the frames that stay.

use super::Chameleon;
use crate::ids::FrameId;

impl Chameleon {
    /// Ranks every page, because sampling finds the cold ones badly once most have gone.
    pub(super) fn rank_frames(&self) -> Vec<FrameId> {
        let ranking = self.ranking();
        let records =
            FrameId::each(0..self.records.len()).map(|frame| (self.records.get(frame), frame));
        // Floats that are not negative sort as their bits do.
        let mut ranked: Vec<(u32, FrameId)> = records
            .filter(|(record, _)| record.is_tracked())
            .map(|(record, frame)| (ranking.worth(record).to_bits(), frame))
            .collect();
        // Of equals the highest frames go, which leaves the fewest pages to move.
        ranked.sort_unstable_by_key(|&(worth, frame)| (worth, std::cmp::Reverse(frame)));
        ranked.into_iter().map(|(_, frame)| frame).collect()
    }

    pub(super) fn move_record(&self, from: FrameId, to: FrameId) {
        let record = self.records.get(from);
        self.shard_of(from).lock().remove(&self.records, from);
        (self.shard_of(to).lock()).insert(&self.records, to, record, self.tuning());
    }
}
