//! Driving an acquisition from any executor.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use blockdev::Watch;

use super::acquire::{Acquisition, Latch, Step};
use crate::error::Result;
use crate::frame::Standing;
use crate::frame::state::LOADING;
use crate::shared::{Obstacle, Shared};

/// How long a task keeps yielding and reaping for itself before it sleeps. Being woken by the
/// engine's thread costs two context switches, about as much as a read from a fast disk.
const REAP_IN_PLACE_FOR: Duration = Duration::from_micros(500);

impl<'a> Acquisition<'a> {
    pub fn future(self) -> Acquiring<'a> {
        Acquiring {
            acquisition: self,
            blocked_on: None,
            reaping_since: None,
            watch: None,
        }
    }
}

pub(crate) struct Acquiring<'a> {
    acquisition: Acquisition<'a>,
    /// The read that this is reaping for, which spares a lookup at each poll.
    blocked_on: Option<Obstacle>,
    reaping_since: Option<Instant>,
    watch: Option<Watch>,
}

impl Acquiring<'_> {
    fn is_still_reaping(&mut self) -> bool {
        self.reaping_since
            .get_or_insert_with(Instant::now)
            .elapsed()
            < REAP_IN_PLACE_FOR
    }
}

/// Reaps without sleeping, and says whether the obstacle is a read that is still in flight.
fn read_is_pending(shared: &Shared, obstacle: Obstacle) -> bool {
    match obstacle {
        Obstacle::Frame(frame, seen) if seen.has(LOADING) => {
            !shared.read_ended(frame, seen) && {
                shared.engine.poll(shared.queue_of(frame));
                !shared.read_ended(frame, seen)
            }
        }
        _ => false,
    }
}

impl<'a> Future for Acquiring<'a> {
    type Output = Result<Latch<'a>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let shared = &*self.acquisition.file.shared;
        loop {
            let obstacle = match self.blocked_on.take() {
                Some(obstacle) => obstacle,
                None => match self.acquisition.step(Standing::Promised)? {
                    Step::Done(latch) => return Poll::Ready(Ok(latch)),
                    Step::Read(queue, mut requests, frame, seen) => {
                        shared.engine.submit(queue, &mut requests);
                        Obstacle::Frame(frame, seen)
                    }
                    Step::Wash(obstacle) => {
                        self.acquisition.file.shared.demand_writer()?;
                        obstacle
                    }
                    Step::Wait(obstacle) => obstacle,
                },
            };
            if read_is_pending(shared, obstacle) && !cfg!(shuttle) && self.is_still_reaping() {
                self.blocked_on = Some(obstacle);
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            if shared.register(obstacle, context.waker()) {
                self.watch = obstacle.needs_reaping().then(|| shared.engine.watch());
                return Poll::Pending;
            }
        }
    }
}
