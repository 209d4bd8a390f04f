//! Home frames, which spare a hit the page table while the data fits in the pool.
//!
//! A file's pages have consecutive homes, and a miss takes its page's home if that is free. A hit
//! looks there first, so the processor can fetch the page without waiting for the table. It is
//! only a guess: every page is in the table too.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::ids::{FrameId, PageKey};

/// A wrong guess costs a hit several times what a right one saves. So the pool stops guessing once
/// more than one page in this many is placed away from its home.
const PAGES_PER_STRAY: u64 = 16;
/// Misses that race make a few strays in any pool.
const FORGIVEN_STRAYS: u64 = 64;

pub(super) struct Homes {
    /// The pool's first size.
    frames: u64,
    /// That, until the pool stops guessing, and then zero.
    limit: AtomicU64,
    credit: CachePadded<AtomicU64>,
}

impl Homes {
    pub fn new(frames: usize) -> Self {
        let frames = frames as u64;
        Self {
            frames,
            limit: frames.into(),
            credit: AtomicU64::new(FORGIVEN_STRAYS * PAGES_PER_STRAY).into(),
        }
    }

    /// Where a page would be in an endless pool. Files start at 0, 1/2, 1/4, 3/4 of the pool, and
    /// so on, which leaves each the most room without knowing how many will come.
    pub fn position(&self, key: PageKey) -> u64 {
        ((u64::from(key.file().0.reverse_bits()) * self.frames) >> u16::BITS) + key.page()
    }

    /// The home at `position`, if there is one. It is a frame that the pool has reserved.
    #[inline(always)]
    pub fn at(&self, position: u64) -> Option<FrameId> {
        (position < self.limit.load(Relaxed)).then_some(FrameId(position as u32))
    }

    pub fn of(&self, key: PageKey) -> Option<FrameId> {
        self.at(self.position(key))
    }

    pub fn note_placed(&self, key: PageKey, frame: FrameId) {
        let Some(home) = self.of(key) else { return };
        let most = self.frames.max(FORGIVEN_STRAYS * PAGES_PER_STRAY);
        let settle = |credit: u64| match frame == home {
            true => Some(most.min(credit + 1)),
            false => credit.checked_sub(PAGES_PER_STRAY),
        };
        if self.credit.fetch_update(Relaxed, Relaxed, settle).is_err() {
            self.limit.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::FileId;

    fn key(file: u16, page: u64) -> PageKey {
        PageKey::new(FileId(file), page)
    }

    #[test]
    fn files_start_far_apart_and_homes_end_with_the_pool() {
        let homes = Homes::new(1000);
        let starts = [0, 1, 2, 3].map(|file| homes.position(key(file, 0)));
        assert_eq!(starts, [0, 500, 250, 750]);
        assert_eq!(homes.of(key(1, 499)), Some(FrameId(999)));
        assert_eq!(homes.of(key(1, 500)), None);
        assert_eq!(homes.of(key(0, 1 << 32)), None);
    }

    #[test]
    fn only_many_strays_end_the_guessing() {
        for (pages_per_stray, goes_on) in [(20, true), (10, false)] {
            let homes = Homes::new(10_000);
            for page in 0..10_000 {
                let frame = page + u32::from(page % pages_per_stray == 0);
                homes.note_placed(key(0, page.into()), FrameId(frame));
            }
            assert_eq!(homes.of(key(0, 0)).is_some(), goes_on);
        }
    }
}
