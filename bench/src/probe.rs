//! Pools in child processes where the whole process is what is measured.
//!
//! In large ones, pages are small and the file is one hole. What is measured here is the pool's bookkeeping, which
//! does not depend on either, and the disk would make millions of misses take minutes.

use std::fs;
use std::hint::black_box;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{self, Command};

use anyhow::{Result, ensure};
use bufpool::{DirectIo, EngineKind, File, FileOptions, Pool, PoolBuilder};
use fastrand::Rng;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::context::{count_field, output_of};

/// Enough to fill the frames, and then the ghosts of six times as many pages.
const MISSES_PER_FRAME_TO_FILL: u64 = 8;
/// Valgrind is slow even while it counts nothing. This fills the pool and turns it over once.
const MISSES_PER_FRAME_BEFORE_COUNTING: u64 = 2;
/// Most accesses miss, and some of them find their ghost.
pub const FILE_PAGES_PER_FRAME: u64 = 16;
const LONGER_RUN_FACTOR: u64 = 3;
const LARGER_FILE_FACTOR: u64 = 8;
/// Neighbours share a read. Three in a row would pass for a scan.
const PAGES_PER_READ: u64 = 2;
/// Often enough to touch every memory page of a table with an entry for each frame.
const READS_PER_LOGGED_WRITE: u64 = 512;

#[derive(Deserialize, Serialize)]
pub enum Task {
    Memory { with_lsn: bool },
    SmallPool,
    Instructions,
}

#[derive(Deserialize, Serialize)]
pub struct Probe {
    pub task: Task,
    pub frames: u64,
    pub folder: PathBuf,
}

impl Probe {
    /// The program and arguments of the child.
    pub fn command_line(&self) -> Result<[std::ffi::OsString; 3]> {
        let program = std::env::current_exe()?.into();
        Ok([
            program,
            "--probe".into(),
            serde_json::to_string(self)?.into(),
        ])
    }
}

/// The child's `main`.
pub fn serve(request: &str) -> Result<()> {
    let probe: Probe = serde_json::from_str(request)?;
    let answer = match probe.task {
        Task::Memory { with_lsn } => memory(&probe, with_lsn)?,
        Task::SmallPool => small_pool(&probe)?,
        Task::Instructions => instructions(&probe)?,
    };
    println!("{answer}");
    Ok(())
}

/// A pool over a new, empty file, with the smallest pages that the disk allows.
pub fn pool_over_hole(
    builder: PoolBuilder,
    frames: u64,
    folder: &Path,
    options: FileOptions,
) -> Result<(Pool, File)> {
    let options = options.create(true).direct(DirectIo::Require);
    let open = |page_bytes| -> Result<(Pool, File)> {
        let builder = builder.clone().frames(frames as usize);
        let pool = builder.page_size(page_bytes).build()?;
        let file = pool.open(folder.join("hole"), options.clone())?;
        file.set_page_count(frames * FILE_PAGES_PER_FRAME)?;
        Ok((pool, file))
    };
    open(512).or_else(|_| open(4096))
}

fn memory(probe: &Probe, with_lsn: bool) -> Result<serde_json::Value> {
    let resident_bytes = || -> Result<f64> {
        // Exact, where the counts in /proc/self/status lag.
        let totals = fs::read_to_string("/proc/self/smaps_rollup")?;
        Ok(count_field(&totals, "Rss")? as f64 * 1024.0)
    };
    let baseline_bytes = resident_bytes()?;
    let options = FileOptions::new();
    let options = if with_lsn {
        options.write_ahead(|_| Ok(()))
    } else {
        options
    };
    let (pool, file) = pool_over_hole(Pool::builder(), probe.frames, &probe.folder, options)?;
    let (mut random, mut reads) = (Rng::with_seed(3), 0);
    let mut run_until = |misses: u64| -> Result<serde_json::Value> {
        while pool.stats().misses < misses {
            let runs = std::iter::repeat_with(|| {
                let first = random.u64(..file.page_count() / PAGES_PER_READ) * PAGES_PER_READ;
                first..first + PAGES_PER_READ
            });
            for guard in file.stream(runs.flatten().take(probe.frames as usize / 10)) {
                let page = guard?.page();
                reads += 1;
                if with_lsn && reads % READS_PER_LOGGED_WRITE == 0 {
                    file.write(page)?.set_lsn(reads);
                }
            }
        }
        let bytes_a_frame = (resident_bytes()? - baseline_bytes) / probe.frames as f64;
        Ok(json!({
            "bytes_a_frame": bytes_a_frame - pool.page_size() as f64,
            "misses": pool.stats().misses,
            "file_pages": file.page_count(),
        }))
    };
    let misses = probe.frames * MISSES_PER_FRAME_TO_FILL;
    let short = run_until(misses)?;
    file.set_page_count(file.page_count() * LARGER_FILE_FACTOR)?;
    let long = run_until(misses * LONGER_RUN_FACTOR)?;
    Ok(json!({"short": short, "long": long}))
}

/// With 4 KiB pages, after misses, dirty victims and flushes. The program's own code is left out.
fn small_pool(probe: &Probe) -> Result<serde_json::Value> {
    let anonymous_bytes = || -> Result<u64> {
        let totals = fs::read_to_string("/proc/self/smaps_rollup")?;
        Ok(count_field(&totals, "Anonymous")? * 1024)
    };
    let baseline_bytes = anonymous_bytes()?;
    let pool = Pool::builder().frames(probe.frames as usize).build()?;
    let file = pool.open(probe.folder.join("data"), FileOptions::new().create(true))?;
    file.set_page_count(probe.frames * FILE_PAGES_PER_FRAME)?;
    let mut random = Rng::with_seed(5);
    for _ in 0..MISSES_PER_FRAME_TO_FILL {
        for _ in 0..probe.frames * 2 {
            file.write(random.u64(..file.page_count()))?[0] = 1;
        }
        file.flush()?;
    }
    let page_bytes = probe.frames * pool.page_size() as u64;
    Ok(json!({"bytes": anonymous_bytes()? - baseline_bytes - page_bytes}))
}

/// Runs under callgrind, and has it dump its counts twice: after hits, then after misses.
fn instructions(probe: &Probe) -> Result<serde_json::Value> {
    // Older versions of valgrind do not follow io_uring.
    let builder = Pool::builder().engine(EngineKind::Threads);
    let (pool, file) = pool_over_hole(builder, probe.frames, &probe.folder, FileOptions::new())?;
    let mut random = Rng::with_seed(4);
    let used = 0..file.page_count();
    while pool.stats().misses < probe.frames * MISSES_PER_FRAME_BEFORE_COUNTING {
        let pages: Vec<_> = (0..4096).map(|_| random.u64(used.clone())).collect();
        read_all(&file, &pages)?;
    }

    let mut sample = |pages: Range<u64>, resident: bool, count: u64| {
        let chosen = pages.filter(|&page| file.is_resident(page) == resident);
        let mut chosen: Vec<_> = chosen.collect();
        random.shuffle(&mut chosen);
        chosen.truncate(count as usize);
        chosen
    };
    // In proportion to the frames, so that work done once in so many is counted at any size.
    let resident = sample(used.clone(), true, probe.frames);
    let absent = sample(used, false, probe.frames / 2);

    tell_callgrind(&["instrumentation", "on"])?;
    let before = pool.stats();
    read_all(&file, &resident)?;
    tell_callgrind(&["dump"])?;
    read_all(&file, &absent)?;
    tell_callgrind(&["dump"])?;
    let after = pool.stats();
    let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
    // A rare accident of the order may look like a stride, and be read ahead.
    let is_as_meant = |count: u64, meant: usize| count.abs_diff(meant as u64) <= count / 1000;
    ensure!(
        is_as_meant(hits, resident.len()) && is_as_meant(misses, absent.len()),
        "{hits} hits and {misses} misses are not the accesses that were meant"
    );
    Ok(json!({"hits": resident.len(), "misses": absent.len()}))
}

#[inline(never)]
fn read_all(file: &File, pages: &[u64]) -> Result<()> {
    for &page in pages {
        black_box(file.read(page)?[0]);
    }
    Ok(())
}

fn tell_callgrind(words: &[&str]) -> Result<()> {
    let mut vgdb = Command::new("vgdb");
    output_of(vgdb.arg(format!("--pid={}", process::id())).args(words)).map(drop)
}
