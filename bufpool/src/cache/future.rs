//! Driving an acquisition from any executor.

use std::pin::Pin;
use std::task::{Context, Poll};

use blockdev::Watch;

use crate::cache::acquire::{Acquisition, Latch, Step};
use crate::cache::polling::Vigil;
use crate::cache::wait::{Obstacle, Shared};
use crate::error::Result;
use crate::memory::frames::Standing;
use crate::memory::state::LOADING;
use crate::waking::{Waiter, WaiterId};

impl<'a> Acquisition<'a> {
    pub fn future(self) -> Acquiring<'a> {
        Acquiring {
            acquisition: self,
            polling_for: None,
            asleep: None,
        }
    }
}

pub(crate) struct Acquiring<'a> {
    acquisition: Acquisition<'a>,
    /// A read that the task reaps for itself, yielding in between.
    polling_for: Option<(Obstacle, Vigil)>,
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

impl<'a> Future for Acquiring<'a> {
    type Output = Result<Latch<'a>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let shared = &self.acquisition.file.shared;
        self.asleep = None;
        loop {
            let polled = self.polling_for.take();
            let obstacle = match polled {
                Some((obstacle, _)) => obstacle,
                None => match self.acquisition.step(Standing::Promised)? {
                    Step::Done(latch) => return Poll::Ready(Ok(latch)),
                    Step::Read(mut requests, frame, seen) => {
                        let (queue, obstacle) =
                            (shared.engine.queue(), Obstacle::Frame(frame, seen));
                        self.polling_for = shared.begin_vigil().map(|vigil| (obstacle, vigil));
                        if self.polling_for.is_some() {
                            // On a busy queue, other tasks' reads can join this one before its next poll.
                            shared.engine.submit_soon(queue, &mut requests);
                            break;
                        }
                        shared.engine.submit(queue, &mut requests);
                        obstacle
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
                    if polled.is_some() {
                        shared.polling.note_success();
                    }
                    continue;
                }
                if let Some(mut vigil) = polled
                    .map(|(_, vigil)| vigil)
                    .or_else(|| shared.begin_vigil())
                    && shared.keep_vigil(&mut vigil)
                {
                    shared.choose_victim_ahead(frame);
                    self.polling_for = Some((obstacle, vigil));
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
