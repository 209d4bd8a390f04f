//! The stored formats of docs/formats.md, byte for byte. Every release must open these bytes, so
//! a new format adds to this file and changes nothing in it.
//!
//! The hashes were computed from that page with the reference xxHash library, not by the pool.

use std::fs;

use bufpool::sim::Disk;
use bufpool::{File, FileOptions, Pool, WarmStart};

use crate::support::*;

const PAGE_SIZE: usize = 512;
const SIDE_HEADER_BYTES: usize = 8192;

/// Of `body` as page 3.
const TRAILER: &str = "fde77d45fe9bfed1";
const SIDE_EMPTY: &str = "4348414d44424c57 0100000000000000 0002000000000000
    0000000000000000 0000000000000000 0000000000000000 fb3ab05a8f11ae35";
const SIDE_WITH_PAGE_3: &str = "4348414d44424c57 0100000000000000 0002000000000000
    0000000000000000 0000000000000000 0100000000000000
    0300000000000000 fde77d45fe9bfed1 ba8da7529f8d5194";
const SIDE_DISCARDING_2_AND_3: &str = "4348414d44424c57 0100000000000000 0002000000000000
    0200000000000000 0400000000000000 0000000000000000 c2dc17dcd98add8f";
/// Pages 1, 2 and 300 of the file whose identity is 1, as a simulated disk's first file's is.
const WARM_LIST: &str = "4348414d5741524d 0100000000000000 0002000000000000 0100000000000000
    0100000000000000 0200000000000000 2c01000000000000 d03dfce33a6591b9";
/// With its times left out.
const RECORDING: &str = "4348414d54524143 0100000000000000 0002000000000000
    0500000000000000 0800000000000000 65696768742e6462
    0100000000000000 2c01000000000000 0400000000000000 2c01000000000000
    0200000000000000 2c01000000000000 0300000000000000 0200000000000000
    0700000000000000 0200000000000000 0400000000000000
    0600000000000000 0000000000000000 0900000000000000 0000000000000000";

fn bytes(hex: &str) -> Vec<u8> {
    let word = |word| u64::from_str_radix(word, 16).unwrap().to_be_bytes();
    hex.split_whitespace().flat_map(word).collect()
}

fn body() -> Vec<u8> {
    (0..PAGE_SIZE - TRAILER_BYTES)
        .map(|at| (at % 251) as u8)
        .collect()
}

/// Three pages of zeros, and `body` as page 3.
fn data_file() -> Vec<u8> {
    [vec![0; 3 * PAGE_SIZE], body(), bytes(TRAILER)].concat()
}

fn side_header(hex: &str) -> Vec<u8> {
    let mut header = bytes(hex);
    header.resize(SIDE_HEADER_BYTES, 0);
    header
}

fn side_file() -> Vec<u8> {
    [side_header(SIDE_WITH_PAGE_3), body(), bytes(TRAILER)].concat()
}

fn new_disk() -> (Disk, Pool) {
    let disk = Disk::new(1);
    let builder = Pool::builder().simulated_disk(disk.clone());
    (
        disk,
        builder.page_size(PAGE_SIZE).frames(16).build().unwrap(),
    )
}

/// Opens a disk's file `data`, after putting these files on it.
fn open_stored(files: &[(&str, Vec<u8>)], options: FileOptions) -> File {
    let (disk, pool) = new_disk();
    for (path, contents) in files {
        drop(create(&pool, path, FileOptions::new(), 0));
        disk.damage(path, 0, contents).unwrap();
    }
    pool.open("data", options).unwrap()
}

#[test]
fn pages_and_side_files_are_written_as_documented() {
    let (disk, pool) = new_disk();
    let file = create(&pool, "data", double_written(), 4);
    assert_eq!(
        disk.durable_image("data.dw").unwrap(),
        side_header(SIDE_EMPTY)
    );
    file.write(3).unwrap().copy_from_slice(&body());
    file.flush().unwrap();
    assert_eq!(disk.durable_image("data").unwrap(), data_file());
    assert_eq!(disk.durable_image("data.dw").unwrap(), side_file());

    // Lets the header's write and sync through.
    disk.power_cut_after(2);
    file.discard(2..4).unwrap_err();
    let side = disk.durable_image("data.dw").unwrap();
    assert_eq!(
        side[..SIDE_HEADER_BYTES],
        side_header(SIDE_DISCARDING_2_AND_3)
    );
}

#[test]
fn stored_pages_are_read() {
    let file = open_stored(&[("data", data_file())], checksummed());
    assert_filled(&file, 2, 0);
    assert_eq!(*file.read(3).unwrap(), body());
}

#[test]
fn stored_side_files_are_used() {
    let mut torn = data_file();
    torn[3 * PAGE_SIZE + 9] ^= 1;
    let open = |side| {
        open_stored(
            &[("data", torn.clone()), ("data.dw", side)],
            double_written(),
        )
    };
    assert_eq!(*open(side_file()).read(3).unwrap(), body());
    assert_filled(&open(side_header(SIDE_DISCARDING_2_AND_3)), 3, 0);
    assert!(open(side_header(SIDE_EMPTY)).read(3).is_err());
}

#[test]
fn warm_lists_are_read_and_written_as_documented() {
    let folder = tempfile::tempdir().unwrap();
    let (stored, saved) = (folder.path().join("stored"), folder.path().join("saved"));
    fs::write(&stored, bytes(WARM_LIST)).unwrap();
    let file = create(&new_disk().1, "data", FileOptions::new(), 301);
    let outcome = file.warm_start(stored).unwrap();
    assert!(
        matches!(outcome, WarmStart::Loaded { pages: 3, .. }),
        "{outcome:?}"
    );
    file.save_warm_list(&saved).unwrap();
    assert_eq!(fs::read(saved).unwrap(), bytes(WARM_LIST));
}

#[test]
fn a_recording() {
    let disk = Disk::new(1);
    let builder = Pool::builder().frames(8).page_size(PAGE_SIZE);
    let pool = builder.simulated_disk(disk).build().unwrap();
    let file = pool.open("eight.db", FileOptions::new().create(true));
    let file = file.unwrap();
    file.set_page_count(400).unwrap();
    let output = tempfile::NamedTempFile::new().unwrap();
    let recording = pool.record(output.reopen().unwrap()).unwrap();
    drop(file.read(300).unwrap().upgrade().unwrap());
    drop(file.write(300).unwrap());
    drop(file.overwrite(2).unwrap());
    file.discard(2..4).unwrap();
    file.close().unwrap();
    recording.finish().unwrap();

    let mut recorded = fs::read(output.path()).unwrap();
    for time_at in [3, 6, 8, 10, 12, 14, 17, 19].map(|word| word * 8 + 1) {
        recorded[time_at..time_at + 7].fill(0);
    }
    assert_eq!(recorded, bytes(RECORDING));
}
