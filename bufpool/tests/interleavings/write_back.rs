//! Write-back, the log, checkpoints and the dirty limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Waker};

use bufpool::{FileOptions, Pace, Pool};
use shuttle::future;

use crate::explore;
use crate::world::{PAGE, PATH, World, increment, original};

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
