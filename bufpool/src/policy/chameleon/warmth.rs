//! How busy the pages around a page are. One page is used too seldom to judge by its own uses,
//! and its neighbours in a table or an index are often much like it.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use super::clock::{HalfLife, Tick, age_ticks};
use super::record::ONE_USE;
use crate::ids::PageKey;
use crate::memory::prefetch;
use crate::policy::hash::{GOLDEN_STEP, scale};

/// Adjacent pages that share a count. From 32 to 128 do about equally well.
const REGION_PAGES: u64 = 64;
/// Enough regions for files of 32 times the pool.
const FRAMES_PER_REGION: usize = 2;
/// Half that of a page's own count, since a region has more uses to go by.
const HALF_LIFE: HalfLife = HalfLife::turnovers(8);

/// Regions that share an entry add up, and racing threads can lose a use. Both only blur it.
pub(super) struct Warmth {
    /// Each has a decayed count of uses above the stamp of the last.
    regions: Box<[AtomicU32]>,
    in_use: AtomicUsize,
}

fn regions_for(frames: usize) -> usize {
    frames.div_ceil(FRAMES_PER_REGION)
}

impl Warmth {
    pub fn new(frames: usize, max_frames: usize) -> Self {
        Self {
            regions: bytemuck::zeroed_slice_box(regions_for(max_frames)),
            in_use: regions_for(frames).into(),
        }
    }

    pub fn resize(&self, frames: usize) {
        self.in_use.store(regions_for(frames), Relaxed);
    }

    #[inline]
    fn region(&self, key: PageKey) -> &AtomicU32 {
        let hash = (key.0 / REGION_PAGES).wrapping_mul(GOLDEN_STEP);
        &self.regions[scale(hash, self.in_use.load(Relaxed))]
    }

    #[inline]
    pub fn prefetch(&self, key: PageKey) {
        prefetch(self.region(key));
    }

    /// Counts a use, and gives the region's level, which rises by three as its count quadruples.
    #[inline]
    pub fn touch(&self, key: PageKey, now: Tick) -> u32 {
        let region = self.region(key);
        let old = region.load(Relaxed);
        let age = age_ticks(old as Tick, now);
        let left = (old >> Tick::BITS) as f32 * HALF_LIFE.left_after(age);
        let count = ((left + 0.5) as u32 + ONE_USE).min(u16::MAX.into());
        region.store(count << Tick::BITS | u32::from(now), Relaxed);
        (u64::from(count).pow(3) / u64::from(ONE_USE).pow(3)).ilog2() / 2
    }
}
