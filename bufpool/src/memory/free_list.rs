//! The frames that hold no page.

use super::try_table;
use crate::error::Result;
use crate::ids::FrameId;
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

const WORD_BITS: usize = u64::BITS as usize;

/// A set of hints, which a frame's standing confirms. It costs one load when it is empty.
pub(super) struct FreeList {
    len: AtomicUsize,
    bits: Mutex<BitTree>,
}

impl FreeList {
    pub fn new(free: usize, reserved: usize) -> Result<Self> {
        let mut bits = BitTree::new(reserved)?;
        (0..free).for_each(|index| _ = bits.set(index, true));
        Ok(Self {
            len: AtomicUsize::new(free),
            bits: Mutex::new(bits),
        })
    }

    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    pub fn insert(&self, frame: FrameId) {
        let mut bits = self.bits.lock();
        if bits.set(frame.index(), true) {
            self.len.fetch_add(1, SeqCst);
        }
    }

    pub fn remove(&self, frame: FrameId) {
        let mut bits = self.bits.lock();
        if bits.set(frame.index(), false) {
            self.len.fetch_sub(1, SeqCst);
        }
    }

    /// Lowest first, so that a run of pages gets adjacent frames.
    pub fn pop(&self) -> Option<FrameId> {
        let mut bits = (self.len() > 0).then(|| self.bits.lock())?;
        let index = bits.lowest()?;
        bits.set(index, false);
        self.len.fetch_sub(1, SeqCst);
        Some(FrameId(index as u32))
    }
}

/// Each level has a bit for each word of the one before that is not zero. The last is one word.
struct BitTree(Vec<Box<[u64]>>);

impl BitTree {
    fn new(mut bits: usize) -> Result<Self> {
        let mut levels = Vec::new();
        while levels.is_empty() || bits > 1 {
            bits = bits.div_ceil(WORD_BITS);
            levels.push(try_table(bits, || 0)?);
        }
        Ok(Self(levels))
    }

    /// Returns whether that changed the bit.
    fn set(&mut self, mut index: usize, value: bool) -> bool {
        if (self.0[0][index / WORD_BITS] >> (index % WORD_BITS) & 1 == 1) == value {
            return false;
        }
        for level in &mut self.0 {
            let (word, bit) = (&mut level[index / WORD_BITS], 1 << (index % WORD_BITS));
            *word ^= bit;
            if *word & !bit != 0 {
                break;
            }
            index /= WORD_BITS;
        }
        true
    }

    fn lowest(&self) -> Option<usize> {
        self.0.iter().rev().try_fold(0, |index, level| {
            let word = level[index];
            (word != 0).then(|| index * WORD_BITS + word.trailing_zeros() as usize)
        })
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn matches_an_ordered_set() {
        let mut random = fastrand::Rng::with_seed(1);
        for (free, reserved) in [(1, 1), (64, 64), (3, 65), (0, 4097), (100, 300_000)] {
            let frames = FreeList::new(free, reserved).unwrap();
            let mut model: BTreeSet<_> = (0..free as u32).map(FrameId).collect();
            for _ in 0..5000 {
                let frame = FrameId(random.u32(..reserved as u32));
                match random.u8(..5) {
                    0 | 1 => _ = (frames.insert(frame), model.insert(frame)),
                    2 => _ = (frames.remove(frame), model.remove(&frame)),
                    _ => assert_eq!(frames.pop(), model.pop_first()),
                }
                assert_eq!(frames.len(), model.len());
            }
        }
    }
}
