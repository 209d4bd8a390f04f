//! A process is killed with many writes in flight, and its successor opens the file at once.
//!
//! From then on the file is the successor's: what it reads stays so, and what it writes stays there.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use bufpool::{DirectIo, File, FileOptions, Pool};
use bufpool_tests::machine::{FileSystem, MARK, Machine, Weather};
use bufpool_tests::seeds::{for_seeds_up_to, number_from_env};
use bufpool_tests::victim::Victim;
use bufpool_tests::{engines, word};
use fastrand::Rng;

/// On each of the two kinds of disk.
const USUAL_KILLS: u64 = 40;
const KILLS_PER_SEED: u64 = 5;
/// The victim writes every other page, so that each is a request of its own. A quick disk needs
/// many to still be busy when the victim is gone.
const PAGES_ON_PLAIN_DISK: u64 = 512;
/// Too few to fill the loop device's queue, where the successor would have to wait its turn.
const PAGES_ON_SLOW_DISK: u64 = 64;
/// Above any generation that a victim reaches.
const SUCCESSOR: u64 = 1 << 40;
/// Ample for a dead process's writes to land on a disk that we cannot ask.
const SETTLING_TIME: Duration = Duration::from_millis(100);

/// What a seed chooses, alike in the victim and its successor.
struct Setup {
    seed: u64,
    pages: u64,
    pool: Pool,
    options: FileOptions,
}

impl Setup {
    fn new(seed: u64, pages: u64) -> Self {
        // Mostly direct and through io_uring, whose writes are the ones that outlive a process.
        let mut random = Rng::with_seed(seed);
        let engines = engines();
        let engine = engines[usize::from(seed % 8 >= 6) % engines.len()];
        let is_direct = !matches!(seed % 16, 4 | 6 | 13 | 15);
        let is_protected = random.u8(..5) == 0;
        let builder = Pool::builder().engine(engine).frames(pages as usize);
        let page_size = random.choice([512, 4096, 4096]).unwrap();
        Self {
            seed,
            pages,
            pool: builder.page_size(page_size).build().unwrap(),
            options: FileOptions::new()
                .create(true)
                .direct(if is_direct {
                    DirectIo::Prefer
                } else {
                    DirectIo::Off
                })
                .checksums(is_protected)
                .double_write(is_protected),
        }
    }

    fn open(&self, path: &Path) -> File {
        self.pool.open(path, self.options.clone()).unwrap()
    }
}

/// Only a victim's pages carry the mark that slows them down.
fn put(file: &File, page: u64, generation: u64) {
    let mut page = file.overwrite(page).unwrap();
    let words = page.as_chunks_mut().0;
    words.fill(generation.to_le_bytes());
    if (1..SUCCESSOR).contains(&generation) {
        words[1] = MARK;
    }
}

fn generations(file: &File) -> Vec<u64> {
    let generation = |page: bufpool::Result<bufpool::ReadGuard<'_>>| {
        let page = page.unwrap();
        let is_whole = page[16..].chunks(8).all(|at| word(at) == word(&page));
        assert!(is_whole, "page {} is torn", page.page());
        word(&page)
    };
    file.stream(0..file.page_count()).map(generation).collect()
}

fn write_until_killed(file: &File) {
    for generation in 1.. {
        (0..file.page_count())
            .step_by(2)
            .for_each(|page| put(file, page, generation));
        Victim::report(generation - 1);
        file.flush().unwrap();
    }
}

fn kill_behind_slow_writes(mut victim: Victim, machine: &Machine, random: &mut Rng) -> u64 {
    let weather = |marked_write_delay| Weather {
        longest_delay: Duration::from_millis(1),
        marked_write_delay,
        ..Weather::default()
    };
    victim.await_reports(random.usize(1..=3));
    // Mostly longer than it takes a process to die on a busy machine.
    machine.set_weather(weather(Duration::from_millis(random.u64(10..150))));
    machine.wait_until(|status| status.marked_writes_in_flight > 0);
    thread::sleep(Duration::from_micros(random.u64(..5000)));
    let flushed = victim.kill();
    machine.set_weather(weather(Duration::ZERO));
    flushed
}

/// Returns what the successor left in the file.
fn kill_and_succeed(
    setup: &Setup,
    path: &Path,
    machine: Option<&Machine>,
    random: &mut Rng,
) -> Vec<u64> {
    // A write to a new block may wait inside the kernel, where an overwrite goes to the disk.
    let file = setup.open(path);
    file.set_page_count(setup.pages).unwrap();
    (0..setup.pages).for_each(|page| put(&file, page, 0));
    file.close().unwrap();

    let victim = Victim::spawn(path, setup.seed);
    let flushed = match machine {
        Some(machine) => kill_behind_slow_writes(victim, machine, random),
        None => victim.kill_at_random(random),
    };
    let file = setup.open(path);
    if let Some(machine) = machine {
        assert_eq!(machine.status().marked_writes_in_flight, 0);
    }
    // The last pages, because the victim's writes to those are the last to land.
    let own_pages = (setup.pages - 32..setup.pages).step_by(4);
    own_pages.for_each(|page| put(&file, page, SUCCESSOR));
    file.write_back().unwrap();
    let left = generations(&file);
    file.close().unwrap();
    let oldest = left.iter().step_by(2).min().unwrap();
    assert!(*oldest >= flushed, "generation {flushed} was lost");
    left
}

/// Each kill has a file of its own, so that one wait at the end serves for all.
fn survive_restarts(setup: &Setup, folder: &Path, machine: Option<&Machine>) {
    let mut random = Rng::with_seed(setup.seed);
    let kill = |number: u64| {
        let path = folder.join(number.to_string());
        let left = kill_and_succeed(setup, &path, machine, &mut random);
        (path, left)
    };
    let files: Vec<(PathBuf, Vec<u64>)> = (0..KILLS_PER_SEED).map(kill).collect();
    match machine {
        Some(machine) => machine.restart(),
        None => thread::sleep(SETTLING_TIME),
    }
    for (path, left) in files {
        let found = generations(&setup.open(&path));
        for (page, (found, left)) in found.into_iter().zip(left).enumerate() {
            assert_eq!(found, left, "page {page} changed behind the successor");
        }
    }
}

fn for_each_setup(pages: u64, run: impl Fn(&Setup)) {
    if let Some((path, seed)) = Victim::orders() {
        return write_until_killed(&Setup::new(seed, pages).open(&path));
    }
    let kills = number_from_env("BUFPOOL_KILLS").unwrap_or(USUAL_KILLS);
    for_seeds_up_to(kills.div_ceil(KILLS_PER_SEED), |seed| {
        run(&Setup::new(seed, pages))
    });
}

#[test]
fn nothing_lands_behind_a_successor_on_the_plain_disk() {
    for_each_setup(PAGES_ON_PLAIN_DISK, |setup| {
        let folder = tempfile::tempdir().unwrap();
        survive_restarts(setup, folder.path(), None);
    });
}

#[test]
fn nothing_lands_behind_a_successor_on_a_slow_disk() {
    for_each_setup(PAGES_ON_SLOW_DISK, |setup| {
        let file_system = FileSystem::ALL[setup.seed as usize % FileSystem::ALL.len()];
        let Some(machine) = Machine::new(setup.seed, file_system) else {
            return;
        };
        survive_restarts(setup, machine.path(), Some(&machine));
    });
}
