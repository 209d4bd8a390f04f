//! SQLite on the pool, beside stock SQLite.

mod crash_points;
mod crashes;
mod extension;
mod failures;
mod features;
mod ledger;
mod locking;
mod log_tail;
mod random_sql;
mod read_only;
mod scans;
mod system_calls;

use std::path::{Path, PathBuf};
use std::sync::{Mutex, Once};
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::types::FromSql;
use tempfile::TempDir;

/// Small enough that the tests' data does not fit.
const POOL_BYTES: u64 = 256 << 10;
/// Only a hang takes this long, even on a machine that is very busy.
const PATIENCE: Duration = Duration::from_secs(100);

static LOG: Mutex<Vec<(i32, String)>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, Debug, PartialEq)]
enum Vfs {
    Stock,
    Pool,
}

impl Vfs {
    /// Each folder has a pool of its own, so that tests do not share one.
    fn uri(self, path: &Path) -> String {
        let (folder, path) = (path.parent().unwrap().display(), path.display());
        match self {
            Self::Stock => format!("file:{path}?vfs=unix"),
            Self::Pool => format!("file:{path}?vfs=chameleon&memory={POOL_BYTES}&pool={folder}"),
        }
    }

    /// Its own cache is tiny, so that the VFS sees nearly every page.
    fn open(self, path: &Path) -> Connection {
        let db = connect(&self.uri(path)).unwrap();
        db.busy_timeout(PATIENCE).unwrap();
        run(&db, "pragma cache_size = 10");
        db
    }
}

/// Starts the log, which must come before any other use of SQLite.
fn start_log() {
    static STARTED: Once = Once::new();
    let record = |code, message: &str| LOG.lock().unwrap().push((code, message.to_owned()));
    // SAFETY: every test comes here first, and the callback does not call SQLite.
    STARTED.call_once(|| unsafe { rusqlite::trace::config_log(Some(record)).unwrap() });
}

/// A connection that does not wait for locks.
fn connect(uri: &str) -> rusqlite::Result<Connection> {
    start_log();
    chameleon_sqlite::register().unwrap();
    let db = Connection::open(uri)?;
    db.busy_timeout(Duration::ZERO)?;
    Ok(db)
}

/// A path for a database, in a folder that lasts as long as the first value.
fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().canonicalize().unwrap().join("app.db");
    (folder, path)
}

#[track_caller]
fn run(db: &Connection, sql: &str) {
    db.execute_batch(sql).expect(sql);
}

#[track_caller]
fn one<T: FromSql>(db: &Connection, sql: &str) -> T {
    db.query_row(sql, [], |row| row.get(0)).expect(sql)
}

/// The extended code of a failure.
#[track_caller]
fn code_of<T: std::fmt::Debug>(outcome: rusqlite::Result<T>) -> i32 {
    outcome
        .unwrap_err()
        .sqlite_error()
        .unwrap()
        .extended_code
        .get()
}

#[track_caller]
fn assert_logged(code: i32, path: &Path, cause: &str) {
    let log = LOG.lock().unwrap().clone();
    let of_file = |(_, text): &(i32, String)| text.contains(path.to_str().unwrap());
    let log: Vec<_> = log.into_iter().filter(of_file).collect();
    let found = log
        .iter()
        .any(|(c, text)| *c == code && text.contains(cause));
    assert!(found, "no {code} with {cause:?} in {log:#?}");
}

fn stat(db: &Connection, field: &str) -> u64 {
    let json: String = one(db, "pragma chameleon_stats");
    let stats: serde_json::Value = serde_json::from_str(&json).unwrap();
    stats[field].as_u64().unwrap()
}

/// Adds rows of about a kilobyte, each with bytes of its own, to the table `t`.
fn fill_sql(rows: u32) -> String {
    format!(
        "create table if not exists t(id integer primary key, body text);
         with recursive n(i) as (select 1 union all select i + 1 from n where i < {rows})
         insert into t(body) select replace(hex(zeroblob(125)), '00', printf('%08d', i)) from n;"
    )
}

/// Checks the database, and the rows of one [`fill_sql`].
#[track_caller]
fn assert_filled(db: &Connection, rows: u32) {
    assert_eq!(one::<String>(db, "pragma integrity_check"), "ok");
    let right = "body = replace(hex(zeroblob(125)), '00', printf('%08d', id))";
    let sql = format!("select count(*), count(*) filter (where {right}) from t");
    let counts = db.query_row(&sql, [], |row| Ok((row.get(0)?, row.get(1)?)));
    assert_eq!(counts.unwrap(), (rows, rows));
}
