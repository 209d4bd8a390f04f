//! Each failure gives SQLite's code for it, logs the cause, and loses nothing.

use std::fs::{self, File};

use bufpool_tests::machine::{FileSystem, MARK, Machine, Weather};
use bufpool_tests::sandbox::{in_child, limit};
use rusqlite::ffi;
use rustix::fs::{FallocateFlags, fallocate};

use crate::*;

#[test]
fn a_bad_size_is_refused_before_the_file_is_made() {
    let (_folder, path) = scratch();
    let open = |memory| {
        connect(&format!(
            "file:{}?vfs=chameleon&pool=bad&memory={memory}",
            path.display()
        ))
    };
    for (memory, cause) in [
        ("lots", "memory=lots: expected a size"),
        ("", "memory=: expected a size"),
        ("256", "at least 64KiB"),
        ("%25s%25n", "memory=%s%n"),
    ] {
        assert_eq!(code_of(open(memory)), ffi::SQLITE_CANTOPEN);
        assert_logged(ffi::SQLITE_CANTOPEN, &path, cause);
        assert!(!path.exists());
    }
    assert_eq!(code_of(open("99999999999TiB")), ffi::SQLITE_CANTOPEN);
    assert_logged(ffi::SQLITE_CANTOPEN, &path, "cannot start a pool");
}

#[test]
fn what_is_no_database_fails_as_in_stock() {
    let (folder, path) = scratch();
    let text = folder.path().join("text");
    fs::write(&text, "words ".repeat(999)).unwrap();
    for (path, parameters) in [
        (&*path, "&mode=rw"),
        (&*path, "&mode=ro"),
        (&*path.join("no-folder"), ""),
        (folder.path(), ""),
        (&*text, ""),
    ] {
        let [stock, ours] = [Vfs::Stock, Vfs::Pool].map(|vfs| {
            let db = connect(&(vfs.uri(path) + parameters));
            code_of(db.and_then(|db| db.execute_batch("create table t(x)")))
        });
        assert_eq!(ours, stock, "{}{parameters}", path.display());
    }
    assert!(!path.exists());
    assert_eq!(fs::read_to_string(&text).unwrap(), "words ".repeat(999));
}

#[test]
fn a_wrong_pragma_says_what_is_wrong() {
    let (_folder, path) = scratch();
    let db = Vfs::Pool.open(&path);
    for (sql, cause) in [
        ("pragma chameleon_memory = 5", "cannot be set"),
        ("pragma chameleon_stat", "there are chameleon_stats"),
    ] {
        assert!(
            db.execute_batch(sql)
                .unwrap_err()
                .to_string()
                .contains(cause)
        );
    }
}

/// Takes all of the machine's space but `spare_bytes`, until the file that it returns is deleted.
fn fill_disk(machine: &Machine, spare_bytes: u64) -> PathBuf {
    let path = machine.path().join("ballast");
    let (ballast, mut len) = (File::create(&path).unwrap(), 0);
    for step in (12..28).rev().map(|shift| 1 << shift) {
        while fallocate(&ballast, FallocateFlags::empty(), len, step).is_ok() {
            len += step;
        }
    }
    ballast.set_len(len - spare_bytes).unwrap();
    ballast.sync_all().unwrap();
    path
}

fn on_each_file_system(body: impl Fn(&Machine, &Path)) {
    for machine in FileSystem::ALL
        .into_iter()
        .filter_map(|kind| Machine::new(0, kind))
    {
        body(&machine, &machine.path().join("app.db"));
    }
}

#[test]
fn a_full_disk_fails_the_transaction() {
    on_each_file_system(|machine, path| {
        let db = Vfs::Pool.open(path);
        run(&db, &fill_sql(500));
        let ballast = fill_disk(machine, 1 << 20);
        assert_eq!(code_of(db.execute_batch(&fill_sql(3000))), ffi::SQLITE_FULL);
        assert_logged(ffi::SQLITE_FULL, path, "No space left");
        assert_filled(&db, 500);

        File::create(ballast).unwrap().sync_all().unwrap();
        run(&db, &format!("delete from t; {}", fill_sql(3000)));
        drop(db);
        assert_filled(&Vfs::Stock.open(path), 3000);
    });
}

#[test]
fn a_full_disk_fails_a_transaction_whose_frames_were_kept_back() {
    on_each_file_system(|machine, path| {
        let db = Vfs::Pool.open(path);
        run(&db, &format!("pragma journal_mode = wal; {}", fill_sql(10)));
        let ballast = fill_disk(machine, 0);
        // The first fails at its commit, and the second as it outgrows the pool.
        for rows in [150, 3000] {
            let sql = format!("begin; {} commit", fill_sql(rows));
            assert_eq!(code_of(db.execute_batch(&sql)), ffi::SQLITE_FULL);
            // SQLite may have rolled back only the statement.
            let _ = db.execute_batch("commit");
            assert_filled(&db, 10);
        }
        File::create(ballast).unwrap().sync_all().unwrap();
        run(&db, &format!("delete from t; {}", fill_sql(3000)));
        drop(db);
        assert_filled(&Vfs::Stock.open(path), 3000);
    });
}

#[test]
fn a_full_disk_fails_the_checkpoint_and_keeps_the_log() {
    on_each_file_system(|machine, path| {
        let db = Vfs::Pool.open(path);
        run(
            &db,
            &format!(
                "pragma journal_mode = wal; pragma wal_autocheckpoint = 0; {}",
                fill_sql(3000)
            ),
        );
        let ballast = fill_disk(machine, 1 << 20);
        assert_eq!(
            code_of(db.execute_batch("pragma wal_checkpoint(truncate)")),
            ffi::SQLITE_FULL
        );
        assert_filled(&db, 3000);
        drop(db);
        File::create(ballast).unwrap().sync_all().unwrap();
        assert_filled(&Vfs::Stock.open(path), 3000);
    });
}

/// A statement that stores the mark at every alignment, so that the disk singles its pages out.
fn store_mark() -> String {
    let unit: String = MARK
        .iter()
        .chain(&[1])
        .map(|byte| format!("{byte:02x}"))
        .collect();
    format!(
        "create table marked as select x'{}' bytes",
        unit.repeat(2000)
    )
}

#[test]
fn a_failed_write_fails_the_commit_or_the_checkpoint() {
    let failing = Weather {
        marked_write_failures: 1.0,
        ..Weather::default()
    };
    let has_mark = "select count(*) from sqlite_schema where name = 'marked'";
    on_each_file_system(|machine, path| {
        let db = Vfs::Pool.open(path);
        // With no sync to fail, only write-back can report it.
        run(&db, &format!("pragma synchronous = off; {}", fill_sql(100)));
        machine.set_weather(failing);
        assert_eq!(
            code_of(db.execute_batch(&store_mark())),
            ffi::SQLITE_IOERR_WRITE
        );
        assert_logged(ffi::SQLITE_IOERR_WRITE, path, "Input/output error");
        assert!(!one::<bool>(&db, has_mark));
        assert_filled(&db, 100);

        machine.set_weather(Weather::default());
        run(&db, &format!("pragma journal_mode = wal; {}", store_mark()));
        File::open(path.with_extension("db-wal"))
            .unwrap()
            .sync_all()
            .unwrap();
        machine.set_weather(failing);
        let checkpoint = db.execute_batch("pragma wal_checkpoint(truncate)");
        assert_eq!(code_of(checkpoint), ffi::SQLITE_IOERR_WRITE);
        drop(db);
        machine.set_weather(Weather::default());
        let stock = Vfs::Stock.open(path);
        assert!(one::<bool>(&stock, has_mark));
        assert_filled(&stock, 100);
    });
}

/// Makes this process's writes fail from that offset on, in any file.
fn fail_writes_past(bytes: usize) {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    assert!(limit(libc::RLIMIT_FSIZE as _, bytes));
}

#[test]
fn reads_go_on_in_a_pool_full_of_pages_that_cannot_be_written() {
    in_child(|| {
        let (_folder, path) = scratch();
        let dbs = [&path, &path.with_extension("other")].map(|path| Vfs::Pool.open(path));
        run(
            &dbs[1],
            &format!("pragma page_size = 16384; {}", fill_sql(500)),
        );
        run(&dbs[0], &fill_sql(2000));
        let keep_in_log = "pragma journal_mode = wal; pragma wal_autocheckpoint = 0";
        run(
            &dbs[0],
            &format!("{keep_in_log}; delete from t where id > 1000 and id % 2"),
        );
        fail_writes_past(4096);
        let checkpoint = dbs[0].execute_batch("pragma wal_checkpoint");
        assert_eq!(code_of(checkpoint), ffi::SQLITE_IOERR_WRITE);
        assert_filled(&dbs[0], 1500);
        assert_filled(&dbs[1], 500);
    });
}

/// With `journal_mode=memory` it might be the only attempt.
#[test]
fn a_rollback_is_not_stopped_by_the_writes_that_it_undoes() {
    let failing = Weather {
        marked_write_failures: 1.0,
        ..Weather::default()
    };
    on_each_file_system(|machine, path| {
        let db = Vfs::Pool.open(path);
        run(&db, &format!("pragma synchronous = off; {}", fill_sql(50)));
        machine.set_weather(failing);
        let mark_a_row =
            "update t set body = (select substr(bytes, 1, 1000) from marked) where id = 1";
        let sql = format!("begin; {}; {mark_a_row}; commit", store_mark());
        assert_eq!(code_of(db.execute_batch(&sql)), ffi::SQLITE_IOERR_WRITE);
        assert!(!path.with_extension("db-journal").exists());
        machine.set_weather(Weather::default());
        assert_filled(&db, 50);
    });
}

#[test]
fn a_failed_read_can_be_tried_again() {
    on_each_file_system(|machine, path| {
        run(&Vfs::Pool.open(path), &store_mark());
        let db = Vfs::Pool.open(path);
        machine.set_weather(Weather {
            marked_read_failures: 1.0,
            ..Weather::default()
        });
        let select = "select length(hex(bytes)) from marked";
        assert_eq!(code_of(db.execute_batch(select)), ffi::SQLITE_IOERR_READ);
        assert_logged(ffi::SQLITE_IOERR_READ, path, "Input/output error");
        machine.set_weather(Weather::default());
        assert_eq!(one::<u32>(&db, select), 36_000);
    });
}
