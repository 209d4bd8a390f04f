//! Either VFS recovers from a kill before any one of SQLite's own changes to a file.
//!
//! A random kill seldom lands in a window of a few system calls. Here the files are copied at each.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use bufpool_tests::sandbox::in_child;
use bufpool_tests::seeds::for_each_seed;
use fastrand::Rng;
use rusqlite::Connection;

use crate::crashes::KILL_MODES;
use crate::system_calls::*;
use crate::{Vfs, connect, one, run, scratch};

const SCHEMAS: [&str; 2] = ["main", "other"];

/// `locking_mode` is set before the first read, so that it holds for a recovery too.
fn open_both(vfs: Vfs, path: &Path, locking_mode: &str) -> Connection {
    let db = connect(&vfs.uri(path)).unwrap();
    run(&db, &format!("pragma locking_mode = {locking_mode}"));
    let uri = vfs.uri(&path.with_extension("other"));
    run(&db, &format!("attach '{uri}' as other"));
    db
}

/// The rows in each file.
fn contents(db: &Connection) -> [Option<String>; 2] {
    assert_eq!(one::<String>(db, "pragma integrity_check"), "ok");
    SCHEMAS.map(|schema| {
        let rows = format!("select group_concat(rowid || hex(body)) from {schema}.t");
        (db.table_exists(Some(schema), "t").unwrap()).then(|| one(db, &rows))
    })
}

/// From two empty files on. Each row takes a page, and the cache holds only a few.
fn transactions(page_bytes: u32) -> [String; 7] {
    let body = format!("randomblob({})", page_bytes * 3 / 4);
    let rows = format!("select {body} as body from (values (1), (2), (3), (4), (5), (6))");
    let change = |schema| format!("update {schema}.t set body = {body}");
    let (main, other) = (change("main"), change("other"));
    [
        format!("create table main.t as {rows}"),
        format!("{main} where rowid = 1"),
        format!("begin; {main} where rowid = 2; create table other.t as {rows}; commit"),
        format!("begin; {main} where rowid = 3; {other} where rowid = 3; commit"),
        format!("begin; {main}; insert into main.t {rows}; rollback"),
        "delete from main.t where rowid > 3".to_owned(),
        "pragma wal_checkpoint(truncate)".to_owned(),
    ]
}

fn recover_from_each_point(seed: u64, writer: Vfs) {
    let mut random = Rng::with_seed(seed);
    let (journal_mode, synchronous) = KILL_MODES[seed as usize % KILL_MODES.len()];
    let page_bytes = [4096, 512, 1024, 2048, 16_384][seed as usize % 5];
    let auto_vacuum = random.choice(["none", "full"]).unwrap();
    let mut locking_mode = || random.choice(["normal", "exclusive"]).unwrap();
    let has_super_journal = journal_mode != "wal" && synchronous != "off";

    let (_folder, path) = scratch();
    let folder = path.parent().unwrap();
    let db = open_both(writer, &path, locking_mode());
    let settings = SCHEMAS.map(|schema| {
        format!(
            "pragma {schema}.page_size = {page_bytes}; pragma {schema}.cache_size = 3;
             pragma {schema}.synchronous = {synchronous};
             pragma {schema}.auto_vacuum = {auto_vacuum};
             pragma {schema}.journal_mode = {journal_mode};"
        )
    });
    let mut steps = Vec::new();
    for sql in settings.into_iter().chain(transactions(page_bytes)) {
        let before = contents(&db);
        let images = images_of(&db, folder, &sql);
        steps.push((sql, before, images, contents(&db)));
    }
    drop(db);

    let mut points = 0;
    for (sql, before, images, after) in steps {
        for (point, image) in images.iter().enumerate() {
            // Shown only if the test fails.
            println!("{writer:?}, {journal_mode}, {synchronous}, point {point} of {sql}");
            let [stock, pool] = [Vfs::Stock, Vfs::Pool].map(|reader| {
                restore(folder, image);
                contents(&open_both(reader, &path, locking_mode()))
            });
            assert!(stock == pool, "the two recoveries differ");
            let is_either = |file| pool[file] == before[file] || pool[file] == after[file];
            assert!(is_either(0) && is_either(1), "a file is half changed");
            assert!(pool == before || pool == after || !has_super_journal);
            assert!(
                pool == after || point + 1 < images.len(),
                "a commit is lost"
            );
            points += 1;
        }
    }
    assert!(points > 20, "only {points} system calls were seen");
}

#[test]
fn both_recover_alike_from_every_point() {
    in_child(|| {
        watch_system_calls();
        for_each_seed(KILL_MODES.len() as u64, |seed| {
            recover_from_each_point(seed, Vfs::Stock);
            recover_from_each_point(seed, Vfs::Pool);
        });
    });
}

/// A database, and a kill of the stock VFS that leaves it changed beside a journal of under 4 KiB.
fn with_short_journal(test: impl FnOnce(&Path, &Image)) {
    in_child(|| {
        watch_system_calls();
        let (_folder, path) = scratch();
        let db = Vfs::Stock.open(&path);
        run(
            &db,
            "pragma page_size = 512; create table t as select 'old' x",
        );
        let images = images_of(&db, path.parent().unwrap(), "update t set x = 'new'");
        drop(db);
        let journal = path.with_extension("db-journal");
        let image = images.iter().rfind(|image| image.contains_key(&journal));
        let image = image.unwrap();
        assert!(image[&journal].len() < 4096);
        assert!(image[&path].windows(3).any(|bytes| bytes == b"new"));
        test(&path, image);
    });
}

#[test]
fn a_recovery_that_cannot_read_leaves_the_journal() {
    with_short_journal(|path, image| {
        let mut failures = 0;
        for reads in 0..10 {
            restore(path.parent().unwrap(), image);
            READS_BEFORE_FAILURE.store(reads, Relaxed);
            let db = connect(&Vfs::Pool.uri(path)).unwrap();
            let read = db.query_row("select x from t", [], |_| Ok(()));
            failures += usize::from(read.is_err());
            READS_BEFORE_FAILURE.store(-1, Relaxed);
            assert_eq!(one::<String>(&db, "select x from t"), "old", "read {reads}");
        }
        assert!(failures > 0);
    });
}

/// In exclusive locking mode it stays open for the next transaction.
#[test]
fn a_journal_serves_on_after_its_recovery() {
    with_short_journal(|path, image| {
        restore(path.parent().unwrap(), image);
        let db = connect(&Vfs::Pool.uri(path)).unwrap();
        run(
            &db,
            "pragma locking_mode = exclusive; pragma cache_size = 3",
        );
        assert_eq!(one::<String>(&db, "select x from t"), "old");
        run(&db, "update t set x = 'newer'");
        run(&db, "begin; update t set x = zeroblob(20000); rollback");
        assert_eq!(one::<String>(&db, "select x from t"), "newer");
    });
}

/// A stock reader would take the journal for a live writer's, and read the file without it.
#[test]
fn a_recovery_never_passes_for_a_writer() {
    with_short_journal(|path, image| {
        restore(path.parent().unwrap(), image);
        assert!(HAS_RESERVED.swap(false, Relaxed));
        assert_eq!(
            one::<String>(&Vfs::Pool.open(path), "select x from t"),
            "old"
        );
        assert!(!HAS_RESERVED.load(Relaxed));
    });
}
