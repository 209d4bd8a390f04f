//! Deals a plan's requests to the threads, in order.
//!
//! Any other step (a sync, a trim, the end of the warm-up) pauses the feed. The threads finish
//! what they hold and meet, one of them carries the step out, and the feed goes on.

use std::collections::VecDeque;
use std::sync::{Barrier, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use bufpool::Stats;
use indicatif::ProgressBar;

use super::Rig;
use crate::failure::{Failure, Result};
use crate::plan::{Access, Plan, Step, Steps};
use crate::report::{Counts, Timeline};

/// A thread takes requests for about this many pages at once: enough that the lock does not
/// limit a run of hits, and too few to reorder the trace by much.
const BATCH_PAGES: u64 = 32;

pub struct Feed<'a> {
    rig: &'a Rig<'a>,
    state: Mutex<State<'a>>,
    meeting: OnceLock<Barrier>,
    bar: ProgressBar,
}

struct State<'a> {
    steps: Steps<'a>,
    flow: Flow,
    failure: Option<Failure>,
    /// When the warm-up ended, and the pool's counts then.
    start: Option<(Instant, Stats)>,
    measured_accesses: u64,
    timeline: Timeline,
}

#[derive(Clone, Copy)]
enum Flow {
    Running,
    Paused(Step),
    /// No more is dealt, but the threads have yet to meet.
    Ending,
    Ended,
}

/// What a thread does after a meeting.
pub enum Next {
    WarmUp,
    Measure { start: Instant },
    Stop,
}

pub struct Outcome {
    pub elapsed: Duration,
    pub stats_before: Stats,
    pub stats_after: Stats,
    pub timeline: Timeline,
}

impl<'a> Feed<'a> {
    pub fn new(rig: &'a Rig, plan: &'a Plan, bar: ProgressBar) -> Feed<'a> {
        let state = State {
            steps: plan.steps(),
            flow: Flow::Running,
            failure: None,
            start: None,
            measured_accesses: 0,
            timeline: Timeline::new(plan),
        };
        Feed {
            rig,
            state: Mutex::new(state),
            meeting: OnceLock::new(),
            bar,
        }
    }

    /// Says how many threads there turned out to be.
    pub fn open(&self, threads: usize) {
        self.meeting.get_or_init(|| Barrier::new(threads));
    }

    /// Adds the next requests to `batch`. If it adds none, the thread must come to [`Feed::meet`].
    pub fn deal(&self, batch: &mut VecDeque<Access>) {
        let mut state = self.state();
        if self.rig.progress.is_interrupted() {
            state.flow = Flow::Ending;
        }
        let mut pages = 0;
        while pages < BATCH_PAGES && matches!(state.flow, Flow::Running) {
            match state.steps.next() {
                Some(Ok(Step::Access(access))) => {
                    batch.push_back(access);
                    pages += access.pages;
                    // A paced request belongs to whichever thread is free first.
                    if access.due_ns.is_some() {
                        break;
                    }
                }
                Some(Ok(Step::Sync | Step::Trim { .. })) if !self.rig.may_write => {}
                Some(Ok(step)) => state.flow = Flow::Paused(step),
                Some(Err(failure)) => state.fail(failure),
                None => state.flow = Flow::Ending,
            }
        }
        if state.timeline.is_due(state.measured_accesses) {
            self.sample(&mut state);
        }
        if state.start.is_some() {
            state.measured_accesses += pages;
        }
        self.bar.inc(pages);
    }

    /// Waits for the other threads, none of which has a request in flight by then.
    pub fn meet(&self) -> Next {
        let meeting = self.meeting.wait();
        if meeting.wait().is_leader() {
            let mut state = self.state();
            if let Flow::Paused(step) = state.flow {
                state.flow = Flow::Running;
                if let Err(failure) = self.carry_out(step, &mut state) {
                    state.fail(failure);
                }
            } else {
                state.flow = Flow::Ended;
            }
        }
        meeting.wait();
        match &*self.state() {
            State {
                flow: Flow::Ended, ..
            } => Next::Stop,
            State {
                start: Some((start, _)),
                ..
            } => Next::Measure { start: *start },
            State { start: None, .. } => Next::WarmUp,
        }
    }

    fn carry_out(&self, step: Step, state: &mut State) -> Result<()> {
        match step {
            Step::Sync => self.rig.file.flush()?,
            Step::Trim { first_page, pages } if pages > 0 => {
                self.rig.file.discard(first_page..first_page + pages)?;
                self.rig.ledger.trim(first_page..first_page + pages);
            }
            Step::Measure => state.start = Some((Instant::now(), self.rig.pool.stats())),
            Step::Trim { .. } | Step::Access(_) => {}
        }
        Ok(())
    }

    /// Ends the run. Of several failures, the first is reported.
    pub fn fail(&self, failure: Failure) {
        self.state().fail(failure);
    }

    /// Makes the final flush, which is part of the time.
    pub fn finish(self) -> Result<Outcome> {
        let mut state = self.state.into_inner().expect("a panic ends the process");
        if let Some(failure) = state.failure.take() {
            return Err(failure);
        }
        if self.rig.may_write {
            self.rig.file.flush()?;
        }
        let elapsed = state.start.map(|(start, _)| start.elapsed());
        let stats_after = self.rig.pool.stats();
        Ok(Outcome {
            elapsed: elapsed.unwrap_or_default(),
            stats_before: state.start.map_or(stats_after, |(_, stats)| stats),
            stats_after,
            timeline: state.timeline,
        })
    }

    fn sample(&self, state: &mut State) {
        if let Some((_, before)) = &state.start {
            let counts = counts_between(before, &self.rig.pool.stats());
            state
                .timeline
                .sample(&counts, self.rig.pool.policy_stats().mode);
        }
    }

    fn state(&self) -> MutexGuard<'_, State<'a>> {
        self.state.lock().expect("a panic ends the process")
    }
}

impl State<'_> {
    fn fail(&mut self, failure: Failure) {
        self.failure.get_or_insert(failure);
        self.flow = Flow::Ending;
    }
}

pub fn counts_between(before: &Stats, after: &Stats) -> Counts {
    Counts {
        requests: 0,
        hits: after.hits - before.hits,
        prefetch_hits: after.prefetch_hits - before.prefetch_hits,
        misses: after.misses - before.misses,
    }
}
