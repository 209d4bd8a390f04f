//! Hill climbing on the size of a window.

/// The first step, as a share of the cache: large enough to move the hit ratio visibly.
const FULL_STEP: f32 = 0.0625;
/// Steps shrink, so that the window settles.
const STEP_DECAY: f32 = 0.98;
/// A change in hit ratio this large means a new workload, and brings back the full step.
const RESTART_CHANGE: f32 = 0.05;
/// Accesses between steps, for each frame: enough for the last step to show.
const PERIOD_PER_FRAME: usize = 10;
const FIRST_SHARE: f32 = 0.01;
const MAX_SHARE: f32 = 0.8;

/// Keeps moving the window one way while the hit ratio rises, and turns when it falls.
pub(super) struct Climber {
    share: f32,
    step: f32,
    last_hit_ratio: f32,
    hits: usize,
    accesses: usize,
}

impl Default for Climber {
    fn default() -> Self {
        Self {
            share: FIRST_SHARE,
            step: FULL_STEP,
            last_hit_ratio: 0.0,
            hits: 0,
            accesses: 0,
        }
    }
}

impl Climber {
    pub fn window_share(&self) -> f32 {
        self.share
    }

    pub fn observe(&mut self, hit: bool, frames: usize) {
        self.hits += usize::from(hit);
        self.accesses += 1;
        if self.accesses < frames.saturating_mul(PERIOD_PER_FRAME) {
            return;
        }
        let hit_ratio = self.hits as f32 / self.accesses as f32;
        let change = hit_ratio - self.last_hit_ratio;
        let size = if change.abs() >= RESTART_CHANGE {
            FULL_STEP
        } else {
            self.step.abs() * STEP_DECAY
        };
        self.step = size.copysign(if change < 0.0 { -self.step } else { self.step });
        self.share = (self.share + self.step).clamp(0.0, MAX_SHARE);
        (self.last_hit_ratio, self.hits, self.accesses) = (hit_ratio, 0, 0);
    }
}
