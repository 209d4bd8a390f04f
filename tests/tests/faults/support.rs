//! What the fault tests share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const TRAILER_BYTES: usize = 8;
/// Only a hang takes this long over one seed.
const HANG: Duration = Duration::from_secs(120);

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |all, byte| all | byte) == 0
}

/// A stored page without its trailer, or `None` if it is damaged. Follows docs/formats.md, and
/// shares no code with the pool.
pub fn checked_body(stored: &[u8], page: u64) -> Option<&[u8]> {
    let (body, trailer) = stored.split_at(stored.len() - TRAILER_BYTES);
    (trailer == xxh3_64_with_seed(body, page).to_le_bytes() || is_zero(stored)).then_some(body)
}

fn number_from_env(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// Runs the seed in `BUFPOOL_SEED`, or as many as `BUFPOOL_SEEDS` says, or `usual_count`. Names the
/// seed that panics or hangs. Returns whether it ran at least the usual count.
pub fn for_each_seed(usual_count: u64, mut run: impl FnMut(u64)) -> bool {
    let seeds = match number_from_env("BUFPOOL_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=number_from_env("BUFPOOL_SEEDS").unwrap_or(usual_count),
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
    count >= usual_count
}
