//! Rewrites the two tables of `docs/hit-ratio.md` from the public traces.
//!
//! ```text
//! BUFPOOL_TRACES=path/to/traces cargo run --release -p bufpool-bench --bin hit-ratio-table
//! ```

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use serde_json::Value;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const GROUPS: [&str; 3] = ["block", "lirs", "published"];
const BLOCK_SIZES: &str = "1%,5%,10%,30%";
const LIRS_SIZES: &str = "10%,30%";

/// The group, the file, the cache sizes, and any other flags.
const TRACES: [(&str, &str, &str, &[&str]); 24] = [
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

const OURS: &str = "chameleon";
const RIVALS: [&str; 12] = [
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
];
/// The rivals that have a column of their own.
const SHOWN: [&str; 5] = ["lru", "arc", "lirs", "s3fifo", "wtinylfu"];
const VARIANTS: [&str; 10] = [
    "chameleon:no-doorkeeper",
    "chameleon:no-forecast",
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
struct Row {
    group: &'static str,
    trace: &'static str,
    frames: u64,
    /// Each policy's hit ratio, in percent.
    percents: Vec<(String, f64)>,
}

impl Row {
    fn percent(&self, policy: &str) -> f64 {
        self.percents
            .iter()
            .find(|(name, _)| name == policy)
            .map_or(f64::NAN, |run| run.1)
    }

    fn best_rival(&self) -> (&'static str, f64) {
        best_rival(|policy| self.percent(policy))
    }
}

/// Of equals, the first.
fn best_rival(percent: impl Fn(&str) -> f64) -> (&'static str, f64) {
    let rivals = RIVALS.into_iter().map(|policy| (policy, percent(policy)));
    rivals.fold(
        ("", f64::MIN),
        |best, next| if next.1 > best.1 { next } else { best },
    )
}

fn mean(rows: &[Row], group: &str, percent: impl Fn(&Row) -> f64) -> f64 {
    let percents: Vec<_> = rows
        .iter()
        .filter(|row| row.group == group)
        .map(percent)
        .collect();
    percents.iter().sum::<f64>() / percents.len() as f64
}

fn simulate(folder: &Path) -> Result<Vec<Row>> {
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
            let result = (policy.to_owned(), 100.0 * ratio);
            match rows
                .iter_mut()
                .find(|row| (row.trace, row.frames) == (trace, frames))
            {
                Some(row) => row.percents.push(result),
                None => rows.push(Row {
                    group,
                    trace,
                    frames,
                    percents: vec![result],
                }),
            }
        }
    }
    Ok(rows)
}

fn comparison(rows: &[Row]) -> Result<String> {
    let mut table = format!(
        "| Trace | Frames | {OURS} | Lead | Best other | {} | opt |\n|---|--:|--:|--:|---|{}--:|\n",
        SHOWN.join(" | "),
        "--:|".repeat(SHOWN.len())
    );
    let mut line = |label: String, percent: &dyn Fn(&str) -> f64, (rival, best): (&str, f64)| {
        let (ours, lead) = (percent(OURS), percent(OURS) - best);
        let mark = if lead <= -0.005 { " ▼" } else { "" };
        let others = SHOWN
            .map(|policy| format!("{:.2}", percent(policy)))
            .join(" | ");
        writeln!(
            table,
            "| {label} | {ours:.2} | {lead:+.2}{mark} | {best:.2} {rival} | {others} | {:.2} |",
            percent("opt")
        )
    };
    for group in GROUPS {
        for row in rows.iter().filter(|row| row.group == group) {
            line(
                format!("{} | {}", row.trace, row.frames),
                &|policy| row.percent(policy),
                row.best_rival(),
            )?;
        }
        let percent = |policy: &str| mean(rows, group, |row| row.percent(policy));
        line(
            format!("**Mean of `{group}`** | "),
            &percent,
            best_rival(percent),
        )?;
        let hindsight = mean(rows, group, |row| row.best_rival().1);
        line(
            "**Against each row's best** | ".to_owned(),
            &percent,
            ("", hindsight),
        )?;
    }
    Ok(table)
}

fn contributions(rows: &[Row]) -> Result<String> {
    let mut table = format!(
        "| Policy | `{}` | Largest loss on a row |\n|---|--:|--:|--:|---|\n",
        GROUPS.join("` | `")
    );
    for variant in VARIANTS {
        let change = |row: &Row| row.percent(variant) - row.percent(OURS);
        let means = GROUPS
            .map(|group| format!("{:+.2}", mean(rows, group, change)))
            .join(" | ");
        let worst = rows
            .iter()
            .min_by(|a, b| change(a).total_cmp(&change(b)))
            .ok_or("no rows")?;
        writeln!(
            table,
            "| `{variant}` | {means} | {:+.2} ({}, {}) |",
            change(worst),
            worst.trace,
            worst.frames
        )?;
    }
    Ok(table)
}

/// Puts `table` between the two comments in `page` that carry `name`.
fn splice(page: &str, name: &str, table: &str) -> Result<String> {
    let (start, end) = (
        format!("<!-- {name} -->\n"),
        format!("<!-- end of {name} -->"),
    );
    let missing = || format!("the page has no place marked for `{name}`");
    let (before, rest) = page.split_once(&start).ok_or_else(missing)?;
    let (_, after) = rest.split_once(&end).ok_or_else(missing)?;
    Ok(format!("{before}{start}\n{table}\n{end}{after}"))
}

fn run() -> Result<()> {
    let folder = std::env::var_os("BUFPOOL_TRACES").ok_or(
        "set BUFPOOL_TRACES to the folder of public traces that docs/hit-ratio.md describes",
    )?;
    let rows = simulate(&std::path::absolute(folder)?)?;
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../docs/hit-ratio.md");
    let page =
        std::fs::read_to_string(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    let page = splice(&page, "comparison", &comparison(&rows)?)?;
    std::fs::write(
        &path,
        splice(&page, "contributions", &contributions(&rows)?)?,
    )?;
    eprintln!("rewrote {}", path.display());
    Ok(())
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
