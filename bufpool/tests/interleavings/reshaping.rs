//! Truncating, discarding, closing, resizing and moving pages.

use bufpool::ErrorKind;
use shuttle::thread;

use crate::explore;
use crate::world::{MOVED, MOVER, World, increment, original};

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

/// If a change to the policy fails this, `before_a_move_from` needs other reads.
#[test]
fn the_races_with_a_move_have_one() {
    let scenario = || {
        let (world, before) = World::before_a_move_from();
        world.expect_original(MOVER);
        assert_ne!(world.address_of(MOVED), before);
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
