//! What grows with the pool: its memory, its instructions, and its slowest access.

use std::fs;
use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context as _, Result};
use bufpool::{FileOptions, Pool};
use fastrand::Rng;

use crate::context::{Context, count_field, json_of, number};
use crate::probe::{FILE_PAGES_PER_FRAME, Probe, Task, pool_over_hole};
use crate::report::Target::AtMost;
use crate::report::{Row, Series, rounded};

const MOST_BYTES_A_FRAME: f64 = 96.0;
/// Leaves room for the allocator's rounding, and for nothing that grows with the run.
const MOST_MEMORY_GROWTH: f64 = 1.02;
const SMALL_POOL_DIVISOR: u64 = 10;
/// Long enough for work that is done only once in many times the capacity.
const ACCESSES_PER_FRAME: u64 = 20;
/// The others go to a hot set, because hits are cheap.
const ACCESSES_PER_COLD_ONE: u64 = 4;

pub fn memory(context: &Context, with_lsn: bool) -> Result<Vec<Row>> {
    let folder = context.folder()?;
    let probe = Probe {
        task: Task::Memory { with_lsn },
        frames: context.args.large_frames.into(),
        folder: folder.path().into(),
    };
    let [program, arguments @ ..] = probe.command_line()?;
    let json = json_of(Command::new(program).args(arguments))?;
    let after = |run: &str| -> Result<Series> {
        let figure = |key| number(&json[run], key);
        let (misses, pages) = (figure("/misses")?, figure("/file_pages")?);
        let name = format!(
            "after {} misses over {} pages",
            rounded(misses),
            rounded(pages)
        );
        Ok(Series::single(&name, figure("/bytes_a_frame")?))
    };
    let (short, long) = (after("short")?, after("long")?);
    let row = |series: &Series| {
        let measure = format!("{} frames, {}", probe.frames, series.name);
        Row::new(measure, "B a frame", series.clone())
    };
    Ok(vec![
        row(&long).target(AtMost(MOST_BYTES_A_FRAME)),
        row(&long).beside(short).target(AtMost(MOST_MEMORY_GROWTH)),
    ])
}

pub fn small_pool(context: &Context) -> Result<Vec<Row>> {
    let folder = context.folder()?;
    let probe = Probe {
        task: Task::SmallPool,
        frames: 256,
        folder: folder.path().into(),
    };
    let [program, arguments @ ..] = probe.command_line()?;
    let bytes = number(&json_of(Command::new(program).args(arguments))?, "/bytes")?;
    let row = Row::new(
        "a pool of 1 MiB",
        "KiB",
        Series::single("pool", bytes / 1024.0),
    );
    Ok(vec![row.target(AtMost(1024.0))])
}

pub fn instructions(context: &Context) -> Result<Vec<Row>> {
    let frames = u64::from(context.args.large_frames);
    let small = count_instructions(context, frames / SMALL_POOL_DIVISOR)?;
    let large = count_instructions(context, frames)?;
    let row = |((access, large), small): ((&str, Series), Series)| {
        let row = Row::new(format!("a {access}, {}", large.name), "instructions", large);
        let note = "user space, thread engine";
        row.beside(small).target(AtMost(1.2)).note(note)
    };
    let accesses = ["hit", "miss"].into_iter();
    Ok(accesses.zip(large).zip(small).map(row).collect())
}

/// For a hit and for a miss. The pool is filled before callgrind starts to count.
fn count_instructions(context: &Context, frames: u64) -> Result<[Series; 2]> {
    let folder = context.folder()?;
    let probe = Probe {
        task: Task::Instructions,
        frames,
        folder: fs::canonicalize(&folder)?,
    };
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--quiet", "--tool=callgrind", "--instr-atstart=no"]);
    valgrind
        .arg("--callgrind-out-file=counts")
        .current_dir(&folder);
    let json = json_of(valgrind.args(probe.command_line()?))?;
    let per_access = |dump: u32, accesses: &str| -> Result<Series> {
        let counts = fs::read_to_string(folder.path().join(format!("counts.{dump}")));
        let total = count_field(&counts.context("callgrind dumped no counts")?, "totals")?;
        let each = total as f64 / number(&json, accesses)?;
        Ok(Series::single(&format!("{frames} frames"), each))
    };
    Ok([per_access(1, "/hits")?, per_access(2, "/misses")?])
}

/// The slowest access of one run shows only the machine's worst moment. So the same accesses run
/// more than once, and each keeps its best time: what the pool itself does comes back every time.
pub fn slowest_access(context: &Context) -> Result<Vec<Row>> {
    let frames = u64::from(context.args.large_frames);
    let mut random = Rng::with_seed(6);
    let page = |index| match index % ACCESSES_PER_COLD_ONE {
        0 => random.u32(..(frames * FILE_PAGES_PER_FRAME) as u32),
        _ => random.u32(..frames as u32 / 8),
    };
    let accesses = frames * ACCESSES_PER_FRAME;
    let pages: Vec<u32> = (0..accesses).map(page).collect();
    let mut best_ns = vec![u32::MAX; pages.len()];
    let mut raw_worst_ns = 0;
    let rounds = context.args.rounds.unwrap_or(2).max(2);
    for _ in 0..rounds {
        let folder = context.folder()?;
        let (_pool, file) =
            pool_over_hole(Pool::builder(), frames, folder.path(), FileOptions::new())?;
        let mut last = Instant::now();
        for (&page, best_ns) in pages.iter().zip(&mut best_ns) {
            black_box(file.read(page.into())?[0]);
            let now = Instant::now();
            let ns = u32::try_from((now - last).as_nanos()).unwrap_or(u32::MAX);
            (*best_ns, raw_worst_ns, last) = (ns.min(*best_ns), ns.max(raw_worst_ns), now);
        }
    }
    let slowest = best_ns.iter().enumerate().max_by_key(|(_, ns)| **ns);
    let (index, &ns) = slowest.context("no access ran")?;
    let measure = format!("slowest of {accesses} accesses, {frames} frames");
    let row = Row::new(measure, "µs", Series::single("pool", f64::from(ns) / 1e3));
    let note = format!(
        "access {index}; each at its best of {rounds} runs; slowest in any run {} µs",
        raw_worst_ns / 1000
    );
    Ok(vec![
        row.beside(one_pass(frames)).target(AtMost(1.0)).note(note),
    ])
}

/// About the least that any pass over a pool could cost.
fn one_pass(frames: u64) -> Series {
    let words: Vec<u64> = (0..frames).collect();
    let pass_us = |_| {
        let start = Instant::now();
        black_box(black_box(&words).iter().sum::<u64>());
        start.elapsed().as_secs_f64() * 1e6
    };
    Series::new("summing a word a frame", (0..5).map(pass_us).collect())
}
