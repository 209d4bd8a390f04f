//! Pages whose changes are held back from the device.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bufpool::sim::{Disk, Fault};
use bufpool::{ErrorKind, File, FileOptions, HeldPage, Pace, Pool};
use bufpool_tests::PAGE;

use crate::support::{assert_filled, change, create, expect_error, fill, pool_on};

const COMMITTED: u8 = 1;
const UNCOMMITTED: u8 = 0xee;
const HELD: u64 = 7;

fn hold_with_changes(file: &File) -> HeldPage {
    fill(file, HELD, COMMITTED);
    let held = file.hold(HELD).unwrap();
    held.write().unwrap().fill(UNCOMMITTED);
    held
}

fn durable(disk: &Disk, page: u64) -> u8 {
    disk.durable_image("data").unwrap()[page as usize * PAGE]
}

#[test]
fn no_route_takes_held_changes_to_the_device_or_loses_earlier_ones() {
    type Route = fn(&Pool, &File);
    let churn: Route = |_, file| {
        let others = (0..64).filter(|&page| page != HELD).cycle();
        others.take(300).for_each(|page| fill(file, page, 2));
    };
    let routes: [Route; 7] = [
        churn,
        |_, file| file.flush().unwrap(),
        |_, file| file.write_back().unwrap(),
        |pool, _| _ = pool.checkpoint(9).unwrap(),
        |pool, _| _ = pool.checkpoint_before(9, Pace::new()).unwrap(),
        |pool, _| pool.resize(1).unwrap(),
        |_, file| file.close().unwrap(),
    ];
    for (route, dirty_share) in routes.into_iter().flat_map(|it| [(it, 1.0), (it, 0.2)]) {
        let disk = Disk::new(1);
        disk.observe_writes(|_, _, bytes| assert!(!bytes.contains(&UNCOMMITTED)));
        let builder = Pool::builder().simulated_disk(disk.clone()).frames(16);
        let builder = builder.background_writer(false);
        let pool = builder.max_dirty_share(dirty_share).build().unwrap();
        let file = create(&pool, "data", FileOptions::new(), 64);
        let held = hold_with_changes(&file);
        route(&pool, &file);
        match held.read() {
            Ok(page) => assert_eq!(page[0], UNCOMMITTED),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Closed),
        }
        // The hold is the last handle, and so closes the file.
        drop((file, held));
        assert_eq!(durable(&disk, HELD), COMMITTED);
    }
}

#[test]
fn a_flush_makes_the_change_before_a_hold_durable_and_the_kept_one_after() {
    let disk = Disk::new(1);
    let file = create(&pool_on(&disk, 4), "data", FileOptions::new(), 8);
    let held = hold_with_changes(&file);
    file.flush().unwrap();
    assert_eq!(durable(&disk, HELD), COMMITTED);
    held.keep_changes().unwrap();
    file.flush().unwrap();
    assert_eq!(durable(&disk, HELD), UNCOMMITTED);
}

#[test]
fn the_log_hears_of_held_numbers_only_once_kept_and_no_checkpoint_passes_them() {
    for keeps in [true, false] {
        let (disk, asked) = (Disk::new(1), Arc::new(AtomicU64::new(0)));
        let (pool, log) = (pool_on(&disk, 4), asked.clone());
        let hook = move |lsn| {
            log.fetch_max(lsn, SeqCst);
            Ok(())
        };
        let file = create(&pool, "data", FileOptions::new().write_ahead(hook), 8);
        change(&file, HELD, 10);
        let held = file.hold(HELD).unwrap();
        change(&file, HELD, 20);
        change(&file, HELD, 30);
        assert_eq!(file.oldest_unflushed_lsn(), Some(10));
        assert_eq!(pool.checkpoint_before(40, Pace::new()).unwrap(), 20);
        assert_eq!(pool.checkpoint(40).unwrap(), 20);
        assert_eq!((asked.load(SeqCst), durable(&disk, HELD)), (10, 10));
        match keeps {
            true => held.keep_changes().unwrap(),
            false => held.drop_changes(),
        }
        assert_eq!(file.oldest_unflushed_lsn(), keeps.then_some(20));
        assert_eq!(pool.checkpoint(40).unwrap(), 40);
        let last = if keeps { 30 } else { 10 };
        assert_eq!(
            (asked.load(SeqCst), durable(&disk, HELD)),
            (last.into(), last)
        );
        assert_eq!(file.read(HELD).unwrap()[0], last);
    }
}

#[test]
fn a_page_has_one_hold_at_a_time() {
    let file = create(&pool_on(&Disk::new(1), 4), "data", FileOptions::new(), 8);
    let held = hold_with_changes(&file);
    expect_error(file.hold(HELD), ErrorKind::Held, "page 7");
    drop(held);
    assert_filled(&file, HELD, COMMITTED);
    file.hold(HELD).unwrap().keep_changes().unwrap();
}

#[test]
fn taking_the_page_ends_its_hold_and_the_holder_is_told() {
    let cuts: [fn(&File); 2] = [
        |file| file.discard(HELD..HELD + 1).unwrap(),
        |file| {
            [2, 8]
                .into_iter()
                .for_each(|n| file.set_page_count(n).unwrap())
        },
    ];
    for cut in cuts {
        let file = create(&pool_on(&Disk::new(1), 4), "data", FileOptions::new(), 8);
        let held = hold_with_changes(&file);
        cut(&file);
        let newer = file.hold(HELD).unwrap();
        newer.write().unwrap().fill(3);
        expect_error(held.write(), ErrorKind::OutOfRange, "while it was held");
        expect_error(
            held.keep_changes(),
            ErrorKind::OutOfRange,
            "while it was held",
        );
        assert_filled(&file, HELD, 3);
        newer.drop_changes();
        assert_filled(&file, HELD, 0);
    }
}

#[test]
fn dropping_changes_does_not_undo_a_truncation_inside_the_page() {
    let file = create(&pool_on(&Disk::new(1), 1), "data", FileOptions::new(), 8);
    let held = hold_with_changes(&file);
    file.set_len(HELD * PAGE as u64 + 2).unwrap();
    file.flush().unwrap();
    held.write().unwrap().fill(UNCOMMITTED);
    held.drop_changes();
    assert_filled(&file, 0, 0);
    assert_eq!(file.read(HELD).unwrap()[..3], [COMMITTED, COMMITTED, 0]);
}

#[test]
fn a_leaked_hold_keeps_its_changes_off_the_device_and_the_log_from_being_trimmed() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 4);
    let file = create(&pool, "data", FileOptions::new(), 8);
    std::mem::forget(hold_with_changes(&file));
    change(&file, HELD, 5);
    file.close().unwrap();
    assert_eq!(durable(&disk, HELD), COMMITTED);
    assert_eq!(pool.checkpoint(9).unwrap(), 5);
    assert_eq!(pool.gauges(), bufpool::Gauges::default());
}

#[test]
fn a_discard_that_fails_leaves_a_hold_and_its_changes() {
    for keeps in [true, false] {
        let disk = Disk::new(1);
        let file = create(&pool_on(&disk, 4), "data", FileOptions::new(), 8);
        let held = hold_with_changes(&file);
        file.flush().unwrap();
        disk.set_fault_rate(Fault::Write, 1.0);
        file.discard(HELD..HELD + 1).unwrap_err();
        disk.set_fault_rate(Fault::Write, 0.0);
        assert_eq!(held.read().unwrap()[0], UNCOMMITTED);
        // The device may have zeroed the page, so it must be written again.
        assert_eq!(file.gauges().dirty_pages, 1);
        match keeps {
            true => held.keep_changes().unwrap(),
            false => held.drop_changes(),
        }
        file.flush().unwrap();
        let last = if keeps { UNCOMMITTED } else { COMMITTED };
        assert_eq!(durable(&disk, HELD), last);
    }
}
