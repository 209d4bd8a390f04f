//! The pool's own code under shuttle, which chooses which thread runs at every atomic and lock.
//!
//! ```text
//! RUSTFLAGS="--cfg shuttle" cargo test -p chameleon-bufpool --features sim --test interleavings --target-dir target/shuttle
//! ```
//!
//! `BUFPOOL_SCHEDULES` sets how many schedules each scheduler tries for each test.
#![cfg(shuttle)]

mod access;
mod engines;
mod reshaping;
mod world;
mod write_back;

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner};

const DEFAULT_SCHEDULES: usize = 1000;

/// Runs `scenario` under uniformly random schedules, and under ones with few preemptions, which
/// find the races that need one thread to stall for long.
fn explore(scenario: fn()) {
    let schedules = std::env::var("BUFPOOL_SCHEDULES")
        .map_or(DEFAULT_SCHEDULES, |count| count.parse().unwrap());
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.silence_warnings = true;
    Runner::new(RandomScheduler::new_from_seed(1, schedules), config.clone()).run(scenario);
    for depth in [2, 3] {
        Runner::new(
            PctScheduler::new_from_seed(1, depth, schedules),
            config.clone(),
        )
        .run(scenario);
    }
}
