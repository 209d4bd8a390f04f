//! Which frames may be dirty, so that a flush need not look at them all.

use crate::error::Result;
use crate::ids::FrameId;
use crate::memory::try_table;
use crate::sync::{AtomicU32, AtomicU64, Ordering::SeqCst};

/// 4,096 frames to a count: a terabyte pool is skimmed in 65,536 loads.
const WORDS_PER_GROUP: usize = 64;

/// Holds every frame that is dirty or being written, and perhaps others. A frame's bit changes only
/// under its exclusive latch or write-back's.
pub(super) struct DirtySet {
    words: Box<[AtomicU64]>,
    /// Never less than the bits set in the group.
    group_counts: Box<[AtomicU32]>,
}

impl DirtySet {
    pub fn new(frames: usize) -> Result<Self> {
        let words = frames.div_ceil(64);
        Ok(Self {
            words: try_table(words, AtomicU64::default)?,
            group_counts: try_table(words.div_ceil(WORDS_PER_GROUP), AtomicU32::default)?,
        })
    }

    pub fn insert(&self, frame: FrameId) {
        let (word, bit, count) = self.locate(frame);
        if word.load(SeqCst) & bit == 0 {
            count.fetch_add(1, SeqCst);
            word.fetch_or(bit, SeqCst);
        }
    }

    pub fn remove(&self, frame: FrameId) {
        let (word, bit, count) = self.locate(frame);
        if word.fetch_and(!bit, SeqCst) & bit != 0 {
            count.fetch_sub(1, SeqCst);
        }
    }

    /// Yields every frame that is in the set from start to end of the iteration.
    pub fn iter(&self) -> impl Iterator<Item = FrameId> {
        let groups = self
            .group_counts
            .iter()
            .enumerate()
            .filter(|(_, count)| count.load(SeqCst) > 0);
        groups
            .flat_map(|(group, _)| {
                group * WORDS_PER_GROUP..self.words.len().min((group + 1) * WORDS_PER_GROUP)
            })
            .flat_map(|index| {
                let mut bits = self.words[index].load(SeqCst);
                std::iter::from_fn(move || {
                    let lowest = (bits != 0).then(|| bits.trailing_zeros())?;
                    bits &= bits - 1;
                    Some(FrameId(index as u32 * 64 + lowest))
                })
            })
    }

    fn locate(&self, frame: FrameId) -> (&AtomicU64, u64, &AtomicU32) {
        let index = frame.index() / 64;
        (
            &self.words[index],
            1 << (frame.index() % 64),
            &self.group_counts[index / WORDS_PER_GROUP],
        )
    }
}
