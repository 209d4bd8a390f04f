//! The list of cases.

mod append;
mod blocking_misses;
mod bulk;
mod checkpoints;
mod full_pool;
mod hits;
mod idle;
mod random_reads;
mod redb;
mod scale;
mod sqlite;
mod traces;
mod tree;

use anyhow::{Result, bail};

use crate::context::Context;
use crate::report::Row;

pub struct Case {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Context) -> Result<Vec<Row>>,
}

const fn case(
    name: &'static str,
    about: &'static str,
    run: fn(&Context) -> Result<Vec<Row>>,
) -> Case {
    Case { name, about, run }
}

#[rustfmt::skip]
const CASES: &[Case] = &[
    case("full-2", "Zipf hits in a full pool, with four files of twice its size in all", |c| full_pool::hits(c, 2)),
    case("full-10", "The same with ten times its size", |c| full_pool::hits(c, 10)),
    case("tree-large", "The example B+tree at ten times the pool, beside quick_cache and pread", tree::larger_than_memory),
    case("tree-resident", "The same all in memory, beside mmap", tree::resident),
    case("redb", "redb on the pool, beside its own cache at equal memory", redb::advised),
    case("splits", "The same, for each way to share the memory", redb::splits),
    case("hit-1", "Zipf hits on a page's first byte, 1 thread, beside all peers", |c| hits::first_byte(c, 1)),
    case("hit-2", "The same, 2 threads", |c| hits::first_byte(c, 2)),
    case("hit-spread", "Zipf hits on a byte whose place differs by page", hits::spread_byte),
    case("hit-large", "Zipf hits on first bytes, in a file twice the size of the pool", hits::large_file),
    case("hit-uniform", "Uniform hits, 2 threads against 1", hits::two_threads),
    case("threads-hits", "Zipf hits, 16 threads against 2", hits::many_threads),
    case("threads-mixed", "Zipf hits and misses, 16 threads against 2", random_reads::many_threads),
    case("pread-1", "Blocking misses on 1 thread, beside direct pread", |c| blocking_misses::beside_pread(c, 1)),
    case("pread-4", "The same, 4 threads", |c| blocking_misses::beside_pread(c, 4)),
    case("pread-16", "The same, 16 threads", |c| blocking_misses::beside_pread(c, 16)),
    case("read-1", "Cold random reads at depth 1, beside fio", random_reads::shallow),
    case("read-32", "Cold random reads at depth 32, beside fio", random_reads::deep),
    case("load", "Latency against load at depths 1 to 64; draws latency.svg", random_reads::load_curve),
    case("scan", "A cold scan by plain reads, beside fio", bulk::scan),
    case("flush", "A flush of random pages, beside fio", bulk::flush),
    case("checkpoint-files", "A checkpoint's processor time, with 1,999 clean files against none", checkpoints::many_files),
    case("checkpoint-paced", "Misses beside a paced checkpoint, against an idle pool", checkpoints::beside_misses),
    case("append", "Appends from 4 threads and a flush, beside buffered pwrite and fdatasync", append::append),
    case("replay-1", "hill.lis at depth 1, beside fio with no cache", |c| traces::hill_beside_fio(c, 1)),
    case("replay-32", "The same at depth 32", |c| traces::hill_beside_fio(c, 32)),
    case("replay-random", "Random pages on 1,024 frames at depth 32, beside fio", traces::random_beside_fio),
    case("cache-hill", "hill.lis, beside quick_cache over direct I/O", |c| traces::beside_cache(c, "hill.lis")),
    case("cache-cloudphysics", "The same for cloudphysics.csv", |c| traces::beside_cache(c, "cloudphysics.csv")),
    case("ahead-hill", "hill.lis, read-ahead on against off", |c| traces::read_ahead(c, "hill.lis")),
    case("ahead-cloudphysics", "The same for cloudphysics.csv", |c| traces::read_ahead(c, "cloudphysics.csv")),
    case("ahead-oltp", "The same for OLTP.lis.zst", |c| traces::read_ahead(c, "OLTP.lis.zst")),
    case("ahead-p3", "The same for P3.lis.zst", |c| traces::read_ahead(c, "P3.lis.zst")),
    case("ahead-w106", "The same for w106.u32le.xz", |c| traces::read_ahead(c, "w106.u32le.xz")),
    case("sqlite-mix-1", "SQLite's transactions, beside its own cache over direct I/O", |c| sqlite::mix(c, 1)),
    case("sqlite-mix-4", "The same, 4 connections", |c| sqlite::mix(c, 4)),
    case("sqlite-scan-1", "SQLite's point reads beside a scan, likewise", |c| sqlite::reads_beside_scan(c, 1)),
    case("sqlite-scan-4", "The same, 4 connections", |c| sqlite::reads_beside_scan(c, 4)),
    case("sqlite-load-1", "A bulk load into SQLite, likewise", |c| sqlite::load(c, 1)),
    case("sqlite-load-4", "The same, 4 connections", |c| sqlite::load(c, 4)),
    case("simulate", "Simulating hill.lis, beside libCacheSim's S3-FIFO", traces::simulate),
    case("memory-plain", "Resident bytes a frame beyond the pages", |c| scale::memory(c, false)),
    case("memory-lsn", "The same with set_lsn in use", |c| scale::memory(c, true)),
    case("memory-small", "Resident bytes beyond the pages of a 1 MiB pool", scale::small_pool),
    case("instructions", "Instructions a hit and a miss, large pool against small (valgrind)", scale::instructions),
    case("stall", "The slowest access of a large pool, against a pass over it", scale::slowest_access),
    case("idle", "The CPU time and wake-ups of an idle pool", idle::idle),
];

/// The cases that `names` ask for, or all if there are none.
pub fn select(names: &[String]) -> Result<Vec<&'static Case>> {
    let asks_for = |name: &String, case: &Case| {
        let rest = case.name.strip_prefix(name.as_str());
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    for name in names {
        if !CASES.iter().any(|case| asks_for(name, case)) {
            bail!("there is no case {name}; --list shows them");
        }
    }
    let is_wanted = |case: &&Case| names.is_empty() || names.iter().any(|n| asks_for(n, case));
    Ok(CASES.iter().filter(is_wanted).collect())
}
