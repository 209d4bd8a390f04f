//! Repairing torn pages, and refusing side files that are not ours to use.

use std::fs;
use std::path::PathBuf;

use bufpool::sim::{Disk, Fault};
use bufpool::{ErrorKind, FileOptions, Pool};
use bufpool_tests::{Fixture, PAGE, engines};

use crate::support::*;

/// Copies both files as a crash would leave them: pages 1 and 2 are the last batch, and 2 is torn.
/// Returns the paths of the copies.
fn crashed_copy(fixture: &Fixture) -> (PathBuf, PathBuf) {
    for (pages, byte) in [(0..4, 1), (1..3, 2)] {
        pages.for_each(|page| fill(&fixture.file, page, byte));
        fixture.file.flush().unwrap();
    }
    let (data, side) = (fixture.path("copy"), fixture.path("copy.dw"));
    fs::copy(fixture.path("data"), &data).unwrap();
    fs::copy(fixture.path("data.dw"), &side).unwrap();
    damage(&data, 2 * PAGE + 1024, &[1; 512]);
    (data, side)
}

fn fixture() -> Fixture {
    Fixture::with(Pool::builder().frames(16), double_written(), 4)
}

#[test]
fn open_repairs_a_torn_page() {
    for engine in engines() {
        let fixture = Fixture::with(
            Pool::builder().frames(16).engine(engine),
            double_written(),
            4,
        );
        let (data, side) = crashed_copy(&fixture);
        let elsewhere = fixture.path("elsewhere");
        fs::rename(side, &elsewhere).unwrap();
        let options = checksummed().double_write_path(elsewhere);

        let reader = fixture
            .pool
            .open(&data, options.clone().read_only(true))
            .unwrap();
        expect_error(reader.read(2), ErrorKind::Corrupt, "checksum");
        reader.close().unwrap();

        let file = fixture.pool.open(&data, options).unwrap();
        assert_filled(&file, 2, 2);
        assert_eq!(fs::read(&data).unwrap(), fixture.on_disk());
    }
}

#[test]
fn a_damaged_copy_or_header_repairs_nothing() {
    // In page 2's copy, and in the number of the first page.
    for offset in [8192 + PAGE + 7, 48] {
        let fixture = fixture();
        let (data, side) = crashed_copy(&fixture);
        damage(&side, offset, &[0xff]);
        let before = fs::read(&data).unwrap();
        let file = fixture.pool.open(&data, double_written()).unwrap();
        expect_error(file.read(2), ErrorKind::Corrupt, "checksum");
        assert_eq!(fs::read(&data).unwrap(), before);
    }
}

#[test]
fn a_side_file_that_cannot_be_used_is_refused_and_nothing_changes() {
    let fixture = fixture();
    let (data, side) = crashed_copy(&fixture);
    let (torn, good) = (fs::read(&data).unwrap(), fs::read(&side).unwrap());
    let with_word = |index: usize, word: u64| {
        [
            &good[..index * 8],
            &word.to_le_bytes(),
            &good[index * 8 + 8..],
        ]
        .concat()
    };
    let cases = [
        (b"somebody's notes".to_vec(), "not a double-write file"),
        (
            [&[0; 100], &b"after some zeros"[..]].concat(),
            "not a double-write file",
        ),
        (
            [vec![0; 4 * PAGE], vec![1; PAGE]].concat(),
            "not a double-write file",
        ),
        (with_word(1, 2), "version 2"),
        (with_word(2, 8192), "pages of 8192 bytes"),
    ];
    for (contents, words) in cases {
        fs::write(&side, &contents).unwrap();
        let outcome = fixture.pool.open(&data, double_written());
        let error = expect_error(outcome, ErrorKind::InvalidArgument, words);
        assert_eq!(error.path(), Some(&*side));
        assert!(fs::read(&side).unwrap() == contents && fs::read(&data).unwrap() == torn);
    }
    fs::write(&side, good).unwrap();
    assert_filled(&fixture.pool.open(&data, double_written()).unwrap(), 2, 2);
}

#[test]
fn settings_that_cannot_protect_are_refused() {
    let fixture = fixture();
    let open = |options: FileOptions| {
        fixture
            .pool
            .open(fixture.path("other"), options.create(true))
    };
    let unchecked = FileOptions::new().double_write(true);
    expect_error(
        open(unchecked),
        ErrorKind::InvalidArgument,
        "needs checksums",
    );
    for in_use in ["other", "data.dw"] {
        let options = checksummed().double_write_path(fixture.path(in_use));
        expect_error(open(options), ErrorKind::Locked, in_use);
    }
}

#[test]
fn a_power_cut_at_each_step_of_a_flush_and_of_recovery_tears_nothing() {
    let mut torn_pages = 0;
    for seed in 0..400 {
        let disk = Disk::new(seed);
        let pool = pool_on(&disk, 8);
        let file = create(&pool, "data", double_written(), 4);
        let write = |byte| {
            [0, 1, 3]
                .into_iter()
                .for_each(|page| fill(&file, page, byte));
            file.flush().is_ok()
        };
        assert!(write(1));
        disk.power_cut_after(seed % 8);
        let flushed = write(2);
        disk.power_cut();
        drop(file);
        let image = disk.live_image("data").unwrap();
        let stored = image.chunks(PAGE).zip(0..);
        torn_pages += stored
            .filter(|&(bytes, page)| checked_body(bytes, page).is_none())
            .count();

        disk.power_cut_after(seed / 8 % 14);
        drop(pool.open("data", double_written()));
        disk.power_cut();
        let file = pool.open("data", double_written()).unwrap();
        for page in [0, 1, 3] {
            let byte = file.read(page).unwrap()[0];
            assert!(byte == 2 || (byte == 1 && !flushed), "seed {seed}");
            assert_filled(&file, page, byte);
        }
    }
    assert!(torn_pages > 0);
}

/// Cuts the power, damages page 1, and checks that recovery reports it rather than invents bytes.
fn assert_damage_is_not_papered_over(disk: &Disk) {
    disk.power_cut();
    disk.damage("data", PAGE as u64, &[0xff]).unwrap();
    let file = pool_on(disk, 4).open("data", double_written()).unwrap();
    expect_error(file.read(1), ErrorKind::Corrupt, "checksum");
}

#[test]
fn a_repair_never_brings_back_a_truncated_page() {
    let disk = Disk::new(1);
    let file = create(&pool_on(&disk, 4), "data", double_written(), 2);
    fill(&file, 1, 1);
    file.flush().unwrap();
    file.set_page_count(1).unwrap();
    file.set_page_count(2).unwrap();
    file.flush().unwrap();
    assert_damage_is_not_papered_over(&disk);
}

#[test]
fn a_repair_never_finishes_a_discard_that_failed_before_a_flush() {
    for seed in 0..40 {
        let disk = Disk::new(seed);
        let file = create(&pool_on(&disk, 4), "data", double_written(), 2);
        fill(&file, 1, 1);
        file.flush().unwrap();
        disk.set_fault_rate(Fault::Write, 1.0);
        expect_error(file.discard(1..2), ErrorKind::Io, "cannot write");
        disk.clear_faults();
        file.flush().unwrap();
        assert_damage_is_not_papered_over(&disk);
    }
}

#[test]
fn damage_to_an_open_side_file_does_not_strand_dirty_pages() {
    let disk = Disk::new(1);
    let file = create(&pool_on(&disk, 4), "data", double_written(), 2);
    fill(&file, 0, 1);
    file.flush().unwrap();
    // The side file has its space by now, so it is the write in place that fails.
    disk.set_capacity_bytes(Some(disk.used_bytes()));
    fill(&file, 1, 2);
    expect_error(file.flush(), ErrorKind::Io, "data, page 1");
    disk.clear_faults();
    disk.damage("data.dw", 0, b"stray").unwrap();
    file.flush().unwrap();
    assert_eq!(disk.durable_image("data").unwrap()[PAGE], 2);
}

#[test]
fn a_page_torn_by_a_failed_write_is_repaired_before_its_copy_is_replaced() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 2);
    let file = create(&pool, "data", double_written(), 4);
    fill(&file, 0, 1);
    file.flush().unwrap();
    disk.set_capacity_bytes(Some(disk.used_bytes() + 512));
    fill(&file, 1, 2);
    expect_error(file.flush(), ErrorKind::Io, "data, page 1");
    disk.clear_faults();

    // The guard keeps the torn page out of the next batch.
    let guard = file.write(1).unwrap();
    fill(&file, 3, 3);
    assert_filled(&file, 0, 1);
    disk.power_cut();
    drop(guard);
    drop(file);
    assert_filled(&pool.open("data", double_written()).unwrap(), 1, 2);
}
