//! What SQLite can do, it can do on the pool.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, ffi};

use crate::*;

#[test]
fn every_page_size_in_every_journal_mode() {
    for page_bytes in (0..8).map(|shift| 512 << shift) {
        for mode in ["delete", "truncate", "persist", "memory", "wal", "off"] {
            let (_folder, path) = scratch();
            let db = Vfs::Pool.open(&path);
            run(
                &db,
                &format!("pragma synchronous = off; pragma page_size = {page_bytes}"),
            );
            assert_eq!(
                one::<String>(&db, &format!("pragma journal_mode = {mode}")),
                mode
            );
            run(&db, &fill_sql(400));
            run(&db, "delete from t where id > 301; vacuum");
            assert_filled(&db, 301);
            let pages: u32 = one(&db, "pragma page_count");
            db.close().unwrap();
            assert_eq!(
                path.metadata().unwrap().len(),
                u64::from(pages * page_bytes)
            );
            assert_filled(&Vfs::Stock.open(&path), 301);
        }
    }
}

#[test]
fn vacuum_changes_the_page_size_under_another_connection() {
    let (_folder, path) = scratch();
    let (db, other) = (Vfs::Pool.open(&path), Vfs::Pool.open(&path));
    run(&db, &fill_sql(500));
    for page_bytes in [512, 65_536, 1024, 8192] {
        run(&db, &format!("pragma page_size = {page_bytes}; vacuum"));
        assert_filled(&other, 500);
        assert_eq!(one::<u32>(&other, "pragma page_size"), page_bytes);
    }
}

#[test]
fn copies_are_ordinary_files() {
    let copy = |from: &Connection, to: &mut Connection| {
        let step = Backup::new(from, to).unwrap().step(-1);
        assert_eq!(step, Ok(StepResult::Done));
    };
    let (_folder, path) = scratch();
    let [out, back, vacuumed] = ["out", "back", "vacuumed"].map(|name| path.with_extension(name));
    let db = Vfs::Pool.open(&path);
    run(
        &db,
        &format!("pragma journal_mode = wal; {}", fill_sql(500)),
    );
    copy(&db, &mut Vfs::Stock.open(&out));
    copy(&Vfs::Stock.open(&out), &mut Vfs::Pool.open(&back));
    run(&db, &format!("vacuum into '{}'", Vfs::Pool.uri(&vacuumed)));
    for path in [out, back, vacuumed] {
        assert_filled(&Vfs::Stock.open(&path), 500);
    }
}

#[test]
fn temporary_tables_and_large_sorts() {
    let (_folder, path) = scratch();
    let db = Vfs::Pool.open(&path);
    run(&db, &fill_sql(3000));
    run(
        &db,
        "pragma temp.cache_size = 10; create temp table u as select * from t order by body desc",
    );
    assert_eq!(
        one::<u32>(&db, "select id from u order by rowid limit 1"),
        3000
    );
}

#[test]
fn connections_and_attached_files_share_one_pool() {
    let (folder, path) = scratch();
    let other = path.with_extension("other");
    run(&Vfs::Stock.open(&other), &fill_sql(20));
    let db = connect(&format!(
        "file:{}?vfs=chameleon&memory=1MiB",
        path.display()
    ))
    .unwrap();
    run(&db, &format!("attach '{}' as other", other.display()));
    assert_eq!(
        one::<String>(&db, "pragma other.chameleon_memory"),
        "1048576"
    );
    assert_eq!(one::<u32>(&db, "select count(*) from other.t"), 20);
    let bytes_read = stat(&db, "bytes_read");
    assert!(bytes_read >= 20_000);

    let link = folder.path().join("link");
    fs::hard_link(&other, &link).unwrap();
    let second = connect(&format!(
        "file:{}?vfs=chameleon&memory=2MiB",
        link.display()
    ))
    .unwrap();
    assert_filled(&second, 20);
    assert_eq!(stat(&second, "bytes_read"), bytes_read);
    assert_logged(ffi::SQLITE_WARNING, &link, "keeps 1048576 bytes");

    drop((db, second));
    let db = connect(&format!(
        "file:{}?vfs=chameleon&memory=2MiB",
        path.display()
    ))
    .unwrap();
    assert_eq!(one::<String>(&db, "pragma chameleon_memory"), "2097152");
}

#[test]
fn more_writers_than_frames_lose_no_update() {
    const THREADS: u32 = 24;
    for mode in ["delete", "wal"] {
        let (_folder, path) = scratch();
        let uri = format!(
            "file:{}?vfs=chameleon&memory=64KiB&pool=crowd",
            path.display()
        );
        let setup = format!(
            "pragma journal_mode = {mode}; create table c as select 0 n; {}",
            fill_sql(200)
        );
        run(&connect(&uri).unwrap(), &setup);
        let work = || {
            for _ in 0..3 {
                // Opened anew each time, so that opens race with the last close.
                let db = connect(&uri).unwrap();
                db.busy_timeout(PATIENCE).unwrap();
                run(&db, "pragma synchronous = off; update c set n = n + 1");
                assert_filled(&db, 200);
            }
        };
        thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(work))));
        assert_eq!(
            one::<u32>(&Vfs::Stock.open(&path), "select n from c"),
            3 * THREADS
        );
    }
}

#[test]
fn a_closed_database_is_one_file_with_no_space_to_spare() {
    let (folder, path) = scratch();
    fs::write(path.with_extension("db-shm"), "left by a crash").unwrap();
    let db = Vfs::Pool.open(&path);
    run(
        &db,
        &format!("pragma journal_mode = wal; {}", fill_sql(4000)),
    );
    db.close().unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    let metadata = path.metadata().unwrap();
    assert!(metadata.blocks() * 512 < metadata.len() + metadata.len() / 32);
}

#[test]
fn a_file_of_one_byte_is_a_new_database() {
    for vfs in [Vfs::Stock, Vfs::Pool] {
        let (_folder, path) = scratch();
        fs::write(&path, "\n").unwrap();
        run(&vfs.open(&path), &fill_sql(5));
        assert_filled(&Vfs::Stock.open(&path), 5);
    }
}
