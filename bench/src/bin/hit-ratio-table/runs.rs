//! Runs `replay` for every policy on every trace.

use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::Result;

const DATABASE_SIZES: &str = "5%,10%,30%";
const DATABASE_FLAGS: &[&str] = &["--columns", "volume,page,op"];
const BLOCK_SIZES: &str = "1%,5%,10%,30%";
const LIRS_SIZES: &str = "10%,30%";

/// The group, the file, the cache sizes, and any other flags.
const TRACES: [(&str, &str, &str, &[&str]); 30] = [
    (
        "database",
        "database/pg-tpcc.csv.xz",
        DATABASE_SIZES,
        DATABASE_FLAGS,
    ),
    (
        "database",
        "database/pg-tpch.csv.xz",
        DATABASE_SIZES,
        DATABASE_FLAGS,
    ),
    (
        "database",
        "database/pg-bench.csv.xz",
        DATABASE_SIZES,
        DATABASE_FLAGS,
    ),
    (
        "database",
        "database/pg-sysbench.csv.xz",
        DATABASE_SIZES,
        DATABASE_FLAGS,
    ),
    (
        "database",
        "database/innodb-sysbench.csv.xz",
        DATABASE_SIZES,
        DATABASE_FLAGS,
    ),
    (
        "database",
        "database/sqlite-tpcc.csv.xz",
        DATABASE_SIZES,
        DATABASE_FLAGS,
    ),
    ("block", "block/hill.lis", BLOCK_SIZES, &[]),
    ("block", "block/cloudphysics.csv", BLOCK_SIZES, &[]),
    (
        "block",
        "block/w106.u32le.xz",
        BLOCK_SIZES,
        &["--format", "u32le"],
    ),
    ("block", "block/OLTP.lis.zst", BLOCK_SIZES, &[]),
    (
        "block",
        "block/P3.lis.zst",
        BLOCK_SIZES,
        &["--block-size", "512"],
    ),
    ("lirs", "lirs/multi1.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/multi2.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/sprite.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/gli.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/cpp.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/ps.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/cs.trace.gz", LIRS_SIZES, &[]),
    ("lirs", "lirs/2_pools.trace.gz", LIRS_SIZES, &[]),
    (
        "published",
        "published/hill-first-block.txt.gz",
        "2830",
        &[],
    ),
    (
        "published",
        "published/cloudphysics-first-sector.txt.gz",
        "4897",
        &[],
    ),
    ("published", "published/loop-n+1.txt.gz", "1000", &[]),
    ("published", "published/loop-n+10.txt.gz", "1000", &[]),
    ("published", "published/zipf-0.8.txt.gz", "1000", &[]),
    ("published", "published/zipf-0.99.txt.gz", "1000", &[]),
    ("published", "published/temporal.txt.gz", "1000", &[]),
    ("published", "published/sequential.txt.gz", "1000", &[]),
    ("published", "published/corda.txt.gz", "512", &[]),
    ("published", "lirs/loop.trace.gz", "512", &[]),
    ("published", "published/stress.txt.gz", "512", &[]),
];

pub const OURS: &str = "chameleon";
const RIVALS: [&str; 14] = [
    "lru",
    "clock",
    "lfu",
    "random",
    "2q",
    "arc",
    "lirs",
    "sieve",
    "s3fifo",
    "wtinylfu",
    "wtinylfu-adaptive",
    "chameleon-classic",
    "clock-sweep",
    "watt",
];
pub const VARIANTS: [&str; 16] = [
    "chameleon:no-doorkeeper",
    "chameleon:no-forecast",
    "chameleon:no-blend",
    "chameleon:no-groups",
    "chameleon:no-warmth",
    "chameleon:no-watchdog",
    "chameleon:write-weight=0",
    "chameleon:write-weight=4",
    "chameleon:no-basin",
    "chameleon:no-skip-decay",
    "chameleon:no-shadows",
    "chameleon:no-shadows:no-basin",
    "chameleon:no-shadows:no-skip-decay",
    "chameleon:climb",
    "chameleon:sketch",
    "chameleon:seed=1",
];

/// One trace at one size.
pub struct Row {
    pub group: &'static str,
    pub trace: &'static str,
    pub frames: u64,
    runs: Vec<(String, Figures)>,
}

#[derive(Clone, Copy)]
pub struct Figures {
    pub percent: f64,
    pub misses: f64,
    pub page_writes: f64,
}

impl Row {
    pub fn of(&self, policy: &str) -> Figures {
        let run = self.runs.iter().find(|(name, _)| name == policy);
        run.expect("every policy ran on every row").1
    }

    pub fn percent(&self, policy: &str) -> f64 {
        self.of(policy).percent
    }

    pub fn best_rival(&self) -> (&'static str, f64) {
        best_rival(|policy| self.percent(policy))
    }
}

/// Of equals, the first.
pub fn best_rival(percent: impl Fn(&str) -> f64) -> (&'static str, f64) {
    let rivals = RIVALS.into_iter().map(|policy| (policy, percent(policy)));
    rivals.fold(
        ("", f64::MIN),
        |best, next| if next.1 > best.1 { next } else { best },
    )
}

pub fn simulate(folder: &Path) -> Result<Vec<Row>> {
    let policies = [&[OURS, "opt"][..], &RIVALS, &VARIANTS].concat().join(",");
    let mut rows: Vec<Row> = Vec::new();
    for (group, file, sizes, flags) in TRACES {
        eprintln!("{file}");
        let output = Command::new(env!("CARGO"))
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .args([
                "run",
                "--quiet",
                "--release",
                "--package",
                "chameleon-replay",
                "--bin",
                "replay",
                "--",
                "--simulate",
                "--json",
            ])
            .args(["--policy", &policies, "--cache", sizes, "--trace"])
            .arg(folder.join(file))
            .args(flags)
            .stderr(Stdio::inherit())
            .output()?;
        if !output.status.success() {
            return Err(format!("replay failed on {file}").into());
        }
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let name = file.rsplit('/').next().unwrap_or(file);
        let trace = [".lis", ".csv", ".u32le", ".trace", ".txt"]
            .iter()
            .find_map(|ending| name.split_once(ending))
            .map_or(name, |(stem, _)| stem);
        for run in report["runs"].as_array().ok_or("the report has no runs")? {
            let (Some(policy), Some(frames), Some(ratio)) = (
                run["policy"].as_str(),
                run["frames"].as_u64(),
                run["hit_ratio"].as_f64(),
            ) else {
                return Err(format!("a run lacks a policy, size or hit ratio: {run}").into());
            };
            let count = |key: &str| run[key].as_f64().unwrap_or(f64::NAN);
            let figures = Figures {
                percent: 100.0 * ratio,
                misses: count("misses"),
                page_writes: count("page_writes"),
            };
            let result = (policy.to_owned(), figures);
            match rows
                .iter_mut()
                .find(|row| (row.trace, row.frames) == (trace, frames))
            {
                Some(row) => row.runs.push(result),
                None => rows.push(Row {
                    group,
                    trace,
                    frames,
                    runs: vec![result],
                }),
            }
        }
    }
    Ok(rows)
}
