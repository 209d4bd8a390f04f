//! Finds a page of low worth without keeping pages in order.

use super::record::Record;
use super::tuning::Ranking;
use crate::policy::hash::{GOLDEN_STEP, mix, scale};

/// Draws that are enough while the last victim is still there to be beaten.
const DRAWS_WHILE_STANDING: usize = 1;
const EMPTY: u64 = u64::MAX;

/// Looks at a few slots, and keeps a shortlist of the worst `N` that it has seen. Most candidates
/// lose their duel, so most searches only try to improve on a victim already found.
pub(super) struct VictimSearch<const N: usize> {
    /// Worst first, each as its worth when last seen above its slot. Floats that are not negative
    /// sort as their bits do.
    shortlist: [u64; N],
    /// Draws for a new victim.
    draws: usize,
    is_standing: bool,
    /// Moves by golden steps, which visit all slots about equally often. So a dead page is found
    /// sooner than by independent draws.
    position: u64,
}

impl<const N: usize> VictimSearch<N> {
    pub fn new(draws: usize, seed: u64) -> Self {
        Self {
            shortlist: [EMPTY; N],
            draws,
            is_standing: false,
            position: mix(seed),
        }
    }

    /// Gives the worst slot seen below `slots` that has a record, and its worth.
    #[inline(always)]
    pub fn run(
        &mut self,
        slots: usize,
        ranking: Ranking<'_>,
        record: impl Fn(usize) -> Option<Record>,
    ) -> Option<(usize, f32)> {
        if slots == 0 {
            return None;
        }
        let draws = if self.is_standing {
            DRAWS_WHILE_STANDING
        } else {
            self.draws
        };
        let mut list = self.shortlist;
        for _ in 0..draws {
            self.position = self.position.wrapping_add(GOLDEN_STEP);
            let slot = scale(self.position, slots);
            insert(&mut list, entry(slot, record(slot), ranking));
        }
        // A page may have been used since it was listed, so the head is looked at again.
        let mut found = None;
        for _ in 0..2 * N {
            let slot = list[0] as u32 as usize;
            list = without_head(list);
            if slot < slots {
                let seen = entry(slot, record(slot), ranking);
                insert(&mut list, seen);
                if list[0] == seen {
                    found = Some((slot, f32::from_bits((seen >> 32) as u32)));
                    break;
                }
            }
        }
        let found = found.filter(|(_, worth)| worth.is_finite());
        (self.shortlist, self.is_standing) = (list, found.is_some());
        found
    }

    /// Says that the last search's result was evicted, or cannot be.
    #[inline]
    pub fn pass_over(&mut self) {
        (self.shortlist, self.is_standing) = (without_head(self.shortlist), false);
    }

    /// The slots that the next searches will draw.
    pub fn next_draws(&self, slots: usize) -> impl Iterator<Item = usize> {
        let position = self.position;
        (1..).map(move |draw| scale(position.wrapping_add(GOLDEN_STEP.wrapping_mul(draw)), slots))
    }
}

#[inline(always)]
fn entry(slot: usize, record: Option<Record>, ranking: Ranking<'_>) -> u64 {
    let worth = match record {
        Some(record) => ranking.worth(record),
        None => f32::INFINITY,
    };
    u64::from(worth.to_bits()) << 32 | slot as u64
}

/// Keeps the list sorted, with no branch on worth.
#[inline(always)]
fn insert<const N: usize>(list: &mut [u64; N], mut entry: u64) {
    for listed in list {
        (*listed, entry) = (entry.min(*listed), entry.max(*listed));
    }
}

#[inline(always)]
fn without_head<const N: usize>(list: [u64; N]) -> [u64; N] {
    std::array::from_fn(|index| list.get(index + 1).copied().unwrap_or(EMPTY))
}
