//! Driving an acquisition from any executor.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use blockdev::Watch;

use super::Cache;
use super::acquire::{Acquisition, LOOK_AGAIN_AFTER, Latch, Step};
use super::polling::PollTimer;
use super::wait::Obstacle;
use crate::alarm::Alarm;
use crate::error::{Error, Result};
use crate::memory::Standing;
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

pub(super) struct Acquiring<'a> {
    acquisition: Acquisition<'a>,
    /// A read that the task reaps for itself, yielding in between.
    polling_for: Option<(Obstacle, PollTimer)>,
    asleep: Option<Sleep<'a>>,
}

/// A waker left with the pool. Dropping this takes it back.
struct Sleep<'a> {
    cache: &'a Cache,
    obstacle: Obstacle,
    id: WaiterId,
    _watch: Option<Watch>,
    _alarm: Option<Alarm<'a>>,
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        self.cache.unregister(self.obstacle, self.id);
    }
}

impl<'a> Future for Acquiring<'a> {
    type Output = Result<Latch<'a>>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let cache = &self.acquisition.file.cache;
        self.asleep = None;
        loop {
            let polled = self.polling_for.take();
            let waiter = || Waiter::new(context.waker().clone());
            let alarm_at = |at| cache.writeback.alarms().set(at, waiter());
            let mut _alarm = None;
            let obstacle = match polled {
                Some((obstacle, _)) => obstacle,
                None => match self.acquisition.step(Standing::Requested)? {
                    Step::Done(latch) => return Poll::Ready(Ok(latch)),
                    Step::Read(mut requests, frame, seen) => {
                        let (queue, obstacle) =
                            (cache.engine().queue(), Obstacle::Frame(frame, seen));
                        self.polling_for = cache.begin_polling().map(|timer| (obstacle, timer));
                        if self.polling_for.is_some() {
                            // On a busy queue, other tasks' reads can join this one before its next poll.
                            cache.engine().submit_soon(queue, &mut requests);
                            break;
                        }
                        cache.engine().submit(queue, &mut requests);
                        obstacle
                    }
                    Step::WriteVictims(obstacle) => {
                        cache.writeback.demand_writers()?;
                        // With no alarm, the end of the write still wakes it.
                        _alarm = alarm_at(Instant::now() + LOOK_AGAIN_AFTER).ok();
                        obstacle
                    }
                    Step::Wait(obstacle) => obstacle,
                    Step::WaitUntil(obstacle, until) => {
                        _alarm = until.map(alarm_at).transpose().map_err(|cause| {
                            Error::io("cannot start the thread that times waits", cause)
                        })?;
                        obstacle
                    }
                    Step::Yield => break,
                },
            };
            if let Obstacle::Frame(frame, seen) = obstacle
                && seen.has(LOADING)
            {
                if !cache.is_still_loading(frame, seen) {
                    if polled.is_some() {
                        cache.polling.note_success();
                    }
                    continue;
                }
                if let Some(mut timer) = polled
                    .map(|(_, timer)| timer)
                    .or_else(|| cache.begin_polling())
                    && cache.keep_polling(&mut timer)
                {
                    self.polling_for = Some((obstacle, timer));
                    break;
                }
            }
            let waiter = waiter();
            let id = waiter.id;
            if cache.register(obstacle, waiter) {
                let _watch = obstacle.needs_reaping().then(|| cache.engine().watch());
                self.asleep = Some(Sleep {
                    cache,
                    obstacle,
                    id,
                    _watch,
                    _alarm,
                });
                return Poll::Pending;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }
}
