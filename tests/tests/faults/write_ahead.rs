//! The write-ahead hook: what it is asked, and what happens when it fails.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bufpool::sim::Disk;
use bufpool::{ErrorKind, File, FileOptions, Pool};
use bufpool_tests::{Fixture, PAGE};

use crate::support::*;

fn fill_logged(file: &File, page: u64, lsn: u64) {
    let mut guard = file.write(page).unwrap();
    guard.set_lsn(lsn);
    guard.fill(1);
}

#[test]
fn the_hook_hears_the_newest_number_and_the_oldest_waits_for_the_sync() {
    let (disk, asked) = (Disk::new(1), Arc::new(Mutex::new(Vec::new())));
    let record = asked.clone();
    let options = FileOptions::new().write_ahead(move |lsn| {
        record.lock().unwrap().push(lsn);
        Ok(())
    });
    let file = create(&pool_on(&disk, 1), "data", options, 2);
    fill_logged(&file, 0, 10);
    fill_logged(&file, 0, 20);
    fill_logged(&file, 1, 30);
    assert_eq!(disk.live_image("data").unwrap()[..PAGE], [1; PAGE]);
    assert_eq!(file.oldest_unflushed_lsn(), Some(10));
    file.flush().unwrap();
    assert_eq!(file.oldest_unflushed_lsn(), None);
    // A change with no number does not trouble the log.
    fill(&file, 1, 2);
    file.flush().unwrap();
    assert_eq!(*asked.lock().unwrap(), [20, 30]);
}

#[test]
fn a_hook_that_fails_or_panics_holds_pages_back_until_it_works() {
    type Failure = fn() -> io::Result<()>;
    let failures: [(Failure, _); 2] = [
        (|| Err(io::Error::other("no log")), "no log"),
        (|| panic!("a test of a panicking hook"), "the hook panicked"),
    ];
    for (fail, words) in failures {
        let is_broken = Arc::new(AtomicBool::new(true));
        let broken = is_broken.clone();
        let options = double_written()
            .write_ahead(move |_| if broken.load(SeqCst) { fail() } else { Ok(()) });
        let fixture = Fixture::with(Pool::builder().frames(2), options, 3);
        let (file, side) = (&fixture.file, fixture.path("data.dw"));
        let empty_side = std::fs::read(&side).unwrap();
        fill_logged(file, 0, 7);
        fill_logged(file, 1, 8);

        expect_error(file.read(2), ErrorKind::WriteAhead, words);
        expect_error(file.flush(), ErrorKind::WriteAhead, words);
        expect_error(fixture.pool.resize(1), ErrorKind::WriteAhead, words);
        expect_error(file.close(), ErrorKind::WriteAhead, words);
        assert_eq!(file.oldest_unflushed_lsn(), Some(7));
        assert!(is_zero(&fixture.on_disk()) && std::fs::read(&side).unwrap() == empty_side);

        is_broken.store(false, SeqCst);
        // The background writer may have failed once more since the last flush.
        file.flush()
            .or_else(|_| file.flush())
            .or_else(|_| file.flush())
            .unwrap();
        assert_eq!(file.oldest_unflushed_lsn(), None);
        assert_eq!(fixture.on_disk()[PAGE], 1);
        assert_filled(file, 2, 0);
    }
}
