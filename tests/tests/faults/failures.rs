//! What each kind of disk failure does to the calls that meet it, and to those that follow.

use std::io;

use bufpool::sim::{Disk, Fault};
use bufpool::{ErrorKind, File, FileOptions, Pool};
use bufpool_tests::{Fixture, PAGE, engines};
use futures::executor::block_on;

use crate::support::*;

fn plain_file(frames: usize, pages: u64) -> (Disk, Pool, File) {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, frames);
    let file = create(&pool, "data", FileOptions::new(), pages);
    (disk, pool, file)
}

#[test]
fn a_failed_read_leaves_nothing_cached() {
    let (disk, _pool, file) = plain_file(1, 2);
    fill(&file, 0, 1);
    assert_filled(&file, 1, 0);
    disk.set_fault_rate(Fault::Read, 1.0);
    expect_error(file.read(0), ErrorKind::Io, "data, page 0: cannot read");
    assert!(!file.is_resident(0));
    disk.clear_faults();
    assert_filled(&file, 0, 1);
}

#[test]
fn a_failed_sync_poisons_its_file_alone_until_it_is_reopened() {
    let (disk, pool, file) = plain_file(8, 4);
    let other = create(&pool, "other", FileOptions::new(), 1);
    fill(&file, 0, 1);
    file.flush().unwrap();
    file.write(1).unwrap().set_lsn(5);
    file.prefetch([2]).unwrap();
    while !file.is_resident(2) {}
    disk.set_fault_rate(Fault::Sync, 1.0);
    expect_error(file.flush(), ErrorKind::Poisoned, "the sync failed");
    disk.clear_faults();

    fill(&other, 0, 2);
    let refused = [
        file.flush(),
        file.write(0).map(drop),
        file.read(2).map(drop),
        file.read(3).map(drop),
        file.set_page_count(1),
        file.discard(0..1),
        pool.checkpoint(6).map(drop),
    ];
    for outcome in refused {
        expect_error(outcome, ErrorKind::Poisoned, "data");
    }
    assert_eq!(file.oldest_unflushed_lsn(), Some(5));
    assert_eq!(disk.durable_image("other").unwrap(), [2; PAGE]);

    expect_error(file.close(), ErrorKind::Poisoned, "data");
    expect_error(file.close(), ErrorKind::Poisoned, "data");
    assert_eq!(pool.checkpoint(6).unwrap(), 5, "recovery needs the record");
    let reopened = pool.open("data", FileOptions::new()).unwrap();
    assert_filled(&reopened, 0, 1);
    assert_eq!(pool.checkpoint(6).unwrap(), 6);
    reopened.close().unwrap();
}

#[test]
fn a_close_that_fails_can_be_tried_again() {
    let (disk, pool, file) = plain_file(4, 1);
    fill(&file, 0, 1);
    disk.set_fault_rate(Fault::Write, 1.0);
    expect_error(file.close(), ErrorKind::Io, "cannot write");
    expect_error(
        pool.open("data", FileOptions::new()),
        ErrorKind::Locked,
        "data",
    );
    file.write(0).unwrap()[0] = 2;
    disk.clear_faults();
    file.close().unwrap();
    assert_eq!(
        disk.durable_image("data").unwrap(),
        [&[2][..], &[1; PAGE - 1]].concat()
    );
}

#[test]
fn dropping_a_file_that_cannot_be_written_frees_the_lock_and_the_frames() {
    let (disk, pool, file) = plain_file(2, 4);
    (0..2).for_each(|page| fill(&file, page, 1));
    disk.set_fault_rate(Fault::Write, 1.0);
    drop(file);
    let file = pool.open("data", FileOptions::new()).unwrap();
    assert_filled(&file, 3, 0);
}

#[test]
fn a_full_disk_with_every_frame_dirty_is_an_error_and_loses_nothing() {
    for (frames, background_writer) in [(1, false), (8, false), (8, true), (600, true)] {
        let disk = Disk::new(1);
        let builder = Pool::builder().simulated_disk(disk.clone()).frames(frames);
        let pool = builder
            .background_writer(background_writer)
            .build()
            .unwrap();
        let dirty = frames as u64;
        let file = create(&pool, "data", FileOptions::new(), dirty + 1);
        disk.set_capacity_bytes(Some(0));
        (0..dirty).for_each(|page| fill(&file, page, 1));
        let refused = [
            file.read(dirty).map(drop),
            file.overwrite(dirty).map(drop),
            block_on(file.read_async(dirty)).map(drop),
            file.stream([dirty]).next().unwrap().map(drop),
            file.flush(),
        ];
        for outcome in refused {
            let error = expect_error(outcome, ErrorKind::Io, "cannot write");
            assert_eq!(io::Error::from(error).kind(), io::ErrorKind::StorageFull);
        }
        (0..dirty).for_each(|page| assert_filled(&file, page, 1));

        disk.clear_faults();
        // The background writer may have failed once more since the last flush.
        file.flush()
            .or_else(|_| file.flush())
            .or_else(|_| file.flush())
            .unwrap();
        assert_eq!(
            disk.durable_image("data").unwrap()[..frames * PAGE],
            vec![1; frames * PAGE]
        );
        assert_filled(&file, dirty, 0);
    }
}

#[test]
fn reads_go_on_through_the_clean_frames_of_a_full_disk() {
    for clean_frames in [1, 16] {
        let (disk, pool, file) = plain_file(32, 32);
        let other = create(&pool, "other", FileOptions::new(), 100);
        (0..100).for_each(|page| fill(&other, page, page as u8));
        other.flush().unwrap();
        disk.set_capacity_bytes(Some(disk.used_bytes()));
        let dirty = 0..32 - clean_frames;
        dirty.clone().for_each(|page| fill(&file, page, 1));
        (0..300).for_each(|step| assert_filled(&other, step % 100, (step % 100) as u8));
        other.flush().unwrap();
        dirty.for_each(|page| assert_filled(&file, page, 1));
    }
}

#[test]
fn a_file_that_cannot_be_written_does_not_fail_the_misses_of_another() {
    for frames in [4, 64, 1024] {
        let (_disk, pool, healthy) = plain_file(frames, 2000);
        let no_log = FileOptions::new().write_ahead(|_| Err(io::Error::other("no log")));
        let sick = create(&pool, "sick", no_log, 2000);
        for page in 0..frames as u64 / 2 {
            sick.overwrite(page).unwrap().set_lsn(1);
        }
        (0..2000).for_each(|page| fill(&healthy, page, 1));
        healthy.flush().unwrap();
        assert_eq!(sick.oldest_unflushed_lsn(), Some(1));
    }
}

#[test]
fn discarding_makes_room_on_a_full_disk() {
    let (disk, _pool, file) = plain_file(4, 2);
    fill(&file, 0, 1);
    file.flush().unwrap();
    disk.set_capacity_bytes(Some(disk.used_bytes()));
    fill(&file, 1, 2);
    expect_error(file.flush(), ErrorKind::Io, "page 1");
    file.discard(0..1).unwrap();
    file.flush().unwrap();
    assert_eq!(
        disk.durable_image("data").unwrap(),
        [[0; PAGE], [2; PAGE]].concat()
    );
}

#[test]
fn a_failed_eviction_reaches_the_next_flush_once() {
    let (disk, _pool, file) = plain_file(1, 2);
    fill(&file, 0, 1);
    disk.set_fault_rate(Fault::Write, 1.0);
    expect_error(file.read(1), ErrorKind::Io, "page 0: cannot write");
    disk.clear_faults();
    expect_error(file.flush(), ErrorKind::Io, "page 0: cannot write");
    assert_eq!(disk.durable_image("data").unwrap()[..PAGE], [1; PAGE]);
    file.flush().unwrap();
}

#[test]
fn a_failed_truncation_or_shrink_keeps_every_page() {
    let (disk, pool, file) = plain_file(4, 4);
    (0..4).for_each(|page| fill(&file, page, 1));
    disk.set_fault_rate(Fault::Resize, 1.0);
    disk.set_fault_rate(Fault::Write, 1.0);
    expect_error(
        file.set_page_count(1),
        ErrorKind::Io,
        "cannot change the size",
    );
    expect_error(pool.resize(1), ErrorKind::Io, "cannot write");
    assert_eq!((file.page_count(), pool.frames()), (4, 4));
    (0..4).for_each(|page| assert_filled(&file, page, 1));
}

#[test]
fn truncating_and_growing_a_real_file_never_brings_old_bytes_back() {
    const LEN: usize = 12 * PAGE;
    for engine in engines() {
        for kept in [0, 100, PAGE, 9 * PAGE + 513, LEN - 1] {
            let builder = Pool::builder().frames(8).engine(engine);
            let fixture = Fixture::with(builder, FileOptions::new(), 0);
            let file = &fixture.file;
            // Leaves pages on the disk only, clean, dirty and being read.
            file.write_at(0, &[1; LEN]).unwrap();
            file.flush().unwrap();
            file.write_at(9 * PAGE as u64, &[1; PAGE]).unwrap();
            file.prefetch(0..2).unwrap();
            file.set_len(kept as u64).unwrap();
            file.set_len(LEN as u64).unwrap();

            let expected = [vec![1; kept], vec![0; LEN - kept]].concat();
            let mut found = vec![9; LEN];
            file.read_at(0, &mut found).unwrap();
            file.flush().unwrap();
            assert!(
                found == expected && fixture.on_disk() == expected,
                "{kept} bytes kept"
            );
        }
    }
}

#[test]
fn a_flush_stores_a_length_that_only_a_live_guard_has_reached() {
    let (disk, _pool, file) = plain_file(4, 0);
    file.set_len(100).unwrap();
    file.flush().unwrap();
    let _guard = file.write(0).unwrap();
    file.set_page_count(1).unwrap();
    file.flush().unwrap();
    assert_eq!(disk.durable_image(file.path()).unwrap().len(), PAGE);
}

#[test]
fn write_back_reaches_the_device_with_no_sync() {
    let (disk, pool, file) = plain_file(4, 2);
    let syncs = pool.stats().device_syncs;
    fill(&file, 1, 7);
    file.write_back().unwrap();
    assert_eq!(disk.live_image(file.path()).unwrap()[PAGE], 7);
    assert_eq!(pool.stats().device_syncs, syncs);
    file.flush().unwrap();
    assert_eq!(disk.durable_image(file.path()).unwrap()[PAGE], 7);
}
