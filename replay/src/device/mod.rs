//! Runs a real pool against a file or block device, one run after another.

mod bulk;
mod feed;
mod image;
mod label;
mod ledger;
mod request;
mod sector;
mod target;
mod worker;

use std::thread;

use bufpool::{EngineKind, FileOptions, Pool};

use crate::args::{Contender, DeviceArgs, Engine, Switch};
use crate::failure::{Failure, Result};
use crate::plan::{Case, Plan};
use crate::progress::{Progress, warn};
use crate::report::{DeviceFacts, DeviceRun, Latencies, Report, Run};
use feed::Feed;
use ledger::Ledger;
pub use target::Target;

/// What all threads of one run work on.
struct Rig<'a> {
    pool: &'a Pool,
    file: &'a bufpool::File,
    /// A handle to `file` for each group.
    groups: Vec<bufpool::File>,
    ledger: &'a Ledger,
    progress: &'a Progress,
    may_write: bool,
    depth: usize,
    /// The most pages that one thread has in flight.
    window_pages: u64,
}

/// Adds the runs to the report, and stops after one that fails verification.
pub fn sweep(
    mut target: Target,
    plan: &Plan,
    cases: &[Case],
    args: &DeviceArgs,
    progress: &Progress,
    report: &mut Report,
) -> Result<()> {
    report.device = Some(DeviceFacts {
        path: target.path.to_string_lossy().into(),
        foreign: target.is_foreign(),
        read_only: !target.may_write,
        threads: args.threads,
        depth: args.depth,
        read_ahead: args.read_ahead == Switch::On,
    });
    for case in cases {
        let pool = build_pool(case, plan, args)?;
        if let Some(reason) = pool.fallback_reason().filter(|_| report.runs.is_empty()) {
            warn(format_args!("using threads instead of io_uring: {reason}"));
        }
        let ledger = target.prepare(progress)?;
        if progress.is_interrupted() {
            break;
        }
        let mut run = target.lend(|| {
            let options = FileOptions::new().read_only(!target.is_written);
            let file = pool.open(target.path, options)?;
            if !file.is_direct() && report.runs.is_empty() {
                warn("the file system refuses O_DIRECT, so the kernel's cache serves some misses");
            }
            let rig = Rig {
                pool: &pool,
                file: &file,
                groups: (0..=u16::MAX)
                    .take(plan.summary().volumes.len().max(1))
                    .map(|group| file.with_group(group))
                    .collect(),
                ledger: &ledger,
                progress,
                may_write: target.is_written,
                depth: args.depth.into(),
                // A pool lends its streams a quarter of its frames; more would only queue.
                window_pages: (case.frames as u64 / 4 / u64::from(args.threads)).max(1),
            };
            let run = measure(&rig, plan, case, args.threads.into())?;
            file.close()?;
            Ok(run)
        })?;
        target.check_contents(&ledger, progress)?;
        let failures = ledger.failures();
        if let Some(device) = &mut run.device {
            device.verify_failures = failures;
        }
        report.runs.push(run);
        if failures > 0 {
            target.distrust_contents()?;
            let (path, details) = (target.path.display(), ledger.into_first_failures());
            return Err(Failure::Run(format!(
                "verification of {path} failed ({failures} in all):{details}"
            )));
        }
    }
    Ok(())
}

fn build_pool(case: &Case, plan: &Plan, args: &DeviceArgs) -> Result<Pool> {
    let Contender::Policy(policy) = case.contender else {
        unreachable!("the arguments were checked");
    };
    let builder = Pool::builder()
        .frames(case.frames)
        .page_size(plan.page_bytes as usize)
        .policy(policy.clone())
        .read_ahead(args.read_ahead == Switch::On);
    let builder = match args.engine {
        Some(Engine::IoUring) => builder.engine(EngineKind::IoUring),
        Some(Engine::Threads) => builder.engine(EngineKind::Threads),
        None => builder,
    };
    Ok(builder.build()?)
}

fn measure(rig: &Rig, plan: &Plan, case: &Case, threads: usize) -> Result<Run> {
    let task = format!("{}, {} frames", case.contender.name(), case.frames);
    let feed = Feed::new(rig, plan, rig.progress.bar(task, plan.accesses));
    let mut latencies = Latencies::default();
    thread::scope(|scope| {
        let work = || worker::work(rig, &feed);
        let mut helpers = Vec::new();
        for _ in 1..threads {
            match thread::Builder::new().spawn_scoped(scope, work) {
                Ok(helper) => helpers.push(helper),
                Err(error) => feed.fail(Failure::Run(format!("cannot start a thread: {error}"))),
            }
        }
        feed.open(helpers.len() + 1);
        latencies = work();
        for helper in helpers {
            latencies.merge(&helper.join().expect("a panic ends the process"));
        }
    });
    let outcome = feed.finish()?;
    let (before, after) = (outcome.stats_before, outcome.stats_after);
    let mut counts = feed::counts_between(&before, &after);
    counts.requests = latencies.requests.count();
    let policy_stats = Some(rig.pool.policy_stats());
    let mut run = Run::new(
        case,
        counts,
        outcome.elapsed,
        outcome.timeline,
        policy_stats,
    );
    run.interrupted =
        counts.accesses() < plan.accesses - plan.warmup_accesses && rig.progress.is_interrupted();
    run.page_writes = Some((after.bytes_written - before.bytes_written) / plan.page_bytes);
    run.device = Some(DeviceRun {
        engine: rig.pool.engine().to_string(),
        direct: rig.file.is_direct(),
        verify_failures: 0,
        device_reads: after.device_reads - before.device_reads,
        device_writes: after.device_writes - before.device_writes,
        device_syncs: after.device_syncs - before.device_syncs,
        bytes_read: after.bytes_read - before.bytes_read,
        bytes_written: after.bytes_written - before.bytes_written,
        prefetched_pages: after.prefetched_pages - before.prefetched_pages,
        wasted_prefetches: after.wasted_prefetches - before.wasted_prefetches,
        latency_ns: latencies,
    });
    Ok(run)
}
