//! Fairness: how one who waits for a latch keeps others from overtaking it for ever.

use super::frames::Frames;
use super::state::{EXCLUSIVE, LATCHED, OVERDUE, WRITER_WAITING};
use super::{Memory, State};
use crate::ids::FrameId;

/// Handing the latch to a sleeper costs a context switch, so writers may overtake a few times.
const TURNS_BEFORE_OVERDUE: u32 = 3;

/// One attempt to get a latch, across all its waits. Dropping it lowers the flags that it raised.
pub(crate) struct Contender<'a> {
    frames: &'a Frames,
    exclusive: bool,
    /// Where it was last blocked, and the version there.
    blocked_at: Option<(FrameId, u32)>,
    turns_missed: u32,
    raised: u64,
}

impl<'a> Contender<'a> {
    pub fn new(memory: &'a Memory, exclusive: bool) -> Self {
        Self {
            frames: &memory.frames,
            exclusive,
            blocked_at: None,
            turns_missed: 0,
            raised: 0,
        }
    }

    /// Whether it is this contender's turn.
    pub fn may_latch(&mut self, frame: FrameId, state: State) -> bool {
        match self.blocked_at {
            Some((at, _)) if at != frame => self.withdraw(),
            Some((_, version)) if version != state.version() => {
                self.turns_missed += 1;
                self.blocked_at = Some((frame, state.version()));
            }
            _ => {}
        }
        !state.has(match (self.exclusive, self.turns_missed) {
            (true, TURNS_BEFORE_OVERDUE..) => LATCHED,
            (true, _) => LATCHED | OVERDUE,
            (false, 0) => EXCLUSIVE | WRITER_WAITING,
            // A writer has had its turn since this reader came.
            (false, _) => EXCLUSIVE,
        })
    }

    /// Tells newcomers to hold back. Returns the state to wait on, or `None` if it has moved on.
    pub fn announce(&mut self, frame: FrameId, seen: State) -> Option<State> {
        let mut flags = if self.exclusive && seen.readers() > 0 {
            WRITER_WAITING
        } else {
            0
        };
        if self.turns_missed >= TURNS_BEFORE_OVERDUE {
            flags |= if self.exclusive {
                OVERDUE | WRITER_WAITING
            } else {
                OVERDUE
            };
        }
        let announced = seen.with(flags);
        if announced != seen && !self.frames[frame].replace(seen, announced) {
            return None;
        }
        self.blocked_at = Some((frame, seen.version()));
        self.raised |= flags;
        Some(announced)
    }

    /// The flags are shared, so this wakes the other waiters, who raise again what they need.
    pub fn withdraw(&mut self) {
        let raised = std::mem::take(&mut self.raised);
        if let Some((frame, _)) = self.blocked_at.take().filter(|_| raised != 0) {
            self.frames.release(frame, |state| state.without(raised));
        }
        self.turns_missed = 0;
    }
}

impl Drop for Contender<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}
