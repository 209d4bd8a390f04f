//! A pool that nobody uses.

use std::thread::sleep;
use std::time::Duration;
use std::{fs, process};

use anyhow::Result;
use bufpool::{FileOptions, Pool};

use crate::context::{Context, count_field};
use crate::measure::processor_time;
use crate::report::Target::AtMost;
use crate::report::{Row, Series};
use crate::{disk, keys};

const FRAMES: usize = 1024;
const PAGES: u64 = 4096;
/// For the work that the last access left behind.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// Long enough to catch a timer of a second or two.
const WATCH_TIME: Duration = Duration::from_secs(3);
/// The measuring thread's own sleep costs a small part of this.
const MOST_CPU_US_A_SECOND: f64 = 100.0;

pub fn idle(context: &Context) -> Result<Vec<Row>> {
    let folder = context.folder()?;
    let path = folder.path().join("idle");
    disk::fill(&path, PAGES)?;
    let pool = Pool::builder().frames(FRAMES).build()?;
    let file = pool.open(&path, FileOptions::new())?;
    // Dirty victims and futures start every thread that a pool has. Dirty pages stay behind.
    for page in keys::shuffled(PAGES) {
        futures::executor::block_on(file.write_async(page.into()))?[0] ^= 1;
    }
    sleep(SETTLING_TIME);

    let (switches_before, _) = other_threads()?;
    let cpu_before = processor_time();
    sleep(WATCH_TIME);
    let cpu_us = (processor_time() - cpu_before).as_secs_f64() * 1e6;
    let (switches, threads) = other_threads()?;

    let cpu = Series::single("pool", cpu_us / WATCH_TIME.as_secs_f64());
    let wake_ups = Series::single("pool", switches.saturating_sub(switches_before) as f64);
    let measure = format!("wake-ups of its {threads} threads in {WATCH_TIME:?}");
    Ok(vec![
        Row::new("CPU time of the process", "µs/s", cpu).target(AtMost(MOST_CPU_US_A_SECOND)),
        Row::new(measure, "", wake_ups).target(AtMost(0.0)),
    ])
}

/// The context switches of all threads but the main one, and their number. The kernel's own
/// io_uring workers are left out: they wake once more, to exit.
fn other_threads() -> Result<(u64, usize)> {
    let (mut switches, mut threads) = (0, 0);
    for task in fs::read_dir("/proc/self/task")? {
        // A thread may end between the listing and this.
        let Ok(status) = fs::read_to_string(task?.path().join("status")) else {
            continue;
        };
        if count_field(&status, "Pid")? != u64::from(process::id()) && !status.contains("iou-wrk") {
            switches += count_field(&status, "voluntary_ctxt_switches")?;
            switches += count_field(&status, "nonvoluntary_ctxt_switches")?;
            threads += 1;
        }
    }
    Ok((switches, threads))
}
