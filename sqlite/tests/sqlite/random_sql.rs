//! Seeded statements give the same rows as in stock SQLite, to the writer and to readers beside it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use bufpool_tests::seeds::for_each_seed;
use fastrand::Rng;
use rusqlite::Connection;
use rusqlite::types::ValueRef;

use crate::{POOL_BYTES, Vfs, one, run, scratch, stat};

const KEYS: u32 = 4000;
const TRANSACTIONS: u64 = 80;
const READERS: usize = 3;

/// An expression for text that differs by row, and now and then overflows its page.
fn text(random: &mut Rng, key: &str) -> String {
    let (salt, most) = (random.u32(..1000), random.choice([60, 200, 1500]).unwrap());
    format!("replace(hex(zeroblob(1 + ({key} * 31 + {salt}) % {most})), '00', {key} || '.{salt}')")
}

fn series(from: u32, to: u32) -> String {
    format!("with recursive n(i) as (select {from} union all select i + 1 from n where i < {to})")
}

fn schema(random: &mut Rng) -> String {
    let page_bytes = 512 << random.u32(..8);
    let auto_vacuum = random.choice(["none", "full", "incremental"]).unwrap();
    format!(
        "pragma page_size = {page_bytes}; pragma auto_vacuum = {auto_vacuum};
         create table a(id integer primary key, tag, body);
         create index by_tag on a(tag);
         create table b(name primary key, id, note) without rowid;
         {} insert into a select i, i * 7919 % 500, printf('%0800d', i) from n;",
        series(0, KEYS)
    )
}

fn change(random: &mut Rng) -> String {
    let (from, tag) = (random.u32(..KEYS), random.u32(..500));
    let to = from + random.u32(..60);
    let (keys, range) = (series(from, to), format!("id between {from} and {to}"));
    let (of_i, of_id) = (text(random, "i"), text(random, "id"));
    match random.u8(..10) {
        0 | 1 => format!("{keys} replace into a select i, (i + {tag}) % 500, {of_i} from n"),
        2 => format!("update a set body = {of_id} where tag = {tag}"),
        3 => format!("update a set tag = (tag + id) % 500 where {range}"),
        4 => format!("delete from a where {range} and id % 3 = 0"),
        5 => format!("replace into b select tag || '-' || id, id, {of_id} from a where {range}"),
        6 => format!("delete from b where name like '{}%'", tag % 50),
        // Both may break a constraint part of the way through, and be undone.
        7 => format!("{keys} insert into a select {KEYS} + i, {tag}, {of_i} from n order by -i"),
        8 => format!("update a set id = id + 1 where {range}"),
        _ => format!(
            "savepoint s; delete from a where id < {}; rollback to s; release s",
            to / 4
        ),
    }
}

fn upkeep(random: &mut Rng) -> Option<&'static str> {
    let choices = [
        "vacuum",
        "reindex",
        "pragma incremental_vacuum",
        "pragma wal_checkpoint",
        "pragma wal_checkpoint(truncate)",
    ];
    choices.get(random.usize(..40)).copied()
}

/// A digest of the rows of some queries, which the version picks.
fn answers(db: &Connection, version: u64) -> u64 {
    let mut random = Rng::with_seed(version);
    let (from, tag) = (random.u32(..KEYS), random.u32(..500));
    let mut queries = vec![
        format!("select * from a where id >= {from} order by id limit 100"),
        format!("select * from a where tag between {tag} and {tag} + 5 order by tag, id"),
        format!("select * from b join a using (id) where name > '{tag}' order by name limit 50"),
    ];
    if version.is_multiple_of(8) || version == TRANSACTIONS {
        queries.push("select * from a order by id".into());
        queries.push("select * from b order by name desc".into());
    }
    let mut digest = DefaultHasher::new();
    for query in queries {
        let mut statement = db.prepare(&query).unwrap();
        let columns = statement.column_count();
        let mut rows = statement.query([]).unwrap();
        while let Some(row) = rows.next().unwrap() {
            for column in 0..columns {
                match row.get_ref_unwrap(column) {
                    ValueRef::Integer(number) => number.hash(&mut digest),
                    text => text.as_bytes().unwrap().hash(&mut digest),
                }
            }
        }
    }
    digest.finish()
}

/// Reads until `is_done`, and at least once.
fn read_beside(db: &Connection, expected: &Mutex<Vec<u64>>, is_done: &AtomicBool) {
    loop {
        run(db, "begin");
        let version: u32 = one(db, "pragma user_version");
        let found = answers(db, version.into());
        run(db, "commit");
        let expected = expected.lock().unwrap()[version as usize];
        assert_eq!(found, expected, "a reader at version {version}");
        if is_done.load(SeqCst) {
            return;
        }
        thread::sleep(Duration::from_millis(5));
    }
}

fn write_both(ours: &Connection, stock: &Connection, expected: &Mutex<Vec<u64>>, random: &mut Rng) {
    let both = |sql: &str| {
        let outcome = stock.execute_batch(sql);
        let code = outcome
            .as_ref()
            .err()
            .map(|error| error.sqlite_error_code());
        assert!(code.is_none_or(|code| code == Some(rusqlite::ErrorCode::ConstraintViolation)));
        assert_eq!(ours.execute_batch(sql), outcome, "{sql}");
    };
    for version in 1..=TRANSACTIONS {
        if random.u8(..5) == 0 {
            both(&format!("begin immediate; {}", change(random)));
            both("rollback");
        }
        both("begin immediate");
        (0..random.u8(1..6)).for_each(|_| both(&change(random)));
        both(&format!("pragma user_version = {version}"));
        let right = answers(stock, version);
        assert_eq!(answers(ours, version), right, "the writer at {version}");
        expected.lock().unwrap().push(right);
        both("commit");
        upkeep(random).map(both);
    }
}

fn compare(journal_mode: &str, seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (_folder, path) = scratch();
    let (ours, stock) = (
        Vfs::Pool.open(&path),
        Vfs::Stock.open(&path.with_extension("stock")),
    );
    let schema = schema(&mut random);
    for db in [&ours, &stock] {
        run(db, &format!("pragma synchronous = off; {schema}"));
        run(
            db,
            &format!("pragma journal_mode = {journal_mode}; pragma wal_autocheckpoint = 100"),
        );
    }
    let (expected, is_done) = (Mutex::new(vec![answers(&stock, 0)]), AtomicBool::new(false));
    thread::scope(|scope| {
        for _ in 0..READERS {
            scope.spawn(|| read_beside(&Vfs::Pool.open(&path), &expected, &is_done));
        }
        let (expected, random) = (&expected, &mut random);
        let writer = scope.spawn(move || {
            write_both(&ours, &stock, expected, random);
            assert!(stat(&ours, "bytes_read") > 10 * POOL_BYTES);
        });
        // Joined first, so that the readers stop even if it fails.
        let outcome = writer.join();
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });

    assert!(path.metadata().unwrap().len() >= 10 * POOL_BYTES);
    let reopened = Vfs::Stock.open(&path);
    assert_eq!(one::<String>(&reopened, "pragma integrity_check"), "ok");
    let last = expected.into_inner().unwrap().pop();
    assert_eq!(Some(answers(&reopened, TRANSACTIONS)), last);
}

#[test]
fn in_delete_mode() {
    for_each_seed(1, |seed| compare("delete", seed));
}

#[test]
fn in_wal_mode() {
    for_each_seed(1, |seed| compare("wal", !seed));
}
