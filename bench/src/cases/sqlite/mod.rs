//! SQLite on the pool, beside SQLite on its own cache, with data ten times the memory.

mod shop;
mod sides;

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use rusqlite::Connection;
use rustix::fs::{Advice, fadvise};

use crate::context::Context;
use crate::disk::PAGE_BYTES;
use crate::measure::{alternate, on_threads, side};
use crate::report::Row;
use crate::report::Target::{AtLeast, AtMost};
use shop::{BATCHES, ROWS, STEPS_PER_SCAN, Shop};
use sides::Cache;

const DATA_PER_MEMORY: usize = 10;
/// Enough for the point reads alone to turn either cache over twice.
const WARM_UP_STEPS: usize = 25_000;
const TRANSACTIONS: usize = 12_000;

/// Each step of a workload goes to whichever connection is free.
struct Turn {
    step: usize,
    connection: usize,
    /// How many that connection has had.
    own_steps: usize,
}

struct Workload<'a> {
    /// What is counted, and how many of them the timed steps come to.
    units: (&'static str, usize),
    is_from_empty: bool,
    /// Those before them warm the caches.
    timed_steps: Range<usize>,
    step: &'a (dyn Fn(&Connection, Turn) -> Result<i64> + Sync),
}

struct Outcome {
    seconds: f64,
    pages_read: f64,
    sum: i64,
}

pub fn mix(context: &Context, connections: usize) -> Result<Vec<Row>> {
    let shop = Shop::new(WARM_UP_STEPS + TRANSACTIONS);
    let workload = Workload {
        units: ("transactions", TRANSACTIONS),
        is_from_empty: false,
        timed_steps: WARM_UP_STEPS..WARM_UP_STEPS + TRANSACTIONS,
        step: &|db, turn| shop.transact(db, turn.step),
    };
    compare(context, &workload, connections)
}

/// Each connection has a report of its own, and they start evenly apart.
pub fn reads_beside_scan(context: &Context, connections: usize) -> Result<Vec<Row>> {
    let shop = Shop::new(WARM_UP_STEPS + STEPS_PER_SCAN);
    let workload = Workload {
        units: ("point reads", STEPS_PER_SCAN),
        is_from_empty: false,
        timed_steps: WARM_UP_STEPS..WARM_UP_STEPS + STEPS_PER_SCAN,
        step: &|db, turn| {
            let start = turn.connection * STEPS_PER_SCAN / connections;
            shop.read_beside_scan(db, turn.step, start + turn.own_steps)
        },
    };
    compare(context, &workload, connections)
}

pub fn load(context: &Context, connections: usize) -> Result<Vec<Row>> {
    let workload = Workload {
        units: ("rows loaded", ROWS),
        is_from_empty: true,
        timed_steps: 0..BATCHES,
        step: &|db, turn| shop::load_batch(db, turn.step),
    };
    compare(context, &workload, connections)
}

fn compare(context: &Context, workload: &Workload, connections: usize) -> Result<Vec<Row>> {
    let original = original(context)?;
    let memory_pages = original.metadata()?.len() as usize / PAGE_BYTES / DATA_PER_MEMORY;
    let run = |cache: Cache| {
        let folder = context.folder()?;
        let path = folder.path().join("shop.db");
        if !workload.is_from_empty {
            copy(&original, &path, cache == Cache::Stock)?;
        }
        workload.run(cache, cache.connect(&path, memory_pages, connections)?)
    };
    let sides = Cache::ALL.map(|cache| side(cache.name(), move || run(cache)));
    let runs = alternate(context.long_rounds(), sides.into())?;
    let mut sums = runs
        .iter()
        .flat_map(|runs| &runs.results)
        .map(|run| run.sum);
    let first = sums.next();
    ensure!(
        connections > 1 || sums.all(|sum| Some(sum) == first),
        "the sides read different rows"
    );

    let (name, count) = workload.units;
    let speed = |side: usize| runs[side].series(|run| count as f64 / run.seconds);
    let pages = |side: usize| runs[side].series(|run| run.pages_read);
    let row = || Row::new(name, "/s", speed(0));
    let memory = format!(
        "{:.1} MiB in all",
        (memory_pages * PAGE_BYTES) as f64 / f64::from(1 << 20)
    );
    let least_speed = if connections == 1 { 1.0 } else { 1.5 };
    let mut rows = vec![
        row()
            .beside(speed(1))
            .target(AtLeast(least_speed))
            .note(memory),
        row()
            .beside(speed(2))
            .note("has all the data in the kernel's cache for free"),
    ];
    // A load reads next to nothing.
    if !workload.is_from_empty {
        let reads = Row::new("read from the disk", "pages", pages(0)).beside(pages(1));
        rows.push(reads.target((connections == 1).then_some(AtMost(0.85))));
    }
    Ok(rows)
}

impl Workload<'_> {
    /// The time includes the last checkpoint, so that no side leaves its writes undone.
    fn run(&self, cache: Cache, connections: Vec<Connection>) -> Result<Outcome> {
        if self.is_from_empty {
            connections[0].execute_batch(shop::SCHEMA)?;
        }
        let connections: Vec<_> = connections
            .into_iter()
            .map(|db| Mutex::new((db, 0)))
            .collect();
        let first = || connections[0].lock().unwrap();
        let take_steps = |steps: Range<usize>| -> Result<(i64, f64)> {
            let next = AtomicUsize::new(steps.start);
            let (sums, working) = on_threads(connections.len(), |connection, _| {
                let (db, own_steps) = &mut *connections[connection].lock().unwrap();
                let mine = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
                mine.take_while(|step| steps.contains(step))
                    .map(|step| {
                        let own_steps = std::mem::replace(own_steps, *own_steps + 1);
                        (self.step)(
                            db,
                            Turn {
                                step,
                                connection,
                                own_steps,
                            },
                        )
                    })
                    .sum::<Result<i64>>()
            })?;
            let start = Instant::now();
            first().0.execute_batch("pragma wal_checkpoint")?;
            Ok((sums.iter().sum(), (working + start.elapsed()).as_secs_f64()))
        };
        take_steps(0..self.timed_steps.start)?;
        let pages_before = cache.pages_read(&first().0)?;
        let (sum, seconds) = take_steps(self.timed_steps.clone())?;
        let pages_read = cache.pages_read(&first().0)? - pages_before;
        Ok(Outcome {
            seconds,
            pages_read,
            sum,
        })
    }
}

/// The loaded database, made at its first use.
fn original(context: &Context) -> Result<PathBuf> {
    let path = context.scratch().join("shop.db");
    if !path.exists() {
        let db = Connection::open(&path)?;
        db.execute_batch("pragma synchronous = off; pragma cache_size = 10000")?;
        db.execute_batch(shop::SCHEMA)?;
        (0..BATCHES).try_for_each(|batch| shop::load_batch(&db, batch).map(drop))?;
        File::open(&path)?.sync_all()?;
    }
    Ok(path)
}

fn copy(from: &Path, to: &Path, stays_cached: bool) -> Result<()> {
    // Not `fs::copy`, which may share blocks and leave the copying to the first writes.
    fs::write(to, fs::read(from)?)?;
    let copy = File::open(to)?;
    copy.sync_all()?;
    if !stays_cached {
        fadvise(&copy, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}
