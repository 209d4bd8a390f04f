//! Files whose pages are written only to make room.

use std::fs;

use bufpool::sim::Disk;
use bufpool::{ErrorKind, FileOptions, Pace, Pool};
use bufpool_tests::engines;
use bufpool_tests::victim::Victim;

use crate::support::*;

fn temporary() -> FileOptions {
    FileOptions::new().temporary(true)
}

#[test]
fn nothing_but_want_of_room_writes_a_temporary_file() {
    let builder = Pool::builder().simulated_disk(Disk::new(1)).frames(16);
    let pool = builder.max_dirty_share(0.1).build().unwrap();
    let file = create(&pool, "spill", temporary(), 10);
    (0..10).for_each(|page| change(&file, page, 1));
    file.flush().unwrap();
    file.write_back().unwrap();
    assert_eq!(pool.checkpoint(5).unwrap(), 5);
    assert_eq!(pool.checkpoint_before(5, Pace::new()).unwrap(), 5);
    file.close().unwrap();
    assert_eq!(pool.checkpoint(5).unwrap(), 5);
    fill(&create(&pool, "spill", temporary(), 1), 0, 1);
    assert_eq!(
        (pool.stats().device_writes, pool.stats().device_syncs),
        (0, 0)
    );
    let read_only = pool.open("spill", temporary().read_only(true));
    expect_error(read_only, ErrorKind::InvalidArgument, "read-only");
}

#[test]
fn a_temporary_file_spills_and_leaves_its_folder_as_it_was() {
    for engine in engines() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notes");
        fs::write(&path, "somebody's").unwrap();
        let pool = Pool::builder().frames(8).engine(engine).build().unwrap();
        let options = double_written().temporary(true);
        let files = [1, 2].map(|byte| (create(&pool, &path, options.clone(), 100), byte));
        for check in [fill, assert_filled] {
            (0..100).for_each(|page| {
                files
                    .iter()
                    .for_each(|(file, byte)| check(file, page, *byte))
            });
        }
        assert_eq!(pool.stats().device_syncs, 0);
        drop(files);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        assert_eq!(fs::read(&path).unwrap(), b"somebody's");
    }
}

#[test]
fn a_killed_process_leaves_no_temporary_file() {
    if let Some((path, _)) = Victim::orders() {
        let pool = Pool::builder().frames(8).build().unwrap();
        let file = create(&pool, path, temporary(), 100);
        loop {
            (0..100).for_each(|page| fill(&file, page, 1));
            Victim::report(1);
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let mut victim = Victim::spawn(&folder.path().join("spill"), 0);
    victim.await_reports(1);
    victim.kill();
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn pages_that_a_full_disk_refused_give_up_their_frames_once_it_has_room() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 16);
    let file = create(&pool, "spill", temporary(), 200);
    let pages = (0..200).step_by(2);
    disk.set_capacity_bytes(Some(0));
    let refused: Vec<u64> = pages
        .clone()
        .take_while(|&page| file.overwrite(page).is_ok())
        .collect();
    assert_eq!(refused.len(), 16);
    disk.clear_faults();
    pages.skip(16).for_each(|page| fill(&file, page, 1));
    assert!(!refused.iter().any(|&page| file.is_resident(page)));
}
