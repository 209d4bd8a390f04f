//! Runs the `replay` command over a public trace.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, bail, ensure};
use replay::trace::{Options, Request, Trace};
use serde_json::Value;
use tempfile::TempDir;

use crate::context::{Context, Skip, json_of, number, output_of};

pub struct Replayer<'a> {
    context: &'a Context,
    binary: &'a Path,
    trace: PathBuf,
    /// As `--cache` takes it.
    cache: String,
    pub folder: TempDir,
}

/// What `replay` reported of one run.
pub struct Replayed {
    pub requests: f64,
    pub accesses: f64,
    pub frames: usize,
    pub seconds: f64,
    pub hit_ratio: f64,
    pub json: Value,
}

impl<'a> Replayer<'a> {
    pub fn new(context: &'a Context, trace_name: &str) -> Result<Replayer<'a>> {
        let Some(traces) = env::var_os("BUFPOOL_TRACES") else {
            bail!(Skip("BUFPOOL_TRACES is not set".into()));
        };
        let trace = Path::new(&traces).join("block").join(trace_name);
        if !trace.is_file() {
            bail!(Skip(format!("BUFPOOL_TRACES has no block/{trace_name}")));
        }
        Ok(Replayer {
            context,
            binary: binary(context)?,
            trace,
            cache: "10%".into(),
            folder: context.folder()?,
        })
    }

    /// Over a trace that reads these pages.
    pub fn of_pages(context: &'a Context, pages: &[u32], frames: usize) -> Result<Replayer<'a>> {
        let folder = context.folder()?;
        let trace = folder.path().join("pages.txt");
        let lines: String = pages.iter().map(|page| format!("{page}\n")).collect();
        std::fs::write(&trace, lines)?;
        Ok(Replayer {
            context,
            binary: binary(context)?,
            trace,
            cache: frames.to_string(),
            folder,
        })
    }

    pub fn image(&self) -> PathBuf {
        let device = self.context.args.dev.clone();
        device.unwrap_or_else(|| self.folder.path().join("image"))
    }

    /// The trace's requests, at the offsets of the image. [`Self::prepare`] writes it.
    pub fn iolog(&self) -> PathBuf {
        self.folder.path().join("iolog")
    }

    /// Makes the image and the iolog, by one run that no figure is taken from.
    pub fn prepare(&self) -> Result<Replayed> {
        let mut command = self.on_image()?;
        command.arg("--depth=32").arg("--export-iolog");
        Replayed::from(command.arg(self.iolog()))
    }

    pub fn run(&self, flags: &[&str]) -> Result<Replayed> {
        let run = Replayed::from(self.on_image()?.args(flags))?;
        let is_direct = run.json["runs"][0]["direct"] == true;
        ensure!(is_direct, "the file system refuses O_DIRECT");
        Ok(run)
    }

    pub fn simulate(&self) -> Result<Replayed> {
        Replayed::from(self.command().arg("--simulate"))
    }

    /// The requests as the trace has them.
    pub fn requests(&self) -> Result<Vec<Request>> {
        read_requests(&self.trace, Some(self.context.args.trace_requests))
    }

    /// The requests where they fall on the image.
    pub fn placed_requests(&self) -> Result<Vec<Request>> {
        read_requests(&self.iolog(), None)
    }

    fn command(&self) -> Command {
        let mut command = Command::new(self.binary);
        command.arg("--trace").arg(&self.trace);
        command.args(["--cache", &self.cache, "--json"]);
        command.arg(format!("--limit={}", self.context.args.trace_requests));
        // What the content cannot tell: w106 is bare ids, and P3 counts sectors.
        if self.trace.ends_with("w106.u32le.xz") {
            command.arg("--format=u32le");
        } else if self.trace.ends_with("P3.lis.zst") {
            command.arg("--block-size=512");
        }
        command
    }

    fn on_image(&self) -> Result<Command> {
        let mut command = self.command();
        command.arg("--dev").arg(self.image());
        // Our own image needs it too, since a peer may have written there.
        if self.context.disk.may_write {
            self.context.disk.check_writable()?;
            command.arg("--allow-writes");
        }
        Ok(command)
    }
}

impl Replayed {
    fn from(command: &mut Command) -> Result<Replayed> {
        let json = json_of(command)?;
        Ok(Replayed {
            requests: number(&json, "/runs/0/requests")?,
            accesses: number(&json, "/runs/0/accesses")?,
            frames: number(&json, "/runs/0/frames")? as usize,
            seconds: number(&json, "/runs/0/seconds")?,
            hit_ratio: number(&json, "/runs/0/hit_ratio")?,
            json,
        })
    }
}

fn read_requests(path: &Path, limit: Option<u64>) -> Result<Vec<Request>> {
    let mut options = Options::default();
    options.limit = limit;
    let trace = Trace::read(&[path], &options)?;
    Ok(trace.requests().collect::<Result<_, _>>()?)
}

/// Built on first use, so that it is never older than the pool under test.
fn binary(context: &Context) -> Result<&Path> {
    if let Some(path) = context.args.replay.as_ref().or(context.replay_binary.get()) {
        return Ok(path);
    }
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(["build", "--release", "--package=chameleon-replay"]);
    cargo.args([
        "--message-format=json-render-diagnostics",
        "--manifest-path",
    ]);
    cargo.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../Cargo.toml"));
    let messages = output_of(&mut cargo).context("cannot build replay; see --replay")?;
    let built = messages.lines().find_map(|line| {
        let message: Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    let built = built.context("cargo built no replay binary")?;
    Ok(context.replay_binary.get_or_init(|| built))
}
