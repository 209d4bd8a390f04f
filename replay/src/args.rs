//! The command line.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use bufpool::policy::Policy;
use clap::{ArgGroup, Parser, ValueEnum, ValueHint, value_parser};
use replay::trace::{Columns, Delimiter, Format, Options};

use crate::cache_size::{CacheSizes, Share, parse_bytes};
use crate::failure::{Failure, Result};
use crate::layout::LayoutKind;
use crate::workload::{Shape, Workload};

const EXAMPLES: &str = "\
Examples:
  Run a built-in workload against a file, which is created:
    replay --workload zipf --dev file.img

  Find how much cache a trace needs, and which policy suits it:
    replay --trace app.csv --simulate --policy chameleon,lru,opt \\
        --cache 1%,5%,10%,30% --html report.html

  See what latency a disk gives at 20,000 requests a second:
    replay --trace app.csv --dev file.img --cache 256MiB --depth 32 --rate 20000

Exit status: 0 done; 1 I/O or verification failed, or memory ran out;
2 bad usage or a bad trace; 130 interrupted.";

/// Replays a block trace against a buffer pool, and reports hit ratio and latency.
#[derive(Debug, Parser)]
#[command(name = "replay", version, after_help = EXAMPLES, arg_required_else_help = true)]
#[command(
    override_usage = "replay <--trace FILE|--workload NAME> <--dev PATH|--simulate> [OPTIONS]"
)]
#[command(group = ArgGroup::new("input").required(true).args(["trace", "workload", "completions"]))]
pub struct Args {
    /// A trace, plain or compressed; - is standard input. Several are chained
    #[arg(long, value_name = "FILE", num_args = 1.., value_hint = ValueHint::FilePath, help_heading = "Input")]
    pub trace: Vec<PathBuf>,
    /// A built-in workload instead of a trace
    #[arg(long, value_name = "NAME", help_heading = "Input")]
    pub workload: Option<Workload>,
    /// The trace's format, where the content does not tell
    #[arg(
        long,
        value_name = "NAME",
        conflicts_with = "workload",
        help_heading = "Input"
    )]
    format: Option<Format>,
    /// The columns of a text trace in no known format
    #[arg(long, value_name = "SPEC", conflicts_with_all = ["workload", "format"])]
    // A description may begin with `-`, which passes over a column.
    #[arg(allow_hyphen_values = true, help_heading = "Input")]
    columns: Option<Columns>,
    /// What separates a table's columns: space, tab, or a mark such as ';' [default: as found]
    #[arg(long, value_name = "MARK", conflicts_with = "workload")]
    #[arg(help_heading = "Input")]
    delimiter: Option<Delimiter>,
    /// The size of a block, for formats that do not state one [default: one page]
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes, conflicts_with = "workload")]
    #[arg(help_heading = "Input")]
    block_size: Option<u64>,
    /// Count malformed lines as skipped, instead of stopping at the first
    #[arg(long, help_heading = "Input")]
    skip_bad: bool,
    /// Keep only these volumes of the trace
    #[arg(
        long,
        value_name = "NAME",
        conflicts_with = "workload",
        help_heading = "Input"
    )]
    volume: Vec<String>,
    /// Stop after this many requests, warm-up included
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    #[arg(help_heading = "Input")]
    limit: Option<u64>,
    #[command(flatten)]
    pub shape: Shape,

    /// Run a real pool against this file or block device. A missing file is created
    #[arg(long, value_name = "PATH", value_hint = ValueHint::FilePath, help_heading = "Run")]
    pub dev: Option<PathBuf>,
    /// Run the policy alone, with no device and no read-ahead
    #[arg(long, conflicts_with = "dev", help_heading = "Run")]
    pub simulate: bool,
    /// Sizes, as frames (30994), memory (256MiB) or a share of the distinct pages (10%)
    #[arg(long, value_name = "LIST", default_value = "10%", help_heading = "Run")]
    pub cache: Vec<CacheSizes>,
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "chameleon"
    )]
    #[arg(help = policy_help(), help_heading = "Run")]
    pub policy: Vec<Contender>,
    /// A power of two from 512 to 64KiB [default: 4096, or that of the pool that was recorded]
    #[arg(long, value_name = "BYTES", value_parser = parse_page_bytes)]
    #[arg(help_heading = "Run")]
    page_size: Option<u64>,
    /// Where the trace's pages lie on the device
    #[arg(long, default_value = "packed", help_heading = "Run")]
    pub layout: LayoutKind,
    /// Requests to run before measuring: a count, or a share such as 10%
    #[arg(long, value_name = "N", default_value = "0", help_heading = "Run")]
    pub warmup: Share,
    #[command(flatten)]
    pub device: DeviceArgs,

    /// Print the results as JSON
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    /// Also write a self-contained page with plots
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = "Output")]
    pub html: Option<PathBuf>,
    /// Write the requests as a fio iolog, at the offsets that --dev uses
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = "Output")]
    pub export_iolog: Option<PathBuf>,
    /// Print a completion script for this shell
    #[arg(long, value_name = "SHELL", exclusive = true, help_heading = "Output")]
    pub completions: Option<clap_complete::Shell>,
}

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "With --dev")]
pub struct DeviceArgs {
    /// Threads that share the trace's requests
    #[arg(long, value_name = "N", default_value = "1")]
    // The pool counts for at most 127 threads apart, and telling a hit from a miss needs that.
    #[arg(value_parser = value_parser!(u16).range(1..=120))]
    pub threads: u16,
    /// Requests in flight on each thread
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = value_parser!(u16).range(1..=4096))]
    pub depth: u16,
    /// Let the pool fetch ahead of scans
    #[arg(
        long,
        value_name = "on|off",
        default_value = "on",
        hide_possible_values = true
    )]
    pub read_ahead: Switch,
    /// Demand one I/O engine [default: io_uring, or threads where that is refused]
    #[arg(long, value_name = "NAME")]
    pub engine: Option<Engine>,
    /// Start this many requests a second [default: as fast as they finish]
    #[arg(long, value_name = "N", value_parser = parse_positive, conflicts_with = "simulate")]
    pub rate: Option<f64>,
    /// Start requests at the trace's own times, this many times as fast
    #[arg(long, value_name = "FACTOR", value_parser = parse_positive)]
    #[arg(conflicts_with_all = ["rate", "workload", "simulate"])]
    pub speed: Option<f64>,
    /// Let the trace's writes destroy the data on a file or device that replay did not create
    #[arg(long)]
    pub allow_writes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum Engine {
    IoUring,
    Threads,
}

/// One entry of `--policy`.
#[derive(Clone, Debug)]
pub enum Contender {
    Policy(Policy),
    /// Belady's optimum, which needs the future and so cannot run in a pool.
    Opt,
}

impl Contender {
    pub const OPT: &str = "opt";

    pub fn name(&self) -> String {
        match self {
            Contender::Policy(policy) => policy.to_string(),
            Contender::Opt => Self::OPT.into(),
        }
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(name: &str) -> std::result::Result<Contender, String> {
        match name.trim().to_ascii_lowercase().as_str() {
            Self::OPT => Ok(Contender::Opt),
            name => (name.parse().map(Contender::Policy))
                .map_err(|error| format!("{error}; with --simulate there is also opt")),
        }
    }
}

impl Args {
    pub fn trace_options(&self) -> Options {
        let mut options = Options::default();
        options.format = self.format;
        options.columns = self.columns.clone();
        options.delimiter = self.delimiter;
        options.page_bytes = self.page_size.unwrap_or(options.page_bytes);
        options.prefer_stated_page_size = self.page_size.is_none();
        options.block_bytes = self.block_size;
        options.skip_bad = self.skip_bad;
        options.volumes = self.volume.clone();
        options.limit = self.limit;
        options
    }

    /// Refuses what cannot work, before any time is spent on the trace.
    pub fn check(&self) -> Result<()> {
        let runs = self.simulate || self.dev.is_some();
        if !runs && (self.export_iolog.is_none() || self.json || self.html.is_some()) {
            return Err(Failure::Usage(
                "say what to run: --simulate for hit ratios alone, or --dev PATH for a real pool"
                    .into(),
            ));
        }
        if self.dev.is_some() && self.policy.iter().any(|p| matches!(p, Contender::Opt)) {
            return Err(Failure::Usage(
                "opt needs to know the future, so it runs only with --simulate".into(),
            ));
        }
        self.check_outputs()
    }

    fn check_outputs(&self) -> Result<()> {
        let mut taken: Vec<_> = self.trace.iter().map(|path| ("--trace", path)).collect();
        let outputs = [
            ("--dev", &self.dev),
            ("--html", &self.html),
            ("--export-iolog", &self.export_iolog),
        ];
        for (flag, path) in outputs {
            let Some(path) = path else { continue };
            let complaint = match taken.iter().find(|(_, other)| is_same_file(path, other)) {
                Some((other, _)) => format!("is also given as {other}"),
                None if path.is_dir() => "is a directory".into(),
                None if !directory_of(path).is_dir() => "is in no existing directory".into(),
                None => {
                    taken.push((flag, path));
                    continue;
                }
            };
            let path = path.display();
            return Err(Failure::Usage(format!("{flag} {path} {complaint}")));
        }
        Ok(())
    }
}

pub fn directory_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// Also tells for files that do not exist yet.
pub fn is_same_file(a: &Path, b: &Path) -> bool {
    let inode = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    match (inode(a), inode(b)) {
        (None, None) => {
            a.file_name() == b.file_name() && inode(directory_of(a)) == inode(directory_of(b))
        }
        (a, b) => a == b,
    }
}

fn policy_help() -> String {
    let names = Policy::names().join(", ");
    format!("Policies, each run at each size: {names}; opt is the optimum, for --simulate")
}

fn parse_page_bytes(text: &str) -> std::result::Result<u64, String> {
    match parse_bytes(text)? {
        bytes @ 512..=65_536 if bytes.is_power_of_two() => Ok(bytes),
        _ => Err("expected a power of two from 512 to 65536".into()),
    }
}

fn parse_positive(text: &str) -> std::result::Result<f64, &'static str> {
    let number = text
        .parse()
        .ok()
        .filter(|n: &f64| n.is_finite() && *n > 0.0);
    number.ok_or("expected a number above zero")
}
