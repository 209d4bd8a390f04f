//! What a checkpoint costs, and what it does to the reads beside it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bufpool::{File, FileOptions, Pace, Pool};

use crate::context::{Context, Skip};
use crate::disk::fill;
use crate::measure::{Load, alternate, side};
use crate::report::Row;
use crate::report::Target::AtMost;

const DIRTY_PAGES: u64 = 100_000;
const CLEAN_FILES: usize = 1_999;
/// 256 MiB.
const CHECKPOINT_PAGES: u64 = 65_536;
const PACED_DEPTH: usize = 2;
const PACED_PAGES_PER_SECOND: u32 = 10_000;
const IDLE_RUN: Duration = Duration::from_secs(1);

/// Changes every page in a shuffled order, so that the oldest changes are scattered.
fn dirty_all(file: &File) -> Result<()> {
    for (lsn, page) in (1..).zip(crate::keys::shuffled(file.page_count())) {
        let mut guard = file.overwrite(page.into())?;
        guard.set_lsn(lsn);
        guard[..8].copy_from_slice(&lsn.to_le_bytes());
    }
    Ok(())
}

/// Of all this process's threads.
fn processor_time() -> Result<Duration> {
    let mut nanos = 0;
    for task in std::fs::read_dir("/proc/self/task")? {
        let statistics =
            std::fs::read_to_string(task?.path().join("schedstat")).unwrap_or_default();
        nanos += statistics
            .split(' ')
            .next()
            .and_then(|run| run.parse().ok())
            .unwrap_or(0);
    }
    Ok(Duration::from_nanos(nanos))
}

pub fn many_files(context: &Context) -> Result<Vec<Row>> {
    let folder = context.folder()?;
    let data = folder.path().join("data");
    fill(&data, DIRTY_PAGES)?;
    let run = |clean_files: usize| {
        let pool = Pool::builder()
            .frames(DIRTY_PAGES as usize + 1024)
            .build()?;
        // First, so that its pages lie in the same frames on both sides.
        let file = pool.open(&data, FileOptions::new())?;
        let open = |name: usize| {
            pool.open(
                folder.path().join(name.to_string()),
                FileOptions::new().create(true),
            )
        };
        let _clean = (0..clean_files)
            .map(open)
            .collect::<bufpool::Result<Vec<File>>>()
            .map_err(|error| Skip(format!("{error}; see `ulimit -n`")))?;
        pool.flush()?;
        dirty_all(&file)?;
        let before = processor_time()?;
        let trim_to = pool.checkpoint(DIRTY_PAGES + 1)?;
        let used = processor_time()?.saturating_sub(before);
        ensure!(trim_to > DIRTY_PAGES, "the checkpoint left changes behind");
        Ok(used.as_secs_f64() * 1e3)
    };
    let sides = vec![
        side("beside 1,999 clean files", || run(CLEAN_FILES)),
        side("alone", || run(0)),
    ];
    let runs = alternate(context.rounds(), sides)?;
    let row = Row::new(
        "processor time for 100,000 dirty pages",
        "ms",
        runs[0].values(),
    );
    Ok(vec![row.beside(runs[1].values()).target(AtMost(1.2))])
}

pub fn beside_misses(context: &Context) -> Result<Vec<Row>> {
    let folder = context.folder()?;
    let data = folder.path().join("data");
    fill(&data, CHECKPOINT_PAGES)?;
    // The misses, and how many seconds `work` took beside them.
    let run = |work: &dyn Fn(&Pool) -> Result<()>| {
        // Room for all that is read too, so that only the checkpoint writes.
        let frames = CHECKPOINT_PAGES + context.disk.pages;
        let pool = Pool::builder().frames(frames as usize).build()?;
        let (written, read) = (
            pool.open(&data, FileOptions::new())?,
            context.disk.open(&pool, true)?,
        );
        dirty_all(&written)?;
        let (order, is_over) = (
            crate::keys::shuffled(context.disk.pages),
            AtomicBool::new(false),
        );
        let timed_read = |&page: &u32| {
            let start = Instant::now();
            read.read(page.into()).map(|_| start.elapsed())
        };
        thread::scope(|scope| {
            let reads = order.iter().take_while(|_| !is_over.load(Relaxed));
            let reader = scope.spawn(|| reads.map(timed_read).collect::<bufpool::Result<_>>());
            let start = Instant::now();
            let outcome = work(&pool);
            let elapsed = start.elapsed();
            is_over.store(true, Relaxed);
            let latencies = reader.join().expect("the reader panicked")?;
            outcome
                .and(Load::new(latencies, elapsed))
                .map(|load| (load, elapsed.as_secs_f64()))
        })
    };
    let pace = Pace::new()
        .depth(PACED_DEPTH)
        .pages_per_second(PACED_PAGES_PER_SECOND);
    let sides = vec![
        side("idle", || {
            run(&|_| {
                thread::sleep(IDLE_RUN);
                Ok(())
            })
        }),
        side("paced", || {
            run(&|pool| Ok(pool.checkpoint_before(u64::MAX, pace).map(drop)?))
        }),
        side("at once", || {
            run(&|pool| Ok(pool.checkpoint(u64::MAX).map(drop)?))
        }),
    ];
    let runs = alternate(context.long_rounds(), sides)?;
    let p99 = |index: usize| runs[index].series(|(load, _)| load.p99_us);
    let seconds = |index: usize| runs[index].series(|&(_, seconds)| seconds);
    Ok(vec![
        Row::new("p99 of misses, paced", "µs", p99(1))
            .beside(p99(0))
            .target(AtMost(2.0)),
        Row::new("p99 of misses, at once", "µs", p99(2)).beside(p99(0)),
        Row::new("duration for 256 MiB", "s", seconds(1)).beside(seconds(2)),
    ])
}
