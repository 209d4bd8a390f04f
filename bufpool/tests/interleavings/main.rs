//! The pool's own code under shuttle, which chooses which thread runs at every atomic and lock.
//!
//! ```text
//! RUSTFLAGS="--cfg shuttle" cargo test -p chameleon-bufpool --features sim --test interleavings --target-dir target/shuttle
//! ```
//!
//! `BUFPOOL_SCHEDULES` sets how many schedules each scheduler tries for each test.
#![cfg(shuttle)]

mod engines;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Waker};

use bufpool::sim::{Disk, Fault};
use bufpool::{ErrorKind, File, FileOptions, Pace, Pool, PoolBuilder, Result};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, future, thread};

const PAGE: usize = 512;
const PATH: &str = "data";
const DEFAULT_SCHEDULES: usize = 1000;
const MOVED: u64 = 1;
const MOVER: u64 = 7;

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

#[derive(Clone)]
struct World {
    file: File,
    pool: Pool,
    disk: Disk,
}

/// What every byte of a page holds at the start.
fn original(page: u64) -> u8 {
    (page as u8 + 1) * 10
}

impl World {
    fn new(frames: usize, pages: u64) -> Self {
        Self::with(frames, pages, false, FileOptions::new())
    }

    fn with(frames: usize, pages: u64, background_writer: bool, options: FileOptions) -> Self {
        let builder = Pool::builder().background_writer(background_writer);
        Self::built(builder, frames, pages, options)
    }

    fn built(builder: PoolBuilder, frames: usize, pages: u64, options: FileOptions) -> Self {
        let disk = Disk::new(1);
        let builder = builder
            .frames(frames)
            .max_frames(frames + 2)
            .page_size(PAGE);
        let pool = builder.simulated_disk(disk.clone()).build().unwrap();
        let file = pool.open(PATH, options.create(true)).unwrap();
        file.set_page_count(pages).unwrap();
        file.flush().unwrap();
        for page in 0..pages {
            disk.damage(PATH, page * PAGE as u64, &[original(page); PAGE])
                .unwrap();
        }
        Self { file, pool, disk }
    }

    /// A read of `MOVER` will now move `MOVED` to another frame.
    fn before_a_move() -> Self {
        let world = Self::new(4, 8);
        for page in [0, MOVED, 2, 3, 6, MOVED, 6, 4, 3] {
            drop(world.file.read(page).unwrap());
        }
        world
    }

    /// Runs each job on a thread of its own.
    fn race(&self, jobs: &[fn(&World)]) {
        let spawn = |&job: &fn(&World)| {
            let world = self.clone();
            thread::spawn(move || job(&world))
        };
        jobs.iter()
            .map(spawn)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
    }

    /// Plain memory gives shuttle no chance to switch threads, so readers and writers pause halfway.
    fn try_value(&self, page: u64) -> Result<u8> {
        let guard = self.file.read(page)?;
        let first = guard[0];
        pause();
        assert_eq!((guard.page(), guard[PAGE - 1]), (page, first));
        Ok(first)
    }

    fn value(&self, page: u64) -> u8 {
        self.try_value(page).unwrap()
    }

    fn expect_original(&self, page: u64) {
        assert_eq!(self.value(page), original(page));
    }

    fn increment(&self, page: u64) {
        increment(&mut self.file.write(page).unwrap());
    }

    /// A page's value is the number of the record that describes it.
    fn increment_logged(&self, page: u64) {
        let mut page = self.file.write(page).unwrap();
        increment(&mut page);
        let lsn = page[0].into();
        page.set_lsn(lsn);
    }

    fn durable(&self, page: u64) -> u8 {
        let image = self.disk.durable_image(PATH).unwrap();
        let bytes = &image[page as usize * PAGE..][..PAGE];
        assert_eq!(bytes[0], bytes[PAGE - 1], "half a change reached the disk");
        bytes[0]
    }

    /// Checks how often each page was incremented, and that no frame has gone astray.
    fn finish(&self, increments: &[u8]) {
        self.file.flush().unwrap();
        for (page, increments) in (0..).zip(increments) {
            assert_eq!(
                (self.value(page), self.durable(page)),
                (original(page) + increments, original(page) + increments)
            );
        }
        let frames = self.pool.frames() as u64;
        self.file.set_page_count(frames).unwrap();
        let _all: Vec<_> = (0..frames)
            .map(|page| self.file.read(page).unwrap())
            .collect();
    }
}

fn pause() {
    thread::sleep(std::time::Duration::ZERO);
}

fn increment(page: &mut [u8]) {
    let next = page[0] + 1;
    page[..PAGE / 2].fill(next);
    pause();
    page[PAGE / 2..].fill(next);
}

#[test]
fn hit_against_eviction() {
    explore(|| {
        let world = World::new(2, 4);
        world.expect_original(0);
        world.race(&[
            |world| {
                [0, 0, 0]
                    .into_iter()
                    .for_each(|page| world.expect_original(page))
            },
            |world| {
                [1, 2, 3, 1]
                    .into_iter()
                    .for_each(|page| world.expect_original(page))
            },
        ]);
        world.finish(&[0; 4]);
    });
}

#[test]
fn optimistic_read_against_a_write_and_eviction() {
    explore(|| {
        let world = World::new(2, 3);
        world.expect_original(0);
        world.race(&[
            |world| {
                let ends = world
                    .file
                    .read_optimistic(0, |view| (view.get(0), pause(), view.get(PAGE - 1)));
                assert!(matches!(
                    ends.unwrap(),
                    (Some([10]), (), Some([10])) | (Some([11]), (), Some([11]))
                ));
            },
            |world| {
                world.increment(0);
                [1, 2, 1]
                    .into_iter()
                    .for_each(|page| world.expect_original(page));
            },
        ]);
        world.finish(&[1, 0, 0]);
    });
}

#[test]
fn concurrent_misses_share_one_read() {
    explore(|| {
        let world = World::new(3, 1);
        world.race(&[
            |world| world.increment(0),
            |world| world.increment(0),
            |world| assert!(world.value(0) <= 12),
        ]);
        let stats = world.pool.stats();
        assert_eq!((stats.device_reads, stats.misses, stats.hits), (1, 1, 2));
        world.finish(&[2]);
    });
}

#[test]
fn a_failed_read_reaches_everyone_who_shared_it() {
    explore(|| {
        let world = World::new(2, 1);
        world.disk.set_fault_rate(Fault::Read, 1.0);
        let fail: fn(&World) =
            |world| assert_eq!(world.try_value(0).unwrap_err().kind(), ErrorKind::Io);
        world.race(&[fail, fail]);
        assert!(!world.file.is_resident(0));
        world.disk.clear_faults();
        world.finish(&[0]);
    });
}

#[test]
fn write_back_against_a_new_write() {
    explore(|| {
        let world = World::new(3, 1);
        world.increment(0);
        world.race(&[
            |world| {
                world.file.flush().unwrap();
                assert!(world.durable(0) >= 11);
            },
            |world| {
                world.increment(0);
                world.file.flush().unwrap();
                assert!(world.durable(0) >= 12);
            },
            |world| world.increment(0),
        ]);
        world.finish(&[3]);
    });
}

#[test]
fn dirty_eviction_against_writes_and_a_flush() {
    explore(|| {
        let world = World::with(2, 4, true, FileOptions::new());
        world.increment(0);
        world.race(&[
            |world| [0, 1, 0].into_iter().for_each(|page| world.increment(page)),
            |world| [2, 3, 0].into_iter().for_each(|page| world.increment(page)),
            |world| {
                world.file.flush().unwrap();
                assert!(world.durable(0) >= 11);
            },
        ]);
        world.finish(&[4, 1, 1, 1]);
    });
}

#[test]
fn truncate_against_a_read_and_a_write() {
    explore(|| {
        let world = World::new(3, 3);
        world.race(&[
            |world| match world.try_value(1) {
                Ok(value) => assert!(value == original(1) || value == 0),
                Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfRange),
            },
            |world| match world.file.write(2) {
                Ok(mut page) => increment(&mut page),
                Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfRange),
            },
            |world| {
                world.file.set_page_count(1).unwrap();
                assert!(!world.file.is_resident(1) && !world.file.is_resident(2));
                world.file.set_page_count(3).unwrap();
            },
        ]);
        assert!(world.value(1) == 0 && world.value(2) <= 1);
        world.finish(&[0]);
    });
}

#[test]
fn discard_against_a_reader_of_two_pages_and_a_flush() {
    explore(|| {
        let world = World::new(3, 3);
        world.increment(1);
        world.race(&[
            |world| {
                let (first, second) = (world.file.read(1).unwrap(), world.file.read(2).unwrap());
                assert!(matches!((first[0], second[0]), (21, 30) | (0, 0)));
            },
            |world| world.file.discard(1..3).unwrap(),
            |world| world.file.flush().unwrap(),
        ]);
        world.file.flush().unwrap();
        assert_eq!(
            [
                world.value(1),
                world.value(2),
                world.durable(1),
                world.durable(2)
            ],
            [0; 4]
        );
        world.finish(&[0]);
    });
}

#[test]
fn growing_under_a_guard_against_a_discard_of_that_page() {
    explore(|| {
        let world = World::new(3, 2);
        world.race(&[
            |world| {
                let _header = world.file.write(1).unwrap();
                world.file.set_page_count(3).unwrap();
            },
            |world| world.file.discard(1..2).unwrap(),
        ]);
        assert_eq!((world.file.page_count(), world.value(1)), (3, 0));
        world.finish(&[0]);
    });
}

#[test]
fn resize_against_reads_and_writes() {
    explore(|| {
        let world = World::new(4, 5);
        (0..4).for_each(|page| world.increment(page));
        world.race(&[
            |world| [3, 4, 2].into_iter().for_each(|page| world.increment(page)),
            |world| {
                [2, 3]
                    .into_iter()
                    .for_each(|page| assert!(world.value(page) > original(page)))
            },
            |world| {
                [2, 5, 3]
                    .into_iter()
                    .for_each(|frames| world.pool.resize(frames).unwrap())
            },
        ]);
        world.finish(&[1, 1, 2, 2, 1]);
    });
}

/// If a change to the policy fails this, `before_a_move` needs other reads.
#[test]
fn the_races_with_a_move_have_one() {
    let scenario = || {
        let world = World::before_a_move();
        let address = || {
            world
                .file
                .read_if_resident(MOVED)
                .unwrap()
                .unwrap()
                .as_ptr()
        };
        let before = address();
        world.expect_original(MOVER);
        assert_ne!(address(), before);
    };
    shuttle::check_random(scenario, 1);
}

#[test]
fn a_move_against_a_write_and_reads() {
    explore(|| {
        let world = World::before_a_move();
        world.race(&[
            |world| world.expect_original(MOVER),
            |world| world.increment(MOVED),
            |world| {
                let seen = world
                    .file
                    .read_optimistic(MOVED, |view| view.get(0))
                    .unwrap();
                assert!(matches!(seen, Some([20 | 21])));
                assert!(matches!(world.value(MOVED), 20 | 21));
            },
        ]);
        world.finish(&[0, 1, 0, 0, 0, 0, 0, 0]);
    });
}

#[test]
fn a_move_against_a_discard() {
    explore(|| {
        let world = World::before_a_move();
        let (mover, evictions) = (world.clone(), world.pool.stats().evictions);
        let mover = thread::spawn(move || mover.expect_original(MOVER));
        // Any sooner, and the discard would give the miss a free frame.
        while world.pool.stats().evictions == evictions {
            thread::yield_now();
        }
        world.file.discard(0..MOVER).unwrap();
        mover.join().unwrap();
        assert_eq!(world.value(MOVED), 0);
    });
}

#[test]
fn a_move_against_a_shrink() {
    explore(|| {
        let world = World::before_a_move();
        world.race(&[
            |world| world.expect_original(MOVER),
            |world| world.pool.resize(2).unwrap(),
        ]);
        world.finish(&[0; 8]);
    });
}

#[test]
fn close_against_a_write() {
    explore(|| {
        let world = World::new(2, 2);
        let writer = world.clone();
        let writes = thread::spawn(move || {
            let first = writer.file.write(0).map(|mut page| increment(&mut page));
            let second = writer.file.overwrite(1).map(|mut page| page.fill(7));
            [first, second].map(|outcome| outcome.map_err(|error| error.kind()))
        });
        world.file.close().unwrap();
        for ((page, written), outcome) in [(0, 11), (1, 7)].into_iter().zip(writes.join().unwrap())
        {
            assert!(matches!(outcome, Ok(()) | Err(ErrorKind::Closed)));
            assert_eq!(
                world.durable(page),
                if outcome.is_ok() {
                    written
                } else {
                    original(page)
                }
            );
        }
    });
}

#[test]
fn reads_left_in_flight_block_nobody() {
    explore(|| {
        let world = World::new(8, 12);
        world.race(&[
            |world| {
                world.file.prefetch(0..2).unwrap();
                world.file.stream(2..4).start();
                let mut dropped = Box::pin(world.file.write_async(4));
                drop(
                    dropped
                        .as_mut()
                        .poll(&mut Context::from_waker(Waker::noop())),
                );
            },
            |world| {
                [4, 3, 0]
                    .into_iter()
                    .for_each(|page| world.expect_original(page))
            },
            |world| {
                assert_eq!(
                    future::block_on(world.file.read_async(1)).unwrap()[0],
                    original(1)
                )
            },
        ]);
        world.finish(&[0; 12]);
    });
}

#[test]
fn futures_wait_for_latches_and_dirty_victims() {
    explore(|| {
        let world = World::new(2, 3);
        let add: fn(&World) = |world| {
            for page in 0..3 {
                increment(&mut future::block_on(world.file.write_async(page)).unwrap());
            }
        };
        world.race(&[add, add]);
        world.finish(&[2; 3]);
    });
}

#[test]
fn upgrades_against_each_other_and_write_back() {
    explore(|| {
        let world = World::new(2, 1);
        let add: fn(&World) = |world| {
            let reader = world.file.read(0).unwrap();
            let seen = reader[0];
            let mut writer = match reader.upgrade().unwrap() {
                bufpool::Upgrade::MayHaveChanged(writer) => writer,
                bufpool::Upgrade::Unchanged(writer) => {
                    assert_eq!(writer[0], seen);
                    writer
                }
            };
            increment(&mut writer);
            let written = writer[0];
            assert_eq!(writer.downgrade()[0], written);
        };
        world.race(&[add, add, |world| world.file.flush().unwrap()]);
        world.finish(&[2]);
    });
}

#[test]
fn the_log_stays_ahead_and_the_oldest_number_is_never_too_new() {
    explore(|| {
        // A page's value is the number of the record that describes it.
        let logged = Arc::new(AtomicU64::new(original(0).into()));
        let confirmed = logged.clone();
        let hook = move |lsn| Ok(_ = confirmed.fetch_max(lsn, SeqCst));
        let world = World::with(2, 1, false, FileOptions::new().write_ahead(hook));
        world
            .disk
            .observe_writes(move |_, _, bytes| assert!(u64::from(bytes[0]) <= logged.load(SeqCst)));
        let change: fn(&World) = |world| world.increment_logged(0);
        change(&world);
        world.race(&[
            change,
            |world| world.file.flush().unwrap(),
            |world| {
                let oldest = world.file.oldest_unflushed_lsn();
                assert!(oldest == Some(11) || world.durable(0) >= 11);
            },
        ]);
        assert_eq!(world.pool.checkpoint(13).unwrap(), 13);
    });
}

#[test]
fn an_incremental_checkpoint_against_writes_eviction_and_write_back() {
    explore(|| {
        let world = World::with(2, 3, true, FileOptions::new().write_ahead(|_| Ok(())));
        world.increment_logged(0);
        world.race(&[
            |world| {
                [0, 1, 2]
                    .into_iter()
                    .for_each(|page| world.increment_logged(page))
            },
            |world| {
                assert_eq!(world.pool.checkpoint_before(12, Pace::new()).unwrap(), 12);
                assert!(world.durable(0) >= 11);
            },
            |world| {
                world.file.write_back().unwrap();
                assert!(world.disk.live_image(PATH).unwrap()[0] >= 11);
            },
        ]);
        world.finish(&[2, 1, 1]);
    });
}

#[test]
fn shared_async_flushes_cover_each_callers_writes() {
    explore(|| {
        let world = World::new(3, 2);
        world.race(&[
            |world| {
                world.increment(0);
                future::block_on(world.file.flush_async()).unwrap();
                assert_eq!(world.durable(0), 11);
            },
            |world| {
                world.increment(1);
                future::block_on(world.file.flush_async()).unwrap();
                assert_eq!(world.durable(1), 21);
            },
            |world| {
                let mut dropped = Box::pin(world.file.flush_async());
                drop(
                    dropped
                        .as_mut()
                        .poll(&mut Context::from_waker(Waker::noop())),
                );
            },
        ]);
    });
}

#[test]
fn checkpoints_of_two_files_against_a_close_and_a_temporary_file() {
    explore(|| {
        let world = World::with(3, 1, true, FileOptions::new());
        world.increment_logged(0);
        world.race(&[
            |world| {
                assert_eq!(
                    future::block_on(world.pool.checkpoint_async(12)).unwrap(),
                    12
                );
                assert_eq!(world.durable(0), 11);
            },
            |world| {
                for options in [
                    FileOptions::new().create(true),
                    FileOptions::new().temporary(true),
                ] {
                    let other = world.pool.open("other", options).unwrap();
                    other.write_at(0, &[5; 3 * PAGE]).unwrap();
                    other.close().unwrap();
                }
                assert_eq!(world.disk.durable_image("other").unwrap(), [5; 3 * PAGE]);
            },
        ]);
        world.finish(&[1]);
    });
}

#[test]
fn writers_at_the_dirty_limit_against_a_guard_and_a_flush() {
    explore(|| {
        let builder = Pool::builder().max_dirty_share(0.5);
        let world = World::built(builder, 4, 4, FileOptions::new());
        world.race(&[
            |world| {
                let mut held = world.file.write(0).unwrap();
                increment(&mut held);
                [1, 2].into_iter().for_each(|page| world.increment(page));
            },
            |world| increment(&mut future::block_on(world.file.write_async(3)).unwrap()),
            |world| world.file.flush().unwrap(),
        ]);
        world.finish(&[1; 4]);
    });
}
