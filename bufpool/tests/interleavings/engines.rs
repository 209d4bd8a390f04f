//! Appends, pins, holds, optimistic guards and waiting for a frame.

use std::time::Duration;

use bufpool::{ErrorKind, FileOptions, Pool};
use shuttle::{future, thread};

use crate::explore;
use crate::world::{MOVED, MOVER, PAGE, PATH, World, increment, original, pause};

impl World {
    /// Gives the page what it would have had at the start.
    fn append(&self) -> bufpool::Result<u64> {
        let mut page = self.file.append()?;
        assert_eq!((page[0], page[PAGE - 1]), (0, 0));
        let number = page.page();
        page.fill(original(number));
        Ok(number)
    }

    fn durable_pages(&self) -> u64 {
        (self.disk.durable_image(PATH).unwrap().len() / PAGE) as u64
    }

    /// Whatever an optimistic guard vouches for must be one of these.
    fn look_optimistically(&self, page: u64, values: &[u8]) {
        let seen = self.file.optimistic(page).unwrap();
        let ([first], (), [last]) = (seen.get(0).unwrap(), pause(), seen.get(PAGE - 1).unwrap());
        assert!(!seen.is_current() || (first == last && values.contains(&first)));
    }
}

#[test]
fn appends_against_each_other_a_flush_and_a_reader_of_the_last_page() {
    explore(|| {
        let world = World::new(3, 1);
        world.race(&[
            |world| (0..2).for_each(|_| _ = world.append().unwrap()),
            |world| {
                let page = world.append().unwrap();
                world.file.flush().unwrap();
                assert_eq!(world.durable(page), original(page));
            },
            |world| world.expect_original(world.file.page_count() - 1),
        ]);
        assert_eq!(world.file.page_count(), 4);
        world.finish(&[0; 4]);
    });
}

#[test]
fn an_append_against_a_truncation_a_late_miss_and_a_flush() {
    explore(|| {
        let world = World::new(3, 2);
        let appender = world.clone();
        let appended = thread::spawn(move || appender.append().unwrap());
        world.race(&[
            |world| world.file.set_page_count(1).unwrap(),
            |world| match world.try_value(1) {
                Ok(value) => assert_eq!(value, original(1)),
                Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfRange),
            },
            |world| world.file.flush().unwrap(),
        ]);
        // Page 2 came before the truncation and went with it, and page 1 came after.
        let pages = if appended.join().unwrap() == 2 { 1 } else { 2 };
        world.file.flush().unwrap();
        assert_eq!([world.file.page_count(), world.durable_pages()], [pages; 2]);
        assert!(!world.file.is_resident(2));
        world.finish(&[0; 2][..pages as usize]);
    });
}

#[test]
fn an_append_against_growth_and_close() {
    explore(|| {
        let world = World::new(3, 1);
        let appender = world.clone();
        let appended = thread::spawn(move || appender.append());
        world.file.ensure_page_count(2).unwrap();
        world.file.close().unwrap();
        match appended.join().unwrap() {
            Ok(page) => assert_eq!(
                (world.durable_pages(), world.durable(page)),
                (page + 1, original(page))
            ),
            Err(error) => assert_eq!(
                (error.kind(), world.durable_pages()),
                (ErrorKind::Closed, 2)
            ),
        }
    });
}

#[test]
fn pins_against_each_other_and_eviction() {
    explore(|| {
        let world = World::new(2, 4);
        world.expect_original(0);
        let pin: fn(&World) = |world| {
            let pin = world.file.pin(0).unwrap();
            increment(&mut pin.write().unwrap());
            assert!(world.file.is_resident(0));
        };
        let evict: fn(&World) = |world| (1..4).for_each(|page| world.expect_original(page));
        world.race(&[pin, pin, evict]);
        world.finish(&[2, 0, 0, 0]);
    });
}

#[test]
fn pins_against_shrinking() {
    explore(|| {
        let world = World::new(4, 4);
        (0..4).for_each(|page| world.increment(page));
        let early = world.file.pin(3).unwrap();
        world.race(&[
            |world| {
                let pin = world.file.pin(2).unwrap();
                increment(&mut pin.write().unwrap());
                assert!(world.file.is_resident(2));
            },
            |world| drop(world.file.pin(3).unwrap()),
            |world| world.pool.resize(2).unwrap(),
        ]);
        assert!(world.file.is_resident(3) && world.pool.gauges().pinned_pages == 1);
        drop(early);
        world.finish(&[1, 1, 2, 1]);
    });
}

#[test]
fn a_pin_and_an_owned_guard_against_close() {
    explore(|| {
        let world = World::new(2, 2);
        let (pin, mut guard) = (
            world.file.pin(0).unwrap(),
            world.file.write_owned(1).unwrap(),
        );
        let writes = thread::spawn(move || {
            increment(&mut guard);
            drop(guard);
            pin.write().map(|mut page| increment(&mut page))
        });
        world.file.close().unwrap();
        let outcome = writes.join().unwrap().map_err(|error| error.kind());
        let expected = [(Ok(()), 11), (Err(ErrorKind::Closed), 10)];
        assert!(expected.contains(&(outcome, world.durable(0))));
        assert_eq!(
            (world.durable(1), world.pool.gauges().pinned_pages),
            (21, 0)
        );
    });
}

#[test]
fn a_hold_against_checkpoints_eviction_and_shrinking() {
    explore(|| {
        let world = World::with(3, 4, true, FileOptions::new().write_ahead(|_| Ok(())));
        (world.disk).observe_writes(|_, _, bytes| assert!(!bytes.contains(&0xee)));
        (0..2).for_each(|page| world.expect_original(page));
        world.increment_logged(2);
        let (holder, held) = (world.clone(), world.file.hold(2).unwrap());
        world.increment_logged(2);
        let holder = thread::spawn(move || {
            held.keep_changes().unwrap();
            let held = holder.file.hold(2).unwrap();
            held.write().unwrap().fill(0xee);
        });
        world.race(&[
            |world| {
                let first_needed = world.pool.checkpoint(33).unwrap();
                assert!(first_needed >= 32 && u64::from(world.durable(2)) >= first_needed - 1);
            },
            |world| {
                world.expect_original(3);
                world.pool.resize(2).unwrap();
            },
        ]);
        holder.join().unwrap();
        world.finish(&[0, 0, 2, 0]);
    });
}

#[test]
fn an_optimistic_guard_against_a_write_an_eviction_and_its_frames_reuse() {
    explore(|| {
        let world = World::new(2, 4);
        world.expect_original(0);
        world.race(&[
            |world| (0..2).for_each(|_| world.look_optimistically(0, &[10, 11])),
            |world| {
                world.increment(0);
                (1..4).for_each(|page| world.expect_original(page));
            },
        ]);
        world.finish(&[1, 0, 0, 0]);
    });
}

#[test]
fn an_optimistic_guard_against_a_move() {
    explore(|| {
        let world = World::before_a_move();
        world.race(&[
            |world| world.look_optimistically(MOVED, &[original(MOVED)]),
            |world| world.expect_original(MOVER),
        ]);
    });
}

#[test]
fn optimistic_upgrades_against_each_other_readers_and_eviction() {
    explore(|| {
        let world = World::new(2, 3);
        let add: fn(&World) = |world| {
            loop {
                let seen = world.file.optimistic(0).unwrap();
                let [value] = seen.get(0).unwrap();
                if let Some(mut page) = seen.upgrade().unwrap() {
                    assert_eq!((page.page(), page[0]), (0, value));
                    return increment(&mut page);
                }
                thread::yield_now();
            }
        };
        world.race(&[add, add, |world| {
            (0..3).for_each(|page| _ = world.value(page))
        }]);
        world.finish(&[2, 0, 0]);
    });
}

/// With no limit to the wait, a lost wake-up is a deadlock.
#[test]
fn misses_wait_for_guards_and_pins_to_go() {
    explore(|| {
        let builder = Pool::builder().background_writer(false);
        let world = World::built(
            builder.wait_for_frame(Duration::MAX),
            1,
            4,
            FileOptions::new(),
        );
        world.race(&[
            |world| world.expect_original(0),
            |world| world.increment(1),
            |world| drop(world.file.pin(2).unwrap().read().unwrap()),
            |world| drop(future::block_on(world.file.read_async(3)).unwrap()),
        ]);
        world.finish(&[0, 1, 0, 0]);
    });
}
