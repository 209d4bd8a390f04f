//! A transaction's frames reach the write-ahead log when it commits, or when they outgrow the pool.

use std::fs;

use crate::*;

/// About 120 KB, which is more than the heap takes and less than half of the pool.
const ROWS: u32 = 100;

fn in_wal_mode(path: &Path) -> Connection {
    let db = Vfs::Pool.open(path);
    run(&db, "pragma journal_mode = wal; pragma synchronous = off");
    run(&db, &fill_sql(1));
    run(&db, "delete from t");
    db
}

/// Checks what a kill at this moment would leave.
#[track_caller]
fn assert_survivors(path: &Path, rows: u32) {
    let (_folder, copy) = scratch();
    for extension in ["db", "db-wal"] {
        fs::copy(
            path.with_extension(extension),
            copy.with_extension(extension),
        )
        .unwrap();
    }
    assert_filled(&Vfs::Stock.open(&copy), rows);
}

#[test]
fn spilled_frames_wait_for_the_commit() {
    let (_folder, path) = scratch();
    let (db, other) = (in_wal_mode(&path), Vfs::Pool.open(&path));
    let log_bytes = || path.with_extension("db-wal").metadata().unwrap().len();
    let before = log_bytes();
    run(&db, &format!("begin; {}", fill_sql(ROWS)));
    assert_filled(&db, ROWS);
    assert_filled(&other, 0);
    assert!(log_bytes() < before + 4096);
    run(&db, "commit");
    assert_filled(&other, ROWS);
    assert_survivors(&path, ROWS);
}

#[test]
fn frames_that_were_rolled_back_spoil_no_later_commit() {
    for rows in [ROWS, 10 * ROWS] {
        let (_folder, path) = scratch();
        let (db, other) = (in_wal_mode(&path), Vfs::Pool.open(&path));
        let spoil = format!("{} update t set body = zeroblob(1000);", fill_sql(rows));
        run(&db, &format!("begin; {spoil} rollback"));
        run(&other, &fill_sql(ROWS / 2));
        assert_filled(&db, ROWS / 2);
        run(&db, &format!("begin; savepoint s; {spoil} rollback to s"));
        run(&db, &format!("delete from t; {} commit", fill_sql(rows)));
        assert_filled(&other, rows);
        assert_survivors(&path, rows);
    }
}

/// If that write failed, so would a commit that is in the log, and a kill would bring it back.
#[test]
fn nothing_that_was_rolled_back_is_written_after_a_commit() {
    let (_folder, path) = scratch();
    let db = in_wal_mode(&path);
    run(
        &db,
        &format!("begin; savepoint s; {} rollback to s", fill_sql(ROWS)),
    );
    run(&db, &format!("{} commit", fill_sql(1)));
    let log_bytes = path.with_extension("db-wal").metadata().unwrap().len();
    let frames = db.query_row("pragma wal_checkpoint", [], |row| row.get::<_, u32>(1));
    assert_eq!(log_bytes, u64::from(32 + frames.unwrap() * (24 + 4096)));
    assert_survivors(&path, 1);
}

#[test]
fn open_transactions_in_many_databases_leave_the_pool_room() {
    let (folder, _) = scratch();
    let paths = ["a", "b", "c", "d"].map(|name| folder.path().join(format!("{name}.db")));
    let dbs = paths.each_ref().map(|path| in_wal_mode(path));
    for db in &dbs {
        run(db, &format!("begin; {}", fill_sql(2 * ROWS)));
    }
    for (db, path) in dbs.iter().zip(&paths) {
        run(db, "commit; pragma wal_checkpoint");
        assert_survivors(path, 2 * ROWS);
    }
}

/// Padding that failed would fail a commit that is in the log.
#[test]
fn commits_of_small_pages_are_padded_no_more_than_in_stock() {
    let [stock, ours] = [Vfs::Stock, Vfs::Pool].map(|vfs| {
        let (_folder, path) = scratch();
        let db = vfs.open(&path);
        run(
            &db,
            "pragma page_size = 1024; pragma journal_mode = wal; pragma synchronous = full",
        );
        run(&db, &fill_sql(1));
        path.with_extension("db-wal").metadata().unwrap().len()
    });
    assert_eq!(ours, stock);
}

/// Without powersafe overwrite SQLite pads each commit to a sector, and syncs at any point of the padding.
#[test]
fn padded_commits_are_whole_in_a_log_that_is_reused() {
    let (_folder, path) = scratch();
    let db = connect(&(Vfs::Pool.uri(&path) + "&psow=0")).unwrap();
    run(
        &db,
        "pragma page_size = 1024; pragma journal_mode = wal; pragma synchronous = full;
         create table counts(n); insert into counts values (0)",
    );
    let other = Vfs::Pool.open(&path);
    for count in 1..=400 {
        run(&db, "update counts set n = n + 1");
        assert_eq!(one::<u32>(&other, "select n from counts"), count);
    }
    drop((db, other));
    assert_eq!(
        one::<u32>(&Vfs::Stock.open(&path), "select n from counts"),
        400
    );
}
