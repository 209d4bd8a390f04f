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
use crate::waking::{Waiter, WaiterId};

/// How long a task keeps yielding and reaping for itself before it sleeps. Being woken by the
/// engine's thread costs two context switches, about as much as a read from a fast disk.
const REAP_IN_PLACE_FOR: Duration = Duration::from_micros(500);

impl<'a> Acquisition<'a> {
    pub fn future(self) -> Acquiring<'a> {
        Acquiring {
            acquisition: self,
            reaping_for: None,
            reaping_since: None,
            asleep: None,
        }
    }
}

pub(crate) struct Acquiring<'a> {
    acquisition: Acquisition<'a>,
    /// The read in flight, which spares a lookup at each poll.
    reaping_for: Option<Obstacle>,
    reaping_since: Option<Instant>,
    asleep: Option<Sleep<'a>>,
}

/// A waker left with the pool. Dropping this takes it back.
struct Sleep<'a> {
    shared: &'a Shared,
    obstacle: Obstacle,
    id: WaiterId,
    _watch: Option<Watch>,
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        self.shared.unregister(self.obstacle, self.id);
    }
}

impl Acquiring<'_> {
    fn is_still_reaping(&mut self) -> bool {
        // A clock would make the model checker's runs differ.
        !cfg!(shuttle)
            && self
                .reaping_since
                .get_or_insert_with(Instant::now)
                .elapsed()
                < REAP_IN_PLACE_FOR
    }
}

impl<'a> Future for Acquiring<'a> {
    type Output = Result<Latch<'a>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let shared = &self.acquisition.file.shared;
        self.asleep = None;
        loop {
            let obstacle = match self.reaping_for.take() {
                Some(obstacle) => obstacle,
                None => match self.acquisition.step(Standing::Promised)? {
                    Step::Done(latch) => return Poll::Ready(Ok(latch)),
                    Step::Read(queue, mut requests, frame, seen) => {
                        shared.engine.submit(queue, &mut requests);
                        Obstacle::Frame(frame, seen)
                    }
                    Step::Wash(obstacle) => shared.demand_writer().map(|()| obstacle)?,
                    Step::Wait(obstacle) => obstacle,
                    Step::Yield => break,
                },
            };
            if let Obstacle::Frame(frame, seen) = obstacle
                && seen.has(LOADING)
            {
                if !shared.is_still_loading(frame, seen) {
                    continue;
                }
                if self.is_still_reaping() {
                    self.reaping_for = Some(obstacle);
                    break;
                }
            }
            let waiter = Waiter::new(context.waker().clone());
            let id = waiter.id;
            if shared.register(obstacle, waiter) {
                let _watch = obstacle.needs_reaping().then(|| shared.engine.watch());
                self.asleep = Some(Sleep {
                    shared,
                    obstacle,
                    id,
                    _watch,
                });
                return Poll::Pending;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }
}
