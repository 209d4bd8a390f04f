//! A B+tree with a log and recovery, and a demonstration that it survives crashes.
//!
//! ```sh
//! cargo run -p chameleon-bufpool --example btree
//! ```
//!
//! Start with `engine/mod.rs`. This file has a child process write to a tree from several threads,
//! kills it, recovers, and checks every key.
#![forbid(unsafe_code)]

mod engine;

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use bufpool::{Pace, Pool};

use crate::engine::Tree;
use crate::engine::node::{Key, VALUE_BYTES, Value};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The tree soon outgrows these, so pages with uncommitted changes are evicted all the time.
const FRAMES: usize = 128;
const LOG_FRAMES: usize = 32;
const WRITERS: u64 = 4;
const PUTS_PER_COMMIT: u64 = 100;
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(50);
/// How many commits each child lives to make. Uneven, so that the kills find it at different work.
const COMMITS_BEFORE_KILL: [usize; 6] = [1, 40, 8, 25, 3, 12];

fn main() -> Result<()> {
    match env::args_os().skip(1).collect::<Vec<_>>().as_slice() {
        [] => demonstrate(),
        [flag, folder] if flag == "--child" => work_until_killed(&open(folder.as_ref())?),
        _ => Err("this example takes no arguments".into()),
    }
}

fn open(folder: &Path) -> Result<Tree> {
    let [pool, log_pool] = [FRAMES, LOG_FRAMES].map(|n| Pool::builder().frames(n).build());
    Ok(Tree::open(&pool?, &log_pool?, folder)?)
}

fn demonstrate() -> Result<()> {
    let folder = tempfile::tempdir()?;
    for commits in COMMITS_BEFORE_KILL {
        let committed = run_and_kill_child(folder.path(), commits)?;
        let tree = open(folder.path())?;
        let (keys, pages) = (audit(&tree, committed)?, tree.page_count());
        println!("killed and recovered: all {keys:>5} keys are right, in {pages:>3} pages");
        tree.close()?;
    }
    // The writers leave key 0 alone.
    let tree = open(folder.path())?;
    tree.put(0, &value_of(0))?;
    if !tree.remove(0)? || tree.get(0)?.is_some() {
        return Err("a key was not removed".into());
    }
    println!("no committed key was lost");
    Ok(tree.close()?)
}

/// A writer's nth key. Multiplying by an odd number scatters them, and keeps them all different.
fn key_of(writer: u64, nth: u64) -> Key {
    (nth * WRITERS + writer + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn value_of(key: Key) -> Value {
    let mut value = [0; VALUE_BYTES];
    fastrand::Rng::with_seed(key).fill(&mut value);
    value
}

/// How many of a writer's keys the tree has, up to the first that it lacks.
fn count_keys(tree: &Tree, writer: u64) -> io::Result<u64> {
    let mut count = 0;
    while tree.get(key_of(writer, count))?.is_some() {
        count += 1;
    }
    Ok(count)
}

fn work_until_killed(tree: &Tree) -> ! {
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || exit_with(write(tree, writer)));
        }
        loop {
            thread::sleep(CHECKPOINT_INTERVAL);
            if let Err(error) = tree.checkpoint(Pace::new()) {
                exit_with(Err(error));
            }
        }
    })
}

/// Puts keys for ever, and tells the parent each time that more are durable.
fn write(tree: &Tree, writer: u64) -> io::Result<()> {
    for count in count_keys(tree, writer)? + 1.. {
        let key = key_of(writer, count - 1);
        tree.put(key, &value_of(key))?;
        if count % PUTS_PER_COMMIT == 0 {
            tree.commit()?;
            io::stdout().write_all(format!("{writer} {count}\n").as_bytes())?;
        }
    }
    Ok(())
}

fn exit_with(outcome: io::Result<()>) {
    eprintln!("the child stopped: {outcome:?}");
    process::exit(1);
}

/// Returns how many keys of each writer the child said were committed.
fn run_and_kill_child(folder: &Path, commits: usize) -> Result<[u64; WRITERS as usize]> {
    let mut child = Command::new(env::current_exe()?)
        .arg("--child")
        .arg(folder)
        .stdout(Stdio::piped())
        .spawn()?;
    let reports = BufReader::new(child.stdout.take().ok_or("the child has no output")?);
    let mut committed = [0; WRITERS as usize];
    for (count, report) in (1..).zip(reports.lines()) {
        let report = report?;
        let (writer, keys) = report.split_once(' ').ok_or("a report is garbled")?;
        committed[writer.parse::<usize>()?] = keys.parse()?;
        if count == commits {
            child.kill()?;
        }
    }
    match child.wait()? {
        status if status.signal() == Some(9) => Ok(committed),
        status => Err(format!("the child failed before it was killed: {status}").into()),
    }
}

/// Checks that the tree has each writer's keys up to some point, with every committed one among
/// them, and nothing else. Returns how many there are.
fn audit(tree: &Tree, committed: [u64; WRITERS as usize]) -> Result<usize> {
    let mut expected = Vec::new();
    for (writer, committed) in (0..).zip(committed) {
        let count = count_keys(tree, writer)?;
        if count < committed {
            return Err(format!("writer {writer} committed {committed}, but has {count}").into());
        }
        let keys = (0..count).map(|nth| key_of(writer, nth));
        expected.extend(keys.map(|key| (key, value_of(key))));
    }
    expected.sort_unstable();
    let found: io::Result<Vec<_>> = tree.range(Key::MIN..=Key::MAX).collect();
    match found? == expected {
        true => Ok(expected.len()),
        false => Err("a scan does not give the keys that were put".into()),
    }
}
