//! What a checksum catches, and what it lets through.

use std::fs;

use bufpool::sim::Disk;
use bufpool::{ErrorKind, FileOptions, Pool};
use bufpool_tests::{Fixture, PAGE, engines};
use futures::executor::block_on;

use crate::support::*;

#[test]
fn damaged_and_misplaced_pages_fail_on_every_path() {
    for engine in engines() {
        let builder = Pool::builder().frames(64).engine(engine);
        let Fixture { file, pool, folder } = Fixture::with(builder, checksummed(), 8);
        let path = folder.path().join("data");
        (0..7).for_each(|page| fill(&file, page, 7));
        file.close().unwrap();
        let good = fs::read(&path).unwrap();
        // A flipped bit, a damaged trailer, a tear, and a whole page in the wrong place.
        damage(&path, PAGE + 100, &[6]);
        damage(&path, 3 * PAGE - 1, &[!good[3 * PAGE - 1]]);
        damage(&path, 3 * PAGE + 512, &[0; PAGE - 512]);
        damage(&path, 4 * PAGE, &good[..PAGE]);

        let file = pool.open(&path, checksummed()).unwrap();
        file.prefetch(0..8).unwrap();
        for page in 1..5 {
            let outcomes = [
                file.read(page).map(drop),
                file.write(page).map(drop),
                block_on(file.read_async(page)).map(drop),
                file.read_optimistic(page, |_| ()),
                file.read_at(page * file.page_len() as u64, &mut [0]),
                file.write_at(page * file.page_len() as u64, &[0]),
            ];
            for outcome in outcomes {
                let error = expect_error(outcome, ErrorKind::Corrupt, "checksum");
                assert_eq!((error.path(), error.page()), (Some(&*path), Some(page)));
            }
            assert!(!file.is_resident(page));
        }
        let readable: Vec<_> = file
            .stream(0..8)
            .flatten()
            .map(|page| page.page())
            .collect();
        assert_eq!(readable, [0, 5, 6, 7]);

        // The two ways to put a damaged page back into use.
        fill(&file, 1, 9);
        file.discard(2..3).unwrap();
        file.close().unwrap();
        let file = pool.open(&path, checksummed()).unwrap();
        assert_filled(&file, 1, 9);
        assert_filled(&file, 2, 0);
    }
}

#[test]
fn a_file_written_without_checksums_is_reported_and_unchanged() {
    let Fixture { file, pool, folder } =
        Fixture::with(Pool::builder().frames(4), FileOptions::new(), 1);
    fill(&file, 0, 1);
    file.close().unwrap();
    let path = folder.path().join("data");
    let file = pool.open(&path, checksummed()).unwrap();
    expect_error(file.write(0), ErrorKind::Corrupt, "without checksums");
    file.close().unwrap();
    assert_eq!(fs::read(path).unwrap(), [1; PAGE]);
}

#[test]
fn a_byte_write_completes_a_page_that_a_power_cut_left_partial() {
    for written in [&[5; 10][..], &[5; PAGE - TRAILER_BYTES]] {
        let disk = Disk::new(1);
        let pool = pool_on(&disk, 1);
        create(&pool, "data", checksummed(), 1).close().unwrap();
        disk.damage("data", PAGE as u64, &[0; 512]).unwrap();

        let file = pool.open("data", checksummed()).unwrap();
        file.write_at(file.page_len() as u64, written).unwrap();
        // Takes the only frame, so that the page is written and read again.
        assert_filled(&file, 0, 0);
        assert!(file.read(1).unwrap().starts_with(written));
    }
}
