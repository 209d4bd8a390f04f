//! The hit ratio over the course of a run.

use bufpool::policy::Mode;

use super::Counts;
use crate::plan::Plan;

/// Enough for a plot to show phases, and few enough that the line is not mostly noise.
const WINDOWS: u64 = 100;

pub struct Timeline {
    window_accesses: u64,
    due_accesses: u64,
    last: Counts,
    pub windows: Vec<Window>,
}

pub struct Window {
    /// The measured accesses before the window, and at its end.
    pub accesses: std::ops::Range<u64>,
    pub hit_ratio: f64,
    pub mode: Option<Mode>,
}

impl Timeline {
    pub fn new(plan: &Plan) -> Timeline {
        let window_accesses = ((plan.accesses - plan.warmup_accesses) / WINDOWS).max(1);
        Timeline {
            window_accesses,
            due_accesses: window_accesses,
            last: Counts::default(),
            windows: Vec::new(),
        }
    }

    #[inline]
    pub fn is_due(&self, accesses: u64) -> bool {
        accesses >= self.due_accesses
    }

    /// Ends a window at these totals.
    pub fn sample(&mut self, totals: &Counts, mode: Option<Mode>) {
        let (start, end) = (self.last.accesses(), totals.accesses());
        let passed = self.due_accesses.max(end) / self.window_accesses;
        self.due_accesses = (passed + 1) * self.window_accesses;
        if start < end {
            self.windows.push(Window {
                accesses: start..end,
                hit_ratio: (totals.hits - self.last.hits) as f64 / (end - start) as f64,
                mode,
            });
            self.last = *totals;
        }
    }
}
