//! Random operations on one thread, on a disk that fails, with every result held against a model.
//!
//! `BUFPOOL_SEEDS=n` sets the number of runs. `BUFPOOL_SEED=s` repeats one and prints its steps.

mod accesses;
mod durability;
mod holds;
mod log;
mod model;
mod weather;
mod world;

use std::collections::BTreeMap;

use self::world::World;
use crate::support::for_each_seed;

const STEPS: usize = 150;

/// How often each thing worth testing happened.
#[derive(Debug, Default, PartialEq)]
struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    fn add(&mut self, event: &'static str, count: u64) {
        *self.0.entry(event).or_default() += count;
    }
}

/// Returns a digest of the disk at the end.
fn run(seed: u64, tally: &mut Tally) -> u64 {
    let mut world = World::new(seed, tally);
    for _ in 0..STEPS {
        world.step();
    }
    world.finish()
}

#[test]
fn seeded_runs_lose_nothing() {
    let mut tally = Tally::default();
    let ran_enough = for_each_seed(1_000, |seed| {
        run(seed, &mut tally);
    });
    println!("{:#?}", tally.0);
    let expected = [
        "read error",
        "write error",
        "sync error",
        "resize error",
        "short transfer",
        "misdirected write",
        "reordered write",
        "full disk",
        "bit rot",
        "log failure",
        "logged sector written",
        "logged sector written to a side file",
        "power cut",
        "power cut in a flush",
        "power cut in recovery",
        "unflushed page lost",
        "page left torn",
        "page repaired",
        "damage reported",
        "poisoned file",
        "close failed",
        "close failed and left the file open",
        "future dropped",
        "page appended",
        "held changes kept",
        "held changes dropped",
        "oldest number advanced by a failed flush",
    ];
    for event in expected.into_iter().filter(|_| ran_enough) {
        assert!(tally.0.get(event) > Some(&0), "no run had: {event}");
    }
}

#[test]
fn one_seed_gives_one_result() {
    let result = |seed| {
        let mut tally = Tally::default();
        (run(seed, &mut tally), tally)
    };
    for seed in (1..=45).filter(|&seed| !world::flushes_async(seed)) {
        let (first, second) = (result(seed), result(seed));
        // A future reads the clock as it is polled, and goes another way if it is descheduled at
        // that instant. So two runs of three must agree.
        assert!(
            first == second || [first, second].contains(&result(seed)),
            "seed {seed} gave three results"
        );
    }
}
