//! Saving the resident pages and loading them again, from lists good and bad.

use std::fs;
use std::path::{Path, PathBuf};

use bufpool::{ErrorKind, File, FileOptions, Pool, WarmStart};
use bufpool_tests::PAGE;
use tempfile::TempDir;

use crate::support::*;

const LISTED: [u64; 9] = [3, 4, 5, 6, 20, 21, 22, 50, 99];

/// A closed file of 100 pages, and a list of `LISTED`.
struct Saved {
    folder: TempDir,
    data: PathBuf,
    list: PathBuf,
}

impl Saved {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (data, list) = (folder.path().join("data"), folder.path().join("list"));
        let file = create(&pool(64), &data, checksummed(), 100);
        LISTED
            .iter()
            .rev()
            .for_each(|&page| fill(&file, page, page as u8));
        assert_eq!(file.save_warm_list(&list).unwrap(), LISTED.len());
        file.close().unwrap();
        Self { folder, data, list }
    }

    fn open(&self, pool: &Pool) -> File {
        pool.open(&self.data, checksummed()).unwrap()
    }
}

fn pool(frames: usize) -> Pool {
    Pool::builder()
        .frames(frames)
        .read_ahead(false)
        .build()
        .unwrap()
}

fn residents(file: &File) -> Vec<u64> {
    (0..file.page_count())
        .filter(|&page| file.is_resident(page))
        .collect()
}

#[track_caller]
fn assert_loads(file: &File, list: &Path, expected: &[u64]) {
    let outcome = file.warm_start(list).unwrap();
    assert!(
        matches!(outcome, WarmStart::Loaded { pages, .. } if pages == expected.len()),
        "{outcome:?}"
    );
    assert_eq!(residents(file), expected);
}

#[track_caller]
fn assert_ignored(file: &File, list: &Path, words: &str) {
    let outcome = file.warm_start(list).unwrap();
    assert!(
        matches!(&outcome, WarmStart::Ignored { reason, .. } if reason.contains(words)),
        "{outcome:?}"
    );
    assert_eq!(residents(file), []);
}

#[test]
fn a_good_list_is_loaded_in_merged_reads() {
    let (saved, pool) = (Saved::new(), pool(64));
    let file = saved.open(&pool);
    assert_loads(&file, &saved.list, &LISTED);
    LISTED
        .iter()
        .for_each(|&page| assert_filled(&file, page, page as u8));
    assert_eq!(pool.stats().device_reads, 4);
}

#[test]
fn a_list_larger_than_the_pool_fills_the_free_frames_and_evicts_nothing() {
    let (saved, pool) = (Saved::new(), pool(5));
    let other = create(
        &pool,
        saved.folder.path().join("other"),
        FileOptions::new(),
        1,
    );
    fill(&other, 0, 1);
    assert_loads(&saved.open(&pool), &saved.list, &LISTED[..4]);
    assert!(other.is_resident(0));
}

#[test]
fn a_damaged_page_is_left_out() {
    let saved = Saved::new();
    damage(&saved.data, 3 * PAGE, &[0xff]);
    assert_loads(&saved.open(&pool(64)), &saved.list, &LISTED[1..]);
}

#[test]
fn a_stale_list_is_ignored() {
    let (saved, pool) = (Saved::new(), pool(64));
    let other = create(&pool, saved.folder.path().join("other"), checksummed(), 100);
    assert_ignored(&other, &saved.list, "another file");
    let larger_pages = Pool::builder().frames(4).page_size(8192).build().unwrap();
    assert_ignored(
        &saved.open(&larger_pages),
        &saved.list,
        "pages of 4096 bytes",
    );
    let file = saved.open(&pool);
    file.set_page_count(99).unwrap();
    assert_ignored(&file, &saved.list, "past the end");
}

#[test]
fn a_damaged_or_missing_list_is_ignored() {
    let saved = Saved::new();
    let (file, good) = (saved.open(&pool(64)), fs::read(&saved.list).unwrap());
    for at in 0..good.len() {
        let mut flipped = good.clone();
        flipped[at] ^= 0x10;
        fs::write(&saved.list, flipped).unwrap();
        let words = ["not a warm list", "version"].get(at / 8);
        assert_ignored(&file, &saved.list, words.unwrap_or(&"damaged"));
        fs::write(&saved.list, &good[..at]).unwrap();
        assert_ignored(
            &file,
            &saved.list,
            if at < 40 { "cut short" } else { "damaged" },
        );
    }
    fs::remove_file(&saved.list).unwrap();
    assert_ignored(&file, &saved.list, "No such file");
    assert_ignored(&file, saved.folder.path(), "directory");
}

#[test]
fn saving_replaces_a_list_and_nothing_else() {
    let saved = Saved::new();
    let file = saved.open(&pool(64));
    assert_eq!(file.save_warm_list(&saved.list).unwrap(), 0);
    assert_loads(&file, &saved.list, &[]);
    for taken in [saved.list.with_extension("partial"), saved.list.clone()] {
        fs::write(&taken, "somebody's notes").unwrap();
        expect_error(
            file.save_warm_list(&saved.list),
            ErrorKind::Io,
            "not a warm list",
        );
        assert_eq!(fs::read(&taken).unwrap(), b"somebody's notes");
        fs::remove_file(taken).unwrap();
    }
}

#[test]
fn saving_spares_pipes_sockets_and_open_files_under_either_name() {
    let (saved, pool) = (Saved::new(), pool(64));
    let file = saved.open(&pool);
    fs::remove_file(&saved.list).unwrap();
    let assert_refused =
        |words| expect_error(file.save_warm_list(&saved.list), ErrorKind::Io, words);
    for taken in [saved.list.with_extension("partial"), saved.list.clone()] {
        let mkfifo = std::process::Command::new("mkfifo").arg(&taken).status();
        assert!(mkfifo.unwrap().success());
        assert_refused("pipe");
        assert_ignored(&file, &taken, "pipe");
        fs::remove_file(&taken).unwrap();

        std::os::unix::fs::symlink("/dev/null", &taken).unwrap();
        assert_refused("device");
        fs::remove_file(&taken).unwrap();

        for read_only in [false, true] {
            fs::write(&taken, "").unwrap();
            let _open = pool.open(&taken, FileOptions::new().read_only(read_only));
            assert_refused("in use");
            assert_eq!(fs::read(&taken).unwrap(), b"");
        }
        // A crash while saving leaves such a file, and so does `mktemp`.
        file.save_warm_list(&saved.list).unwrap();
        fs::remove_file(&saved.list).unwrap();
    }
}
