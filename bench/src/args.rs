//! The command line.

use std::path::PathBuf;

use clap::{ArgGroup, Parser, value_parser};

const ENVIRONMENT: &str = "\
Environment:
  BUFPOOL_TRACES  The folder whose block/ holds hill.lis and the other public traces
  BUFPOOL_PYTHON  A Python that has libcachesim [default: python3]

A case whose tool or trace is missing is skipped, and says so. The exit status is 1 if a case
could not be measured, and 0 whether or not the targets are met.";

/// Measures the pool beside its peers, in alternation.
#[derive(Debug, Parser)]
#[command(name = "bench", after_help = ENVIRONMENT, arg_required_else_help = true)]
#[command(override_usage = "bench <--dir DIR|--dev DEVICE|--list> [OPTIONS] [CASE]...")]
#[command(group = ArgGroup::new("where").required(true).multiple(true))]
#[command(mut_group("where", |group| group.args(["dir", "dev", "list", "probe"])))]
pub struct Args {
    /// The cases to run: a name, or its start up to a dash, as `hit` for all hit-* [default: all]
    #[arg(value_name = "CASE")]
    pub cases: Vec<String>,
    /// List the cases
    #[arg(long)]
    pub list: bool,
    /// Make the files, about 4 GiB, in a temporary folder here
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// Do the I/O on this block device. It is only read, unless --allow-writes is given
    #[arg(long, value_name = "DEVICE")]
    pub dev: Option<PathBuf>,
    /// DESTROY the data on the device. A mounted device is refused even so
    #[arg(long, requires = "dev")]
    pub allow_writes: bool,
    /// Runs of each side [default: 5, or 3 where a round is long]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub rounds: Option<u16>,
    /// The length of one run, where the work does not fix it
    #[arg(long, value_name = "S", default_value = "0.5", value_parser = parse_seconds)]
    pub seconds: f64,
    /// The size of the file for reads, scans and flushes
    #[arg(long, value_name = "MIB", default_value = "1024")]
    #[arg(value_parser = value_parser!(u32).range(256..=1 << 20))]
    pub file_mib: u32,
    /// Use only so many requests of each trace; hill.lis and cloudphysics.csv are shorter
    #[arg(long, value_name = "N", default_value = "120000")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    pub trace_requests: u64,
    /// The large pool of the memory, instructions and stall cases; the small one is a tenth
    #[arg(long, value_name = "N", default_value = "1000000")]
    #[arg(value_parser = value_parser!(u32).range(10_000..=10_000_000))]
    pub large_frames: u32,
    /// The replay binary [default: built with cargo, in release]
    #[arg(long, value_name = "FILE")]
    pub replay: Option<PathBuf>,
    /// Where to write results.md, results.json and latency.svg
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    pub out: PathBuf,
    /// What a child process is to measure.
    #[arg(long, hide = true, exclusive = true)]
    pub probe: Option<String>,
}

fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.01..=3600.0).contains(s));
    seconds.ok_or("expected a number from 0.01 to 3600")
}
