//! What the cases share: settings, scratch space, the disk, and other programs.

use std::cell::OnceCell;
use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::args::Args;
use crate::disk::Disk;

/// The error of a case that cannot run here. It is reported, and is no failure.
#[derive(Debug)]
pub struct Skip(pub String);

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Skip {}

pub struct Context {
    pub args: Args,
    pub disk: Disk,
    pub replay_binary: OnceCell<PathBuf>,
    scratch: TempDir,
}

impl Context {
    pub fn new(args: Args) -> Result<Context> {
        let parent = args.dir.clone().unwrap_or_else(std::env::temp_dir);
        let scratch = tempfile::Builder::new()
            .prefix("bufpool-bench-")
            .tempdir_in(&parent)
            .with_context(|| format!("cannot make a folder in {}", parent.display()))?;
        Ok(Context {
            disk: Disk::new(&args, scratch.path())?,
            replay_binary: OnceCell::new(),
            args,
            scratch,
        })
    }

    /// A folder for one case, deleted when it is dropped.
    pub fn folder(&self) -> Result<TempDir> {
        Ok(tempfile::tempdir_in(&self.scratch)?)
    }

    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    pub fn rounds(&self) -> usize {
        self.args.rounds.unwrap_or(5).into()
    }

    /// For cases whose rounds take many seconds each.
    pub fn long_rounds(&self) -> usize {
        self.args.rounds.unwrap_or(3).into()
    }

    pub fn run_time(&self) -> Duration {
        Duration::from_secs_f64(self.args.seconds)
    }
}

/// What the command printed. A program that is not installed skips the case.
pub fn output_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = match command.stdin(Stdio::null()).output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Err(Skip(format!("{program} is not installed")).into());
        }
        output => output.with_context(|| format!("cannot run {program}"))?,
    };
    let complaint = String::from_utf8_lossy(&output.stderr);
    let status = output.status;
    ensure!(status.success(), "{program}: {status}: {complaint}");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The object that the command printed, after any notices.
pub fn json_of(command: &mut Command) -> Result<Value> {
    let text = output_of(command)?;
    serde_json::from_str(&text[text.find('{').unwrap_or(0)..])
        .with_context(|| format!("{} printed no JSON", command.get_program().display()))
}

pub fn number(json: &Value, pointer: &str) -> Result<f64> {
    let number = json.pointer(pointer).and_then(Value::as_f64);
    number.with_context(|| format!("no number at {pointer} in the JSON"))
}

/// The value of a `name: value` line, as the files of /proc have them.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    Some(fields.find(|(key, _)| key.trim() == name)?.1.trim())
}

/// The number that such a value starts with.
pub fn count_field(text: &str, name: &str) -> Result<u64> {
    let count = field(text, name).and_then(|value| value.split(' ').next()?.parse().ok());
    count.with_context(|| format!("found no count of {name}"))
}
