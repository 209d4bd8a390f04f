//! Connections that may not write, and files that cannot be written.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use bufpool_tests::sandbox::{drop_root, in_child};
use bufpool_tests::victim::Victim;
use rusqlite::config::DbConfig;
use rusqlite::ffi;

use crate::*;

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_read_only_connection_sees_a_later_writer() {
    for mode in ["delete", "wal"] {
        let (_folder, path) = scratch();
        run(
            &Vfs::Stock.open(&path),
            &format!("pragma journal_mode = {mode}; {}", fill_sql(50)),
        );
        let reader = connect(&format!("{}&mode=ro", Vfs::Pool.uri(&path))).unwrap();
        assert_filled(&reader, 50);
        assert_eq!(
            code_of(reader.execute("delete from t", [])),
            ffi::SQLITE_READONLY
        );
        run(&Vfs::Pool.open(&path), "delete from t where id > 10");
        assert_filled(&reader, 10);
    }
}

#[test]
fn files_that_cannot_be_written_open_read_only() {
    in_child(|| {
        drop_root();
        for (mode, parameters, is_pooled) in [
            ("delete", "", true),
            ("wal", "&immutable=1", true),
            ("wal", "", false),
        ] {
            let (_folder, path) = scratch();
            run(
                &Vfs::Stock.open(&path),
                &format!("pragma journal_mode = {mode}; {}", fill_sql(50)),
            );
            set_mode(&path, 0o444);
            let db = connect(&(Vfs::Pool.uri(&path) + parameters)).unwrap();
            assert_filled(&db, 50);
            assert_eq!(
                code_of(db.execute("delete from t", [])),
                ffi::SQLITE_READONLY
            );
            let stats = db.query_row("pragma chameleon_stats", [], |_| Ok(()));
            assert_eq!(stats.is_ok(), is_pooled, "{mode}{parameters}");
        }
    });
}

#[test]
fn a_reader_leaves_the_log_and_the_database_as_they_are() {
    let (_folder, path) = scratch();
    let writer = Vfs::Pool.open(&path);
    run(
        &writer,
        &format!("pragma journal_mode = wal; {}", fill_sql(50)),
    );
    (writer.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)).unwrap();
    drop(writer);
    let files = || ["db", "db-wal"].map(|name| fs::read(path.with_extension(name)).unwrap());
    let before = files();
    let reader = connect(&format!("{}&mode=ro", Vfs::Pool.uri(&path))).unwrap();
    assert_filled(&reader, 50);
    let checkpoint = reader.execute_batch("pragma wal_checkpoint");
    assert_eq!(code_of(checkpoint), ffi::SQLITE_READONLY);
    drop(reader);
    assert!(files() == before);
}

#[test]
fn processes_that_cannot_write_read_side_by_side() {
    let immutable = |path: &Path| connect(&(Vfs::Pool.uri(path) + "&immutable=1")).unwrap();
    if let Some((path, _)) = Victim::orders() {
        let db = immutable(&path);
        assert_filled(&db, 50);
        Victim::report_and_await_kill();
    }
    let (_folder, path) = scratch();
    run(&Vfs::Stock.open(&path), &fill_sql(50));
    let mut other = Victim::spawn(&path, 0);
    other.await_reports(1);
    assert_filled(&immutable(&path), 50);
}

/// Its lock would make stock SQLite take the journal for a live writer's.
#[test]
fn a_reader_that_cannot_recover_keeps_out_of_the_way() {
    in_child(|| {
        drop_root();
        let ((_folder, live), (_other_folder, path)) = (scratch(), scratch());
        let writer = Vfs::Stock.open(&live);
        run(&writer, &fill_sql(200));
        run(&writer, "begin; update t set body = zeroblob(1000)");
        for name in ["db", "db-journal"] {
            fs::copy(live.with_extension(name), path.with_extension(name)).unwrap();
        }

        let immutable = connect(&(Vfs::Pool.uri(&path) + "&immutable=1"));
        let read = immutable.and_then(|db| db.execute_batch("select * from t"));
        assert_eq!(code_of(read), ffi::SQLITE_READONLY_ROLLBACK);
        assert_logged(
            ffi::SQLITE_READONLY_ROLLBACK,
            &path,
            "a crash left a journal",
        );

        set_mode(&path, 0o444);
        let reader = connect(&Vfs::Pool.uri(&path)).unwrap();
        let read = reader.execute_batch("select * from t");
        assert_eq!(code_of(read), ffi::SQLITE_READONLY_ROLLBACK);
        set_mode(&path, 0o644);
        assert_filled(&Vfs::Stock.open(&path), 200);
        assert_filled(&reader, 200);
    });
}
