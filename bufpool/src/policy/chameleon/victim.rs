//! Finds a page of low worth without keeping pages in order.

const NO_SLOT: u32 = u32::MAX;

/// Looks at a few slots picked at random, and again at the two worst of the last search.
pub(super) struct VictimSearch {
    worst: [u32; 2],
    random: u64,
}

impl VictimSearch {
    pub fn new(seed: u64) -> Self {
        Self {
            worst: [NO_SLOT; 2],
            random: seed,
        }
    }

    /// Gives the worst slot seen below `slots`, and its worth. A slot of infinite worth is never
    /// given.
    #[inline]
    pub fn run(
        &mut self,
        slots: usize,
        samples: usize,
        worth: impl Fn(usize) -> f32,
    ) -> Option<(usize, f32)> {
        if slots == 0 {
            return None;
        }
        // Floats that are not negative sort as their bits do, so this takes no branch on worth.
        let (mut first, mut second) = (u64::MAX, u64::MAX);
        let mut consider = |slot: u32| {
            let seen = u64::from(worth(slot as usize).to_bits()) << 32 | u64::from(slot);
            second = second.min(if seen == first {
                u64::MAX
            } else {
                seen.max(first)
            });
            first = first.min(seen);
        };
        for slot in self.worst {
            if (slot as usize) < slots {
                consider(slot);
            }
        }
        for _ in 0..samples {
            // Knuth's 64-bit linear congruential generator; its high bits are the good ones.
            self.random = self
                .random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            consider((((self.random >> 32) * slots as u64) >> 32) as u32);
        }
        self.worst = [first as u32, second as u32];
        let least = f32::from_bits((first >> 32) as u32);
        least.is_finite().then_some((first as u32 as usize, least))
    }

    /// Keeps the last search's result from coming up again at once.
    pub fn pass_over(&mut self) {
        self.worst[0] = NO_SLOT;
    }
}
