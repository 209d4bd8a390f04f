//! Runs policies with no device, one run on each core.

mod opt;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use bufpool::policy::{PolicyStats, Simulator};
use indicatif::ProgressBar;

use crate::args::Contender;
use crate::failure::Result;
use crate::plan::{Access, Case, Plan, Step};
use crate::progress::Progress;
use crate::report::{Counts, Report, Run, Timeline};
use opt::{Belady, NextUses};

/// Accesses between looks at the progress bar and at Ctrl-C: a few milliseconds' worth.
const POLL_ACCESSES: u64 = 1 << 16;

trait Cache {
    /// Uses one page of a request, and tells whether that was a hit.
    fn access(&mut self, request: &Access, page: u64) -> bool;
    fn trim(&mut self, _first_page: u64, _pages: u64) {}
    fn flush(&mut self) {}
    fn page_writes(&self) -> Option<u64> {
        None
    }
    fn stats(&self) -> Option<PolicyStats> {
        None
    }
}

impl Cache for Simulator {
    #[inline]
    fn access(&mut self, request: &Access, page: u64) -> bool {
        self.set_group(request.group);
        match request.is_write {
            true => self.write(page),
            false => Simulator::access(self, page),
        }
    }

    fn trim(&mut self, first_page: u64, pages: u64) {
        (first_page..first_page + pages).for_each(|page| self.remove(page));
    }

    fn flush(&mut self) {
        Simulator::flush(self);
    }

    fn page_writes(&self) -> Option<u64> {
        Some(Simulator::page_writes(self))
    }

    fn stats(&self) -> Option<PolicyStats> {
        Some(Simulator::stats(self))
    }
}

/// Adds the runs to the report in the order of `cases`. After Ctrl-C, those not yet started are left out.
pub fn sweep(plan: &Plan, cases: &[Case], progress: &Progress, report: &mut Report) -> Result<()> {
    let at_once = crate::memory::simulations_at_once(plan, cases)?;
    let bar = progress.bar("simulating", plan.accesses * cases.len() as u64);
    let wants_opt = |case: &Case| matches!(case.contender, Contender::Opt);
    let next_uses = match cases.iter().any(wants_opt) {
        true => NextUses::new(plan)?,
        false => NextUses::default(),
    };
    let next_case = AtomicUsize::new(0);
    let work = || {
        let mut runs = Vec::new();
        loop {
            let index = next_case.fetch_add(1, Relaxed);
            let Some(case) = cases.get(index).filter(|_| !progress.is_interrupted()) else {
                return runs;
            };
            // More frames than pages change nothing but the memory used.
            let frames = case.frames.min(plan.distinct_pages as usize);
            let run = match case.contender {
                Contender::Opt => {
                    let cache = Belady::new(&next_uses, frames);
                    simulate(cache, plan, case, progress, &bar)
                }
                Contender::Policy(policy) => Simulator::new(policy, frames)
                    .map_err(Into::into)
                    .and_then(|cache| simulate(cache, plan, case, progress, &bar)),
            };
            runs.push((index, run));
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut runs = thread::scope(|scope| {
        // A thread that cannot start leaves its share to the others.
        let helpers: Vec<_> = (1..cores.min(cases.len()).min(at_once))
            .filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok())
            .collect();
        let mut runs = work();
        for helper in helpers {
            runs.extend(helper.join().expect("a simulation panicked"));
        }
        runs
    });
    runs.sort_by_key(|(index, _)| *index);
    for (_, run) in runs {
        report.runs.push(run?);
    }
    Ok(())
}

fn simulate(
    mut cache: impl Cache,
    plan: &Plan,
    case: &Case,
    progress: &Progress,
    bar: &ProgressBar,
) -> Result<Run> {
    let (mut start, mut warmup_writes) = (None, None);
    let mut counts = Counts::default();
    let mut timeline = Timeline::new(plan);
    let mut unshown_accesses = 0;
    let mut interrupted = false;
    for step in plan.steps() {
        match step? {
            Step::Access(access) => {
                let hits = access
                    .page_range()
                    .filter(|&page| cache.access(&access, page));
                let hits = hits.count() as u64;
                if start.is_some() {
                    counts.requests += 1;
                    counts.hits += hits;
                    counts.misses += access.pages - hits;
                    if timeline.is_due(counts.accesses()) {
                        timeline.sample(&counts, cache.stats().and_then(|stats| stats.mode));
                    }
                }
                unshown_accesses += access.pages;
                if unshown_accesses >= POLL_ACCESSES {
                    bar.inc(std::mem::take(&mut unshown_accesses));
                    interrupted = progress.is_interrupted();
                    if interrupted {
                        break;
                    }
                }
            }
            Step::Trim { first_page, pages } => cache.trim(first_page, pages),
            Step::Sync => cache.flush(),
            Step::Measure => {
                start = Some(Instant::now());
                warmup_writes = cache.page_writes();
            }
        }
    }
    cache.flush();
    let elapsed = start.map(|start| start.elapsed()).unwrap_or_default();
    let mut run = Run::new(case, counts, elapsed, timeline, cache.stats());
    run.page_writes = cache
        .page_writes()
        .zip(warmup_writes)
        .map(|(all, before)| all - before);
    run.interrupted = interrupted;
    Ok(run)
}
