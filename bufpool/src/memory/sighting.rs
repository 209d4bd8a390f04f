//! A page as it was at one moment, for a reader that takes no latch and may linger.

use super::state::EXCLUSIVE;
use super::{Found, RacyBytes, ReadLatch, WriteLatch};
use crate::ids::Resident;
use crate::sync::Ordering::SeqCst;

/// A frame's version has only 32 bits, which a busy page goes through in minutes. So the pool's
/// era is noted too, and that ends whenever any version has gone half way round.
#[derive(Clone, Copy)]
pub(crate) struct Sighting<'a> {
    found: Found<'a>,
    era: u64,
}

impl<'a> Sighting<'a> {
    /// `None` if a writer has the page, or has had it since it was found.
    #[inline(always)]
    pub fn of(found: Found<'a>) -> Option<Self> {
        let era = found.slot.memory.frames.era.load(SeqCst);
        found.is_unchanged().then_some(Self { found, era })
    }

    pub fn under(latch: &ReadLatch<'a>) -> Self {
        let (slot, key) = (latch.0, latch.page().key);
        let state = slot.frame.state();
        Self {
            found: Found { key, slot, state },
            era: slot.memory.frames.era.load(SeqCst),
        }
    }

    #[inline]
    pub fn page(&self) -> Resident {
        self.found.page()
    }

    #[inline(always)]
    pub fn racy_bytes(&self) -> RacyBytes<'a> {
        self.found.racy_bytes()
    }

    #[inline(always)]
    pub fn is_current(&self) -> bool {
        self.found.is_unchanged() && self.is_of_this_era()
    }

    /// The page with its state of now, if that has the same version.
    pub fn find_again(&self) -> Option<Found<'a>> {
        let (then, state) = (self.found.state, self.found.slot.frame.state());
        (!state.has(EXCLUSIVE) && state.version() == then.version() && self.is_of_this_era())
            .then_some(Found {
                state,
                ..self.found
            })
    }

    /// Whether a latch that was taken from [`find_again`](Self::find_again) is on the same bytes.
    pub fn vouches_for(&self, latch: &WriteLatch<'_>) -> bool {
        latch.version() == self.found.state.version() && self.is_of_this_era()
    }

    #[inline(always)]
    fn is_of_this_era(&self) -> bool {
        self.found.slot.memory.frames.era.load(SeqCst) == self.era
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::ids::FileId;
    use crate::memory::{KeySpace, Memory, State};

    #[test]
    fn a_version_that_comes_round_again_is_not_current() {
        for first in [0, 5, 1 << 31, u32::MAX] {
            let memory = Arc::new(Memory::new(1, 1, 512, false).unwrap());
            let pages = KeySpace::new(memory.clone(), FileId(0), 512);
            let mut claim = memory.claim_any_free().unwrap();
            assert!(claim.insert(pages.key(0).unwrap()));
            drop(pages.hand_over(claim));
            let found = || pages.find(0).unwrap();
            // Stands for the writes in between, none of which ends an era.
            let skip_to = |version: u32| {
                let at = |state: State| State(state.0 & 0xffff_ffff | u64::from(version) << 32);
                found().descriptor().update(at);
            };
            skip_to(first);
            let sighting = Sighting::of(found()).unwrap();
            assert!(sighting.is_current());
            for last_of_era in [u32::MAX >> 1, u32::MAX] {
                skip_to(last_of_era);
                drop(found().try_write().unwrap());
            }
            skip_to(first);
            assert!(!sighting.is_current() && sighting.find_again().is_none());
        }
    }
}
