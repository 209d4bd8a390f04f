//! A small store with a log and recovery, and a demonstration that it survives crashes.
//!
//! ```sh
//! cargo run -p chameleon-bufpool --example store
//! ```
//!
//! Start with `store.rs`, which is all that touches the pool. This file has a child process make
//! transfers, kills it, recovers, and checks every balance.

mod log;
mod record;
mod store;

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use bufpool::Pool;

use crate::record::Transfer;
use crate::store::Store;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// About 200 pages in 64 frames, so pages with uncommitted changes are evicted all the time.
const ACCOUNTS: u64 = 100_000;
const FRAMES: usize = 64;
/// Each payer is a thread that pays out of the account with its own number.
const PAYERS: usize = 4;
const PAYMENTS_PER_COMMIT: u64 = 200;
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(50);
/// How many commits each child lives to make. Uneven, so that the kills find it at different work.
const COMMITS_BEFORE_KILL: [usize; 6] = [1, 8, 2, 5, 3, 4];
/// Long enough for changes made after the last commit to reach the page file.
const KILL_DELAY: Duration = Duration::from_millis(25);

fn main() -> Result<()> {
    let pool = Pool::builder().frames(FRAMES).build()?;
    match env::args_os().skip(1).collect::<Vec<_>>().as_slice() {
        [] => demonstrate(&pool),
        [flag, folder] if flag == "--child" => work_until_killed(&pool, folder.as_ref()),
        _ => Err("this example takes no arguments".into()),
    }
}

fn demonstrate(pool: &Pool) -> Result<()> {
    let folder = tempfile::tempdir()?;
    for commits in COMMITS_BEFORE_KILL {
        let committed = run_and_kill_child(folder.path(), commits)?;
        let (store, records) = Store::open(pool, folder.path(), ACCOUNTS)?;
        let found = audit(&store, committed)?;
        println!("killed; replayed {records:>4} log records; all {found:>5} payments add up");
        store.close()?;
    }
    println!("no committed payment was lost, and none was applied twice or by half");
    Ok(())
}

/// A payer's nth payment. Each is of 1, so the payer's balance tells how many it has made.
fn payment(payer: usize, nth: u64) -> Transfer {
    let mut random = fastrand::Rng::with_seed(nth * PAYERS as u64 + payer as u64);
    Transfer {
        from: payer as u64,
        to: random.u64(PAYERS as u64..ACCOUNTS),
        amount: 1,
    }
}

fn payments_made(store: &Store, payer: usize) -> io::Result<u64> {
    Ok(store.balance(payer as u64)?.unsigned_abs())
}

fn work_until_killed(pool: &Pool, folder: &Path) -> Result<()> {
    let (store, _) = &Store::open(pool, folder, ACCOUNTS)?;
    thread::scope(|scope| {
        for payer in 0..PAYERS {
            scope.spawn(move || repeat(|| pay_and_commit(store, payer)));
        }
        repeat(|| {
            thread::sleep(CHECKPOINT_INTERVAL);
            store.checkpoint()
        })
    })
}

fn repeat(step: impl Fn() -> io::Result<()>) -> ! {
    loop {
        if let Err(error) = step() {
            eprintln!("{error}");
            process::exit(1);
        }
    }
}

/// Makes a batch of payments, and tells the parent once they are durable.
fn pay_and_commit(store: &Store, payer: usize) -> io::Result<()> {
    let start = payments_made(store, payer)?;
    let end = start + PAYMENTS_PER_COMMIT;
    let mut last = 0;
    for nth in start..end {
        last = store.transfer(payment(payer, nth))?;
    }
    store.commit(last)?;
    io::stdout().write_all(format!("{payer} {end}\n").as_bytes())
}

/// Returns how many payments of each payer the child said were committed.
fn run_and_kill_child(folder: &Path, commits: usize) -> Result<[u64; PAYERS]> {
    let mut child = Command::new(env::current_exe()?)
        .arg("--child")
        .arg(folder)
        .stdout(Stdio::piped())
        .spawn()?;
    let reports = BufReader::new(child.stdout.take().ok_or("the child has no output")?);
    let mut committed = [0; PAYERS];
    for (count, report) in (1..).zip(reports.lines()) {
        let report = report?;
        let (payer, payments) = report.split_once(' ').ok_or("a report is garbled")?;
        committed[payer.parse::<usize>()?] = payments.parse()?;
        if count == commits {
            thread::sleep(KILL_DELAY);
            child.kill()?;
        }
    }
    match child.wait()? {
        status if status.signal() == Some(9) => Ok(committed),
        status => Err(format!("the child failed before it was killed: {status}").into()),
    }
}

/// Checks that the store holds each payer's payments up to some point, with every committed one
/// among them, and nothing else. Returns how many there are.
fn audit(store: &Store, committed: [u64; PAYERS]) -> Result<u64> {
    let mut expected = vec![0; ACCOUNTS as usize];
    let mut total = 0;
    for (payer, committed) in committed.into_iter().enumerate() {
        let made = payments_made(store, payer)?;
        if made < committed {
            return Err(format!("payer {payer} committed {committed}, but has {made}").into());
        }
        for Transfer { from, to, amount } in (0..made).map(|nth| payment(payer, nth)) {
            expected[from as usize] -= i64::from(amount);
            expected[to as usize] += i64::from(amount);
        }
        total += made;
    }
    for (account, expected) in (0..).zip(expected) {
        let found = store.balance(account)?;
        if found != expected {
            return Err(format!("account {account} holds {found}, not {expected}").into());
        }
    }
    Ok(total)
}
