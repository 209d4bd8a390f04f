//! Incremental and async checkpoints, and the limit on dirty pages.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use bufpool::sim::{Disk, Fault};
use bufpool::{ErrorKind, File, FileOptions, Pace, Pool};
use bufpool_tests::PAGE;
use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;

use crate::support::*;

fn durable_bytes(disk: &Disk, file: &File) -> Vec<u8> {
    let image = disk.durable_image(file.path()).unwrap();
    image.into_iter().step_by(PAGE).collect()
}

fn record_pages_written(disk: &Disk) -> Arc<Mutex<Vec<u64>>> {
    let pages = Arc::new(Mutex::new(Vec::new()));
    let seen = pages.clone();
    disk.observe_writes(move |_, offset, bytes| {
        let first = offset / PAGE as u64;
        seen.lock()
            .unwrap()
            .extend(first..first + (bytes.len() / PAGE) as u64);
    });
    pages
}

#[test]
fn an_incremental_checkpoint_writes_only_old_changes_and_the_oldest_first() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 32);
    let [first, second, later] =
        ["1", "2", "3"].map(|name| create(&pool, name, FileOptions::new(), 8));
    let changes = [
        (&first, 5),
        (&second, 2),
        (&first, 0),
        (&first, 7),
        (&first, 5),
        (&later, 1),
    ];
    for (lsn, (file, page)) in (1..).zip(changes) {
        change(file, page, lsn);
    }
    fill(&second, 6, 99);
    let (written, syncs) = (record_pages_written(&disk), pool.stats().device_syncs);

    assert_eq!(pool.checkpoint_before(4, Pace::new().depth(1)).unwrap(), 4);
    assert_eq!(*written.lock().unwrap(), [5, 2, 0]);
    assert_eq!(pool.stats().device_syncs, syncs + 2);
    assert_eq!(durable_bytes(&disk, &first), [3, 0, 0, 0, 0, 5, 0, 0]);
    assert_eq!(durable_bytes(&disk, &second), [0, 0, 2, 0, 0, 0, 0, 0]);
    assert_eq!(first.oldest_unflushed_lsn(), Some(4));
}

#[test]
fn an_incremental_checkpoint_syncs_what_was_written_before_it_and_reports_failures() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 8);
    let file = create(&pool, "data", FileOptions::new(), 2);
    change(&file, 0, 1);
    file.write_back().unwrap();
    change(&file, 1, 2);
    disk.set_fault_rate(Fault::Write, 1.0);
    assert_eq!(pool.checkpoint_before(2, Pace::new()).unwrap(), 2);
    assert_eq!(durable_bytes(&disk, &file), [1, 0]);
    expect_error(
        pool.checkpoint_before(3, Pace::new()),
        ErrorKind::Io,
        "page 1",
    );
    assert_eq!(file.oldest_unflushed_lsn(), Some(2));
    for pace in [Pace::new().depth(0), Pace::new().pages_per_second(0)] {
        expect_error(
            pool.checkpoint_before(3, pace),
            ErrorKind::InvalidArgument,
            "at least 1",
        );
    }
}

#[test]
fn a_paced_checkpoint_is_never_ahead_of_its_rate() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 64);
    let file = create(&pool, "data", FileOptions::new(), 41);
    (0..41).for_each(|page| change(&file, page, page + 1));
    let start = Instant::now();
    pool.checkpoint_before(99, Pace::new().pages_per_second(200))
        .unwrap();
    assert!(start.elapsed() >= Duration::from_millis(200));
    assert_eq!(file.oldest_unflushed_lsn(), None);
}

#[test]
fn a_checkpoint_leaves_clean_files_alone() {
    let disk = Disk::new(1);
    let pool = Pool::builder()
        .simulated_disk(disk.clone())
        .frames(64)
        .build()
        .unwrap();
    let files: Vec<File> = (0..50)
        .map(|name| create(&pool, name.to_string(), FileOptions::new(), 1))
        .collect();
    files[..20].iter().for_each(|file| change(file, 0, 7));
    let operations = disk.operations();
    assert_eq!(pool.checkpoint(8).unwrap(), 8);
    assert_eq!(disk.operations() - operations, 2 * 20);
    assert!(
        files[..20]
            .iter()
            .all(|file| durable_bytes(&disk, file) == [7])
    );
}

#[test]
fn async_flushes_leave_the_log_to_another_thread_and_outlive_their_futures() {
    let disk = Disk::new(1);
    let (pool, log) = (pool_on(&disk, 8), StuckLog::default());
    let file = create(&pool, "data", log.options(), 2);
    change(&file, 0, 1);
    assert!(file.flush_async().now_or_never().is_none());
    log.await_a_call();
    change(&file, 1, 2);
    let mut flushes = join_all((0..200).map(|_| file.flush_async()));
    let mut checkpoint = Box::pin(pool.checkpoint_async(3));
    assert!((&mut flushes).now_or_never().is_none() && (&mut checkpoint).now_or_never().is_none());
    assert!(pool.flush_async().now_or_never().is_none());
    let syncs = pool.stats().device_syncs;

    log.release();
    assert!(block_on(flushes).iter().all(Result::is_ok));
    assert_eq!(durable_bytes(&disk, &file), [1, 2]);
    assert_eq!(block_on(checkpoint).unwrap(), 3);
    assert!(pool.stats().device_syncs <= syncs + 2);
    assert!(!log.callers().contains(&thread::current().id()));

    disk.set_fault_rate(Fault::Sync, 1.0);
    change(&file, 0, 3);
    expect_error(block_on(file.flush_async()), ErrorKind::Poisoned, "sync");
    expect_error(
        block_on(pool.checkpoint_async(4)),
        ErrorKind::Poisoned,
        "sync",
    );
}

#[test]
fn dirty_pages_stay_within_the_limit_and_with_none_are_not_written_early() {
    const PAGES: u64 = 800;
    for (limit, background_writer, is_async) in [
        (None, true, false),
        (Some(0.1), true, false),
        (Some(0.1), true, true),
        (Some(0.1), false, false),
    ] {
        let disk = Disk::new(1);
        let builder = Pool::builder().simulated_disk(disk.clone()).frames(1000);
        let builder = limit
            .into_iter()
            .fold(builder, |builder, share| builder.max_dirty_share(share));
        let pool = builder
            .background_writer(background_writer)
            .build()
            .unwrap();
        let slow_log = FileOptions::new().write_ahead(|_| {
            thread::sleep(Duration::from_millis(1));
            Ok(())
        });
        let file = create(&pool, "data", slow_log, PAGES);
        let written = record_pages_written(&disk);
        for page in 0..PAGES {
            match is_async {
                true => block_on(file.overwrite_async(page)).unwrap().set_lsn(page),
                false => file.overwrite(page).unwrap().set_lsn(page),
            }
            let unwritten = page as usize + 1 - written.lock().unwrap().len();
            assert!(limit.is_none() || unwritten <= 100, "{unwritten}");
        }
        let written = written.lock().unwrap().clone();
        assert_eq!(written.is_empty(), limit.is_none());
        assert!(
            !written.contains(&(PAGES - 1)),
            "the newest page went early"
        );
    }
    for share in [0.0, 1.5, f64::NAN] {
        let built = Pool::builder().max_dirty_share(share).build();
        expect_error(built, ErrorKind::InvalidArgument, "max_dirty_share");
    }
}

#[test]
fn the_limit_does_not_stop_a_writer_whose_pages_cannot_go() {
    let disk = Disk::new(1);
    let builder = Pool::builder().simulated_disk(disk.clone()).frames(32);
    let pool = builder.max_dirty_share(0.1).build().unwrap();
    let file = create(&pool, "data", FileOptions::new(), 20);
    let held: Vec<_> = (0..10).map(|page| file.overwrite(page).unwrap()).collect();
    disk.set_fault_rate(Fault::Write, 1.0);
    drop(held);
    (10..20).for_each(|page| fill(&file, page, 1));
    expect_error(file.flush(), ErrorKind::Io, "cannot write");
}
