//! Hits, misses and latches.

use std::task::{Context, Waker};

use bufpool::ErrorKind;
use bufpool::sim::Fault;
use shuttle::future;

use crate::explore;
use crate::world::{PAGE, World, increment, original, pause};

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
