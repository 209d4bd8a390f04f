//! WATT, write-aware timestamp tracking (Vöhringer and Leis, VLDB 2023).

use crate::ids::{FrameId, PageKey};
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{Bag, PerFrame};
use crate::policy::{Claim, Policy};

// The authors' values.
const USES_LOGGED: usize = 8;
const WRITES_LOGGED: usize = 4;
const LATEST_USE_DAMPING: f32 = 0.1;

/// Frames drawn for each victim.
const DRAWS: usize = 8;
/// Epochs in as many evictions as there are frames.
const EPOCHS_PER_TURNOVER: usize = 4;

/// The last epochs in which something happened to a page, newest first. Zero is none.
#[derive(Clone, Copy)]
struct Log<const N: usize>([u32; N]);

impl<const N: usize> Default for Log<N> {
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> Log<N> {
    fn with(mut self, epoch: u32) -> Self {
        if self.0[0] != epoch {
            self.0.rotate_right(1);
            self.0[0] = epoch;
        }
        self
    }

    /// The highest of the rates since each logged epoch.
    fn rate(self, now: u32) -> f32 {
        let logged = self.0.into_iter().take_while(|&epoch| epoch != 0);
        let rates = logged.zip(1u8..).map(|(epoch, count)| {
            let count = if count == 1 {
                LATEST_USE_DAMPING
            } else {
                count.into()
            };
            count / (now.wrapping_sub(epoch) as f32 + 1.0)
        });
        rates.fold(0.0, f32::max)
    }
}

pub(super) struct Watt {
    tracked: Bag,
    uses: PerFrame<Log<USES_LOGGED>>,
    writes: PerFrame<Log<WRITES_LOGGED>>,
    write_weight: f32,
    frames: usize,
    epoch: u32,
    evictions_in_epoch: usize,
}

impl Watt {
    pub fn new(frames: usize, policy: &Policy) -> Self {
        Self {
            tracked: Bag::new(policy.seed),
            uses: PerFrame::default(),
            writes: PerFrame::default(),
            write_weight: policy.write_weight,
            frames,
            epoch: 1,
            evictions_in_epoch: 0,
        }
    }

    fn value(&self, frame: FrameId) -> f32 {
        self.uses.get(frame).rate(self.epoch)
            + self.write_weight * self.writes.get(frame).rate(self.epoch)
    }
}

impl Serial for Watt {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.uses.set(frame, self.uses.get(frame).with(self.epoch));
    }

    fn written(&mut self, frame: FrameId, _: PageKey) {
        self.writes
            .set(frame, self.writes.get(frame).with(self.epoch));
    }

    fn insert(&mut self, frame: FrameId, _: PageKey) {
        self.uses.set(frame, Log::default().with(self.epoch));
        self.writes.set(frame, Log::default());
        self.tracked.insert(frame);
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let drawn = [(); DRAWS].map(|()| self.tracked.draw());
        let valued = drawn
            .into_iter()
            .flatten()
            .map(|frame| (self.value(frame), frame));
        let (_, worst) = valued.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let victim = self.tracked.claim_from(worst, claim)?;
        self.evictions_in_epoch += 1;
        if self.evictions_in_epoch * EPOCHS_PER_TURNOVER >= self.frames {
            (self.epoch, self.evictions_in_epoch) = (self.epoch.wrapping_add(1).max(1), 0);
        }
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.tracked.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
    }
}
