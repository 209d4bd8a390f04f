//! Who is kept out, and for how long.

use std::fs;

use bufpool_tests::sandbox::{child_argument, in_child, this_test_again};
use bufpool_tests::victim::Victim;
use rusqlite::ffi::{self, SQLITE_BUSY};

use crate::*;

/// Whether a new process is refused. Its test must start with [`serve_as_outsider`].
fn is_busy_outside(vfs: Vfs, path: &Path) -> bool {
    let output = this_test_again(&vfs.uri(path)).output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout)
        .unwrap()
        .contains("refused")
}

fn serve_as_outsider() {
    if let Some(uri) = child_argument() {
        if let failure @ Err(_) = connect(&uri).unwrap().execute_batch("update t set id = id") {
            assert_eq!(code_of(failure), SQLITE_BUSY);
            println!("refused");
        }
        std::process::exit(0);
    }
}

#[test]
fn other_processes_are_busy_until_the_last_connection_closes() {
    serve_as_outsider();
    for (mode, access) in [("delete", "rw"), ("wal", "rw"), ("wal", "ro")] {
        let (_folder, path) = scratch();
        run(
            &Vfs::Stock.open(&path),
            &format!("pragma journal_mode = {mode}; {}", fill_sql(10)),
        );
        let db = connect(&format!("{}&mode={access}", Vfs::Pool.uri(&path))).unwrap();
        // Each of these closes a descriptor, which would drop an ordinary `fcntl` lock.
        drop((Vfs::Pool.open(&path), fs::File::open(&path).unwrap()));
        let stock = connect(&Vfs::Stock.uri(&path)).unwrap();
        assert_eq!(code_of(stock.execute_batch("select * from t")), SQLITE_BUSY);
        drop(stock);

        assert!(is_busy_outside(Vfs::Stock, &path) && is_busy_outside(Vfs::Pool, &path));
        drop(db);
        assert!(!is_busy_outside(Vfs::Stock, &path) && !is_busy_outside(Vfs::Pool, &path));
    }
}

#[test]
fn a_stock_connection_in_this_process_keeps_its_lock() {
    serve_as_outsider();
    let (_folder, path) = scratch();
    let stock = Vfs::Stock.open(&path);
    run(
        &stock,
        &format!(
            "{} begin immediate; delete from t where id > 5",
            fill_sql(10)
        ),
    );
    let ours = connect(&Vfs::Pool.uri(&path)).unwrap();
    for _ in 0..2 {
        assert_eq!(code_of(ours.execute_batch("select * from t")), SQLITE_BUSY);
    }
    drop(ours);
    let immutable = connect(&(Vfs::Pool.uri(&path) + "&immutable=1"));
    let read = immutable.and_then(|db| db.execute_batch("select * from t"));
    assert_eq!(code_of(read), SQLITE_BUSY);
    assert!(is_busy_outside(Vfs::Stock, &path));
    run(&stock, "commit");
    assert_filled(&Vfs::Pool.open(&path), 5);
}

#[test]
fn a_connection_that_was_refused_gets_the_file_once_it_is_free() {
    if let Some((path, vfs)) = Victim::orders() {
        let db = [Vfs::Stock, Vfs::Pool][vfs as usize].open(&path);
        run(
            &db,
            &format!(
                "pragma page_size = 1024; pragma journal_mode = wal; {}",
                fill_sql(99)
            ),
        );
        Victim::report_and_await_kill();
    }
    for vfs in 0..2 {
        let (_folder, path) = scratch();
        let mut holder = Victim::spawn(&path, vfs);
        holder.await_reports(1);
        let db = connect(&Vfs::Pool.uri(&path)).unwrap();
        assert_eq!(code_of(db.execute_batch("select * from t")), SQLITE_BUSY);
        assert_logged(SQLITE_BUSY, &path, "in use by another process");
        assert_eq!(one::<u32>(&db, "pragma page_size"), 1024);
        db.busy_timeout(PATIENCE).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| holder.kill());
            assert_filled(&db, 99);
        });
    }
}

#[test]
fn a_stock_connection_that_sat_idle_sees_what_changed() {
    let (_folder, path) = scratch();
    let stock = connect(&Vfs::Stock.uri(&path)).unwrap();
    run(
        &stock,
        &format!(
            "pragma synchronous = off; pragma mmap_size = 1000000; {}",
            fill_sql(90)
        ),
    );
    assert_filled(&stock, 90);
    run(&Vfs::Pool.open(&path), "delete from t where id > 40");
    assert_filled(&stock, 40);
}

#[test]
fn connections_lock_against_each_other_as_in_stock() {
    let steps = [
        (0, "begin; select * from t"),
        (1, "begin immediate; delete from t"),
        (2, "select * from t"),
        (2, "begin immediate"),
        (1, "commit"),
        (2, "select * from t"),
        (2, "pragma wal_checkpoint(truncate)"),
        (0, "insert into t(body) values (1)"),
        (0, "commit"),
        (1, "commit"),
        (
            2,
            "pragma locking_mode = exclusive; insert into t(body) values (2)",
        ),
        (0, "select * from t"),
        (2, "pragma locking_mode = normal; select * from t"),
        (0, "select * from t"),
    ];
    for mode in ["delete", "wal"] {
        let [stock, ours] = [Vfs::Stock, Vfs::Pool].map(|vfs| {
            let (_folder, path) = scratch();
            let dbs = [(); 3].map(|()| connect(&vfs.uri(&path)).unwrap());
            run(
                &dbs[0],
                &format!("pragma journal_mode = {mode}; {}", fill_sql(1)),
            );
            steps.map(|(db, sql)| dbs[db].execute_batch(sql))
        });
        assert!(stock.iter().any(Result::is_err));
        assert_eq!(ours, stock, "{mode}");
    }
}

/// A checkpoint that is the first to open the log does so by starting a read.
#[test]
fn a_checkpoint_keeps_the_snapshot_of_its_own_connection() {
    for vfs in [Vfs::Stock, Vfs::Pool] {
        let (_folder, path) = scratch();
        let [reader, writer] = [(); 2].map(|()| connect(&vfs.uri(&path)).unwrap());
        run(
            &reader,
            "create table a as select 0 n; create table b as select 0 n",
        );
        run(&reader, "pragma journal_mode = wal");
        run(&writer, "create table c(n)");
        run(&reader, "begin; pragma wal_checkpoint(restart)");
        assert_eq!(one::<u32>(&reader, "select n from a"), 0);
        run(
            &writer,
            "update a set n = 1; update b set n = 1; pragma wal_checkpoint",
        );
        assert_eq!(one::<u32>(&reader, "select n from b"), 0, "{vfs:?}");
    }
}

#[test]
fn a_database_that_was_moved_refuses_writes() {
    let (_folder, path) = scratch();
    let db = Vfs::Pool.open(&path);
    run(&db, &fill_sql(1));
    fs::rename(&path, path.with_extension("moved")).unwrap();
    assert_eq!(
        code_of(db.execute("delete from t", [])),
        ffi::SQLITE_READONLY_DBMOVED
    );
}

#[test]
fn a_connection_that_was_refused_leaves_alone_a_file_that_took_the_path() {
    serve_as_outsider();
    let (_folder, path) = scratch();
    let holder = Vfs::Stock.open(&path);
    run(&holder, "begin exclusive");
    let refused = connect(&Vfs::Pool.uri(&path)).unwrap();
    drop(holder);
    fs::rename(&path, path.with_extension("moved")).unwrap();
    let stock = Vfs::Stock.open(&path);
    run(&stock, &format!("{} begin immediate", fill_sql(1)));
    let read = refused.execute_batch("select * from t");
    assert_eq!(code_of(read), ffi::SQLITE_CANTOPEN);
    assert!(is_busy_outside(Vfs::Stock, &path));
}

#[test]
fn closing_keeps_what_was_copied_over_the_file() {
    let ((_folder, path), (_other_folder, backup)) = (scratch(), scratch());
    run(&Vfs::Stock.open(&backup), &fill_sql(900));
    let db = Vfs::Pool.open(&path);
    run(&db, &fill_sql(300));
    fs::copy(backup, &path).unwrap();
    drop(db);
    assert_filled(&Vfs::Stock.open(&path), 900);
}

#[test]
fn a_forked_child_is_another_process() {
    in_child(|| {
        let (_folder, path) = scratch();
        let db = Vfs::Pool.open(&path);
        run(&db, &format!("pragma journal_mode = wal; {}", fill_sql(50)));
        let is_busy = |vfs: Vfs| {
            let outcome = connect(&vfs.uri(&path))
                .unwrap()
                .execute_batch("select * from t");
            outcome.is_err() && code_of(outcome) == SQLITE_BUSY
        };
        let mut status = -1;
        // SAFETY: the other threads are asleep, and hold no lock that the child needs.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                drop(db);
                libc::_exit((!is_busy(Vfs::Pool)).into());
            }
            libc::waitpid(child, &raw mut status, 0);
        }
        assert_eq!(status, 0);
        assert!(is_busy(Vfs::Stock));
        assert_filled(&db, 50);
    });
}
