//! Which frames a shard owns.

use crate::ids::FrameId;

/// Frames are dealt out in blocks of this many, so that a shard has adjacent ones to give.
pub(super) const BLOCK_FRAMES: usize = 64;

/// The blocks whose number leaves `index` when divided by `count`.
#[derive(Clone, Copy)]
pub(super) struct Share {
    pub index: usize,
    pub count: usize,
}

impl Share {
    pub fn len(self, pool_frames: usize) -> usize {
        let round = self.count * BLOCK_FRAMES;
        let last_block = (pool_frames % round).saturating_sub(self.index * BLOCK_FRAMES);
        pool_frames / round * BLOCK_FRAMES + last_block.min(BLOCK_FRAMES)
    }

    /// The share's next frame, which may be beyond the pool.
    #[inline]
    pub fn frame_after(self, frame: FrameId) -> FrameId {
        let next = frame.index() + 1;
        let skipped_blocks = usize::from(next.is_multiple_of(BLOCK_FRAMES)) * (self.count - 1);
        FrameId((next + skipped_blocks * BLOCK_FRAMES) as u32)
    }

    /// Slots number the share's frames from zero.
    #[inline]
    pub fn frame_at(self, slot: usize) -> FrameId {
        let block = slot / BLOCK_FRAMES * self.count + self.index;
        FrameId((block * BLOCK_FRAMES + slot % BLOCK_FRAMES) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_cover_each_frame_once() {
        for count in [1, 2, 8] {
            for pool_frames in [1, 63, 64, 65, 200, 512, 1000] {
                let mut frames = Vec::new();
                for share in (0..count).map(|index| Share { index, count }) {
                    for slot in 0..share.len(pool_frames) {
                        let frame = share.frame_at(slot);
                        assert_eq!(share.frame_after(frame), share.frame_at(slot + 1));
                        assert_eq!(frame.index() / BLOCK_FRAMES % count, share.index);
                        frames.push(frame.index());
                    }
                }
                frames.sort_unstable();
                assert!(frames.into_iter().eq(0..pool_frames));
            }
        }
    }
}
