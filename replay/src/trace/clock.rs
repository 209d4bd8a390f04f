//! Turns a trace's own times into ones that are safe to sleep on.

/// A step this long, either way, is a stray time or a restarted clock. Traces of idle disks do
/// pause for minutes, and nobody wants a replay to sit out more than an hour.
const MAX_STEP_NS: u128 = 3600 * 1_000_000_000;

/// Time since the first request. It never runs backwards and never leaps.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    /// The latest trace time so far. Requests logged out of order do not pull it back.
    latest_ns: Option<u128>,
    elapsed_ns: u64,
}

impl Clock {
    pub fn advance(&mut self, time_ns: u128) -> u64 {
        match self.latest_ns {
            Some(latest_ns) if time_ns.abs_diff(latest_ns) <= MAX_STEP_NS => {
                let step_ns = time_ns.saturating_sub(latest_ns) as u64;
                self.elapsed_ns = self.elapsed_ns.saturating_add(step_ns);
                self.latest_ns = Some(latest_ns.max(time_ns));
            }
            _ => self.latest_ns = Some(time_ns),
        }
        self.elapsed_ns
    }

    /// Makes the next time follow on from the last, whatever its origin.
    pub fn forget_origin(&mut self) {
        self.latest_ns = None;
    }

    pub fn elapsed_ns(&self) -> u64 {
        self.elapsed_ns
    }
}
