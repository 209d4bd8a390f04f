//! The kernel reports a failed write once, and then goes on showing what it could not store.

use std::fs;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use bufpool::{DirectIo, ErrorKind, File, FileOptions, Result};
use bufpool_tests::PAGE;
use bufpool_tests::machine::Weather;

use crate::{after_a_cut, contents, marked, store, with_each_engine};

fn failing_marked_writes() -> Weather {
    Weather {
        marked_write_failures: 1.0,
        ..Weather::default()
    }
}

/// Fails the sync of `change` to a buffered file, and recovers as documented. Redo skips what looks
/// up to date, so all that the file then shows must be on the disk after a flush.
fn reopen_after_failed_sync(before: &[u8], change: impl Fn(&File) -> Result<()>) {
    with_each_engine(PAGE, |machine, pool| {
        let path = store(machine, "data", before);
        let options = FileOptions::new().direct(DirectIo::Off);
        // A failed write may land all the same, which shows nothing.
        let lost_a_write = (0..30).any(|_| {
            store(machine, "data", before);
            let file = pool.open(&path, options.clone()).unwrap();
            change(&file).unwrap();
            let intended = contents(&file);
            machine.set_weather(failing_marked_writes());
            assert_eq!(file.flush().unwrap_err().kind(), ErrorKind::Poisoned);
            machine.set_weather(Weather::default());
            assert_eq!(file.close().unwrap_err().kind(), ErrorKind::Poisoned);

            let file = pool.open(&path, options.clone()).unwrap();
            let shown = contents(&file);
            file.close().unwrap();
            let stored = after_a_cut(machine, &path);
            assert_eq!(stored.len(), shown.len());
            assert!(stored == shown);
            stored != intended
        });
        assert!(lost_a_write);
    });
}

#[test]
fn a_reopened_file_shows_the_disks_page() {
    reopen_after_failed_sync(&[1; PAGE], |file| file.write_at(0, &marked(PAGE)));
}

#[test]
fn a_reopened_file_shows_the_disks_hole() {
    reopen_after_failed_sync(&[], |file| file.write_at(0, &marked(PAGE)));
}

#[test]
fn a_reopened_file_shows_the_disks_length() {
    reopen_after_failed_sync(&[1; 100], |file| {
        file.write(0)?.copy_from_slice(&marked(PAGE));
        Ok(())
    });
}

/// A crash can keep an append's bytes and lose its length. Growth zeroes them with a write of its
/// own, and stores the new length whether or not that write succeeds.
#[test]
fn failed_growth_uncovers_nothing_that_a_crash_left_past_the_end() {
    const LEN: usize = 512;
    #[repr(align(4096))]
    struct Aligned([u8; LEN]);

    with_each_engine(LEN, |machine, pool| {
        // Often enough for the zeros not to land in spite of the failure.
        for _ in 0..4 {
            let path = store(machine, "data", &marked(LEN));
            let other = fs::File::open(store(machine, "other", &[1])).unwrap();
            let mut direct = fs::File::options();
            direct.write(true).custom_flags(libc::O_DIRECT);
            let appender = direct.open(&path).unwrap();
            appender
                .write_all_at(&Aligned([2; LEN]).0, LEN as u64)
                .unwrap();
            // Flushes the disk, and commits nothing.
            other.sync_data().unwrap();
            machine.cut_power();
            drop((appender, other));
            machine.restart();

            let options = FileOptions::new().direct(DirectIo::Off);
            let file = pool.open(&path, options.clone()).unwrap();
            let mut expected = contents(&file);
            machine.set_weather(failing_marked_writes());
            let _ = file.set_page_count(4).and_then(|()| file.flush());
            machine.set_weather(Weather::default());
            drop(file);
            let shown = contents(&pool.open(&path, options).unwrap());
            expected.resize(shown.len(), 0);
            assert!(shown == expected);
        }
    });
}
