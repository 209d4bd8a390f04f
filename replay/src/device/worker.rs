//! One thread of a run. It starts requests as they fall due, and finishes them as their pages
//! arrive, with no hand-off to any other thread.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use super::Rig;
use super::feed::{Feed, Next};
use super::request::Request;
use crate::failure::Result;
use crate::plan::Access;
use crate::report::Latencies;

/// A sleep overshoots by about this much, so the rest of a wait is spent polling.
const SLEEP_MARGIN: Duration = Duration::from_micros(200);
/// The longest that Ctrl-C goes unnoticed while waiting for a request to fall due.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

struct Worker<'a> {
    rig: &'a Rig<'a>,
    /// Dealt, and not yet started.
    batch: VecDeque<Access>,
    /// Oldest first.
    in_flight: VecDeque<Request<'a>>,
    in_flight_pages: u64,
    /// When the warm-up ended.
    start: Option<Instant>,
    latencies: Latencies,
}

/// Works until the feed ends, and returns what it timed after the warm-up.
pub fn work(rig: &Rig, feed: &Feed) -> Latencies {
    let mut worker = Worker {
        rig,
        batch: VecDeque::new(),
        in_flight: VecDeque::new(),
        in_flight_pages: 0,
        start: None,
        latencies: Latencies::default(),
    };
    loop {
        if let Err(failure) = worker.run_until_pause(feed) {
            worker.batch.clear();
            worker.in_flight.clear();
            worker.in_flight_pages = 0;
            feed.fail(failure);
        }
        match feed.meet() {
            Next::Measure { start } if worker.start.is_none() => {
                worker.start = Some(start);
                worker.latencies = Latencies::default();
            }
            Next::Measure { .. } | Next::WarmUp => {}
            Next::Stop if worker.start.is_none() => return Latencies::default(),
            Next::Stop => return worker.latencies,
        }
    }
}

impl Worker<'_> {
    fn run_until_pause(&mut self, feed: &Feed) -> Result<()> {
        loop {
            let has_slot = self.in_flight.len() < self.rig.depth;
            if has_slot && self.batch.is_empty() {
                feed.deal(&mut self.batch);
            }
            match self.batch.front().copied() {
                Some(access) if has_slot && self.has_frames_for(&access) => {
                    self.start_if_due(access)?;
                }
                None if self.in_flight.is_empty() => return Ok(()),
                _ if self.finish_one()? => {}
                _ => self.wait_for_oldest()?,
            }
        }
    }

    fn has_frames_for(&self, access: &Access) -> bool {
        self.in_flight.is_empty() || self.in_flight_pages + access.pages <= self.rig.window_pages
    }

    fn start_if_due(&mut self, access: Access) -> Result<()> {
        let mut intended = Instant::now();
        if let Some((start, due_ns)) = self.start.zip(access.due_ns) {
            let (now, due) = (intended - start, Duration::from_nanos(due_ns));
            if now < due {
                return self.pass_time(due - now);
            }
            self.latencies.lag.record(now - due);
            intended = start + due;
        }
        self.batch.pop_front();
        let mut request = Request::start(self.rig, access, intended);
        if self.rig.depth == 1 {
            while !request.is_done() {
                request.step(&mut self.latencies)?;
            }
        } else if !request.advance(&mut self.latencies)? {
            self.in_flight_pages += access.pages;
            self.in_flight.push_back(request);
        } else if self.batch.is_empty() {
            // Pages that have arrived must not wait behind a long run of hits.
            while self.finish_one()? {}
        }
        Ok(())
    }

    /// Waits for part of `time`. Blocking on a read could miss the deadline, so it polls instead.
    fn pass_time(&mut self, time: Duration) -> Result<()> {
        if self.rig.progress.is_interrupted() {
            self.batch.clear();
        } else if self.in_flight.is_empty() && time > SLEEP_MARGIN {
            thread::sleep((time - SLEEP_MARGIN).min(LONGEST_SLEEP));
        } else if !self.finish_one()? {
            thread::yield_now();
        }
        Ok(())
    }

    /// Finishes the oldest request that needs no wait, if there is one. Stopping at one lets its
    /// successor reach the device while the others' pages are being checked.
    fn finish_one(&mut self) -> Result<bool> {
        for (index, request) in self.in_flight.iter_mut().enumerate() {
            if request.advance(&mut self.latencies)? {
                self.in_flight_pages -= request.pages();
                self.in_flight.remove(index);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn wait_for_oldest(&mut self) -> Result<()> {
        let oldest = self.in_flight.front_mut();
        oldest.map_or(Ok(()), |request| request.step(&mut self.latencies))
    }
}
