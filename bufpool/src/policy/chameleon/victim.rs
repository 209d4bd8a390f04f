//! Finds a page of low worth without keeping pages in order.

const NO_SLOT: u32 = u32::MAX;
/// Draws that are enough while the last victim is still there to be beaten.
const SAMPLES_WHILE_STANDING: usize = 2;

/// Looks at a few slots picked at random, and again at the two worst of the last search. Most
/// candidates lose their duel, so most searches only try to improve on a victim already found.
pub(super) struct VictimSearch {
    worst: [u32; 2],
    /// Draws for a new victim.
    samples: usize,
    random: u64,
}

impl VictimSearch {
    pub fn new(samples: usize, seed: u64) -> Self {
        Self {
            worst: [NO_SLOT; 2],
            samples,
            random: seed,
        }
    }

    /// Gives the worst slot seen below `slots`, and its worth. A slot of infinite worth is never
    /// given.
    #[inline(always)]
    pub fn run(&mut self, slots: usize, worth: impl Fn(usize) -> f32) -> Option<(usize, f32)> {
        if slots == 0 {
            return None;
        }
        let standing = self.worst[0] != NO_SLOT;
        let draws = if standing {
            SAMPLES_WHILE_STANDING
        } else {
            self.samples
        };
        // Floats that are not negative sort as their bits do, so this takes no branch on worth.
        let (mut first, mut second) = (u64::MAX, u64::MAX);
        for turn in usize::from(!standing)..self.worst.len() + draws {
            let slot = match self.worst.get(turn) {
                Some(&slot) if (slot as usize) < slots => slot,
                _ => self.draw(slots),
            };
            let seen = u64::from(worth(slot as usize).to_bits()) << 32 | u64::from(slot);
            second = second.min(if seen == first {
                u64::MAX
            } else {
                seen.max(first)
            });
            first = first.min(seen);
        }
        let least = f32::from_bits((first >> 32) as u32);
        self.worst = [
            if least.is_finite() {
                first as u32
            } else {
                NO_SLOT
            },
            second as u32,
        ];
        least.is_finite().then_some((first as u32 as usize, least))
    }

    /// Says that the last search's result was evicted, or cannot be.
    #[inline]
    pub fn pass_over(&mut self) {
        self.worst[0] = NO_SLOT;
    }

    /// The slots that the next searches will draw.
    pub fn next_draws(&self, slots: usize) -> impl Iterator<Item = usize> {
        let mut twin = Self::new(self.samples, self.random);
        std::iter::repeat_with(move || twin.draw(slots) as usize)
    }

    /// Knuth's 64-bit linear congruential generator. Its high bits are the good ones.
    #[inline]
    fn draw(&mut self, slots: usize) -> u32 {
        self.random = (self.random.wrapping_mul(6_364_136_223_846_793_005))
            .wrapping_add(1_442_695_040_888_963_407);
        (((self.random >> 32) * slots as u64) >> 32) as u32
    }
}
