//! Running a test once for each seed.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// Only a hang takes this long over one seed.
const HANG: Duration = Duration::from_secs(120);

/// The number in an environment variable, if it is set.
pub fn number_from_env(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// Runs the seed in `BUFPOOL_SEED`, or as many as `BUFPOOL_SEEDS` says, or `usual_count`. Names the
/// seed that panics or hangs. Returns whether it ran at least the usual count.
pub fn for_each_seed(usual_count: u64, run: impl FnMut(u64)) -> bool {
    let count = number_from_env("BUFPOOL_SEEDS").unwrap_or(usual_count);
    for_seeds_up_to(count, run) >= usual_count
}

/// Like [`for_each_seed`], for a test that is told its count in another way. Returns how many ran.
pub fn for_seeds_up_to(last: u64, mut run: impl FnMut(u64)) -> u64 {
    let seeds = match number_from_env("BUFPOOL_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=last,
    };
    let (started, watched) = mpsc::channel();
    std::thread::spawn(move || {
        let mut current = 0;
        loop {
            match watched.recv_timeout(HANG) {
                Ok(seed) => current = seed,
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    // Not `eprintln`, whose output the harness holds back until the test ends.
                    let message = format!("a run hangs; repeat it with BUFPOOL_SEED={current}\n");
                    std::io::Write::write_all(&mut std::io::stderr(), message.as_bytes()).unwrap();
                    std::process::abort();
                }
            }
        }
    });
    let mut count = 0;
    for seed in seeds {
        started.send(seed).unwrap();
        let outcome = catch_unwind(AssertUnwindSafe(|| run(seed)));
        assert!(
            outcome.is_ok(),
            "a run failed; repeat it with BUFPOOL_SEED={seed}"
        );
        count += 1;
    }
    println!("{count} seeds passed");
    count
}
