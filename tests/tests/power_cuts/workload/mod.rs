//! Seeded work on one or two files, through failures and power cuts, checked against a model.
//!
//! Each file has one thread that changes it, and up to two more threads flush. A *session* lasts
//! from opening the files until the power goes, a file is poisoned or the seed has them closed.
//! Each session starts by checking what the last one left.

mod model;
mod operations;
mod recovery;
mod setup;
mod subject;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use bufpool::{ErrorKind, Pool};
use bufpool_tests::machine::{Machine, Weather};
use bufpool_tests::seeds::{for_seeds_up_to, number_from_env};
use fastrand::Rng;

use operations::{CHANGES, FLUSHES, Operation};
use setup::Setup;
use subject::OpenSubject;

const USUAL_CUTS: u64 = 80;
/// Later cuts meet a file system that has been recovered, and has old data in its free blocks.
const CUTS_PER_SEED: u64 = 5;
/// A session that nothing else has ended closes its files after at most this many steps.
const MOST_STEPS: u32 = 300;

/// What the threads of a session share.
struct Session<'a> {
    machine: &'a Machine,
    pool: &'a Pool,
    files: Vec<OpenSubject<'a>>,
    weather: Weather,
    is_over: AtomicBool,
}

/// Counts which show that the runs met what they are meant to.
#[derive(Debug, Default)]
struct Tally {
    cuts: u64,
    sessions: u64,
    poisonings: u64,
    promises: u64,
    torn_pages: u64,
    overtaking_reads: u64,
    failed_requests: u64,
    dropped_writes: u64,
    torn_writes: u64,
}

impl Session<'_> {
    fn run(&self, flushers: usize, random: &mut Rng) {
        thread::scope(|scope| {
            for file in &self.files {
                let (steps, random) = (random.u32(1..=MOST_STEPS), random.fork());
                scope.spawn(move || self.work(file, CHANGES, steps, random));
            }
            for file in self.files.iter().cycle().take(flushers) {
                let random = random.fork();
                scope.spawn(move || self.work(file, FLUSHES, u32::MAX, random));
            }
        });
    }

    fn work(&self, file: &OpenSubject<'_>, choices: &[Operation], steps: u32, mut random: Rng) {
        /// Whichever way one thread ends, the others follow.
        struct Ending<'a>(&'a AtomicBool);
        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let _ending = Ending(&self.is_over);
        let mix = operations::mix(choices, &mut random);
        for _ in 0..steps {
            if self.is_over.load(SeqCst) || !self.machine.has_power() {
                return;
            }
            let operation = random.choice(&mix).unwrap();
            if let Err(error) = operation(self, file, &mut random) {
                self.expect(&error);
                if error.kind() == ErrorKind::Poisoned || file.model().is_in_doubt() {
                    return;
                }
            }
        }
    }

    /// Only a disk that fails excuses an error.
    fn expect(&self, error: &bufpool::Error) {
        trace(format_args!("{error:?}"));
        let weather = self.weather;
        let may_fail =
            weather.failures + weather.marked_write_failures + weather.marked_read_failures;
        let is_from_disk = matches!(error.kind(), ErrorKind::Io | ErrorKind::Poisoned);
        assert!(may_fail > 0.0 && is_from_disk, "{error:?}");
    }

    /// Returns how many files were poisoned.
    fn close(self) -> u64 {
        self.machine
            .set_weather(setup::without_failures(self.weather));
        let mut poisoned = 0;
        for file in &self.files {
            let close = || file.promising(|| file.file.close());
            // The first attempt may only be reporting an earlier failure.
            if let Err(error) = close().or_else(|_| close()) {
                self.expect(&error);
                let is_poisoned = error.kind() == ErrorKind::Poisoned;
                assert!(is_poisoned || self.weather.failures > 0.0, "{error:?}");
                poisoned += u64::from(is_poisoned);
            }
        }
        poisoned
    }
}

/// Prints the steps of a seed that is being repeated.
fn trace(step: std::fmt::Arguments<'_>) {
    if std::env::var_os("BUFPOOL_SEED").is_some() {
        println!("{step}");
    }
}

fn run(seed: u64, tally: &mut Tally) {
    let random = &mut Rng::with_seed(seed);
    let setup = Setup::new(seed, random);
    let Some(machine) = &Machine::new(seed, setup.file_system).map(Arc::new) else {
        return;
    };
    trace(format_args!("{setup:#?}"));
    let subjects = setup.subjects(machine);
    for cuts in 0..=CUTS_PER_SEED {
        let pool = &setup.pool();
        let is_last = cuts == CUTS_PER_SEED;
        if !is_last {
            let most_events = 1 << random.u32(5..11);
            machine.cut_power_after(random.u64(..most_events));
        }
        while machine.has_power() {
            let weather = setup::weather(random);
            trace(format_args!("session in {weather:?}"));
            machine.set_weather(setup::without_failures(weather));
            let recover = |subject| recovery::recover(subject, pool, tally);
            let session = Session {
                machine,
                pool,
                files: subjects.iter().map(recover).collect(),
                weather,
                is_over: AtomicBool::new(false),
            };
            if is_last {
                break;
            }
            let failures_before = machine.status().failures;
            machine.set_weather(weather);
            session.run(random.usize(..=2), random);
            tally.poisonings += session.close();
            tally.sessions += 1;
            if weather.failures > 0.0 && machine.status().failures > failures_before {
                // The file system may have shut itself down.
                machine.cut_power();
            }
        }
        if !is_last {
            trace(format_args!("restart"));
            machine.restart();

            tally.cuts += 1;
        }
    }
    let status = machine.status();
    tally.promises += subjects.iter().map(|it| it.model().promises()).sum::<u64>();
    tally.overtaking_reads += status.overtaking_reads;
    tally.failed_requests += status.failures;
    tally.dropped_writes += status.dropped_writes;
    tally.torn_writes += status.torn_writes;
}

#[test]
fn power_cuts_lose_nothing_acknowledged() {
    let cuts = number_from_env("BUFPOOL_CUTS").unwrap_or(USUAL_CUTS);
    let mut tally = Tally::default();
    for_seeds_up_to(cuts.div_ceil(CUTS_PER_SEED), |seed| run(seed, &mut tally));
    println!("{tally:#?}");
    if tally.cuts >= USUAL_CUTS {
        let struck = [tally.promises, tally.failed_requests, tally.dropped_writes];
        assert!(!struck.contains(&0), "{tally:?}");
    }
}
