//! What an access waits for, and how.

use std::time::Instant;

use super::Cache;
use crate::event::{Ticket, park_thread_until};
use crate::ids::FrameId;
use crate::memory::State;
use crate::memory::state::LOADING;
use crate::waking::{Waiter, WaiterId};

/// What an operation must wait for before it tries again.
#[derive(Clone, Copy)]
pub(super) enum Obstacle {
    /// A change in the frame's state from this one.
    Frame(FrameId, State),
    Room(Ticket),
    /// The misses ahead of this place in the line for a frame.
    Turn(u64),
}

impl Obstacle {
    /// Whether it may last until someone reaps a read.
    pub fn needs_reaping(self) -> bool {
        match self {
            Self::Frame(_, state) => state.has(LOADING),
            Self::Room(_) => true,
            Self::Turn(_) => false,
        }
    }
}

impl Cache {
    /// Reaps what is ready on the queue of the frame's read.
    pub(super) fn poll_queue_of(&self, frame: FrameId) {
        if let Some(queue) = self.memory[frame].queue() {
            self.engine().poll(queue);
        }
    }

    /// Whether the read that `seen` showed in flight has ended.
    pub(super) fn read_ended(&self, frame: FrameId, seen: State) -> bool {
        self.memory[frame].state().version() != seen.version()
    }

    /// Reaps without sleeping, and says whether `seen` shows a read that is still in flight.
    pub(super) fn is_still_loading(&self, frame: FrameId, seen: State) -> bool {
        seen.has(LOADING) && !self.read_ended(frame, seen) && {
            self.poll_queue_of(frame);
            !self.read_ended(frame, seen)
        }
    }

    /// Arranges a wake-up, unless the obstacle may be gone already.
    pub(super) fn register(&self, obstacle: Obstacle, waiter: Waiter) -> bool {
        match obstacle {
            Obstacle::Frame(frame, seen) => self.memory.register(frame, seen, waiter),
            Obstacle::Room(ticket) => self.memory.room().register(ticket, waiter),
            Obstacle::Turn(place) => self.frame_line.register(place, waiter),
        }
    }

    pub(super) fn unregister(&self, obstacle: Obstacle, id: WaiterId) {
        match obstacle {
            Obstacle::Frame(frame, _) => self.memory.unregister(frame, id),
            Obstacle::Room(_) => self.memory.room().unregister(id),
            Obstacle::Turn(place) => self.frame_line.unregister(place),
        }
    }

    /// Blocks until the obstacle may be gone. A read is reaped on this thread, whoever started it.
    pub(super) fn wait_out(&self, obstacle: Obstacle) {
        match obstacle {
            Obstacle::Frame(frame, seen) if !seen.has(LOADING) => {
                self.memory.wait_for_change(frame, seen)
            }
            Obstacle::Frame(frame, seen) if self.await_read(frame, seen, &mut Vec::new()) => {}
            _ => self.sleep_on(obstacle, None),
        }
    }

    pub(super) fn sleep_on(&self, obstacle: Obstacle, deadline: Option<Instant>) {
        let _watch = obstacle.needs_reaping().then(|| self.engine().watch());
        if let Some(id) = park_thread_until(deadline, |waiter| self.register(obstacle, waiter)) {
            self.unregister(obstacle, id);
        }
    }
}
