//! Scans read ahead, wherever their pages lie, and leave the pool's other pages alone.

use crate::*;

const ROWS: u32 = 12_000;

/// A table of about 8 MB whose rows came in no order, so that its leaves lie in none.
fn aged(page_bytes: u32) -> (TempDir, PathBuf) {
    let (folder, path) = scratch();
    let sql = format!(
        "pragma page_size = {page_bytes}; pragma cache_size = -20000; pragma synchronous = off;
         create table aged(id integer primary key, body);
         with recursive n(i) as (select 1 union all select i + 1 from n where i < {ROWS})
         insert into aged select i * i * 7919 % 1000003, zeroblob(400) from n;"
    );
    run(&Vfs::Stock.open(&path), &sql);
    (folder, path)
}

fn open(path: &Path) -> Connection {
    let path = path.display();
    let db = connect(&format!(
        "file:{path}?vfs=chameleon&memory=2MiB&pool={path}"
    ))
    .unwrap();
    run(&db, "pragma cache_size = 10");
    db
}

fn scan(db: &Connection, order: &str) {
    let sql = format!(
        "select sum(length(body)) from (select body from aged order by id {order} limit {ROWS})"
    );
    assert_eq!(one::<u32>(db, &sql), ROWS * 400);
}

#[test]
fn a_scan_reads_ahead_in_either_direction_and_wastes_little() {
    for page_bytes in [4096, 16_384] {
        let (_folder, path) = aged(page_bytes);
        for order in ["asc", "desc"] {
            let db = open(&path);
            scan(&db, order);
            let stats: String = one(&db, "pragma chameleon_stats");
            assert!(
                stat(&db, "prefetch_hits") > 10 * stat(&db, "misses"),
                "{page_bytes} {order}: {stats}"
            );
            assert!(
                stat(&db, "bytes_read") < path.metadata().unwrap().len() * 51 / 50,
                "{page_bytes} {order}: {stats}"
            );
        }
    }
}

#[test]
fn point_reads_are_not_read_ahead_and_outlast_a_scan() {
    let (_folder, path) = aged(4096);
    let db = open(&path);
    let look_up = || {
        let (mut random, before) = (fastrand::Rng::with_seed(1), stat(&db, "bytes_read"));
        for _ in 0..150 {
            let id = random.u32(..999_000);
            one::<u32>(
                &db,
                &format!("select id from aged where id >= {id} limit 1"),
            );
        }
        stat(&db, "bytes_read") - before
    };
    let cold_bytes = look_up();
    assert_eq!(stat(&db, "prefetched_pages"), 0);
    for _ in 0..5 {
        assert_eq!(look_up(), 0);
    }
    scan(&db, "asc");
    assert!(look_up() < cold_bytes / 2);
}

#[test]
fn a_long_value_is_read_ahead() {
    let (_folder, path) = scratch();
    run(
        &Vfs::Stock.open(&path),
        "create table long as select zeroblob(5000000) bytes",
    );
    let db = open(&path);
    assert_eq!(
        one::<Vec<u8>>(&db, "select bytes from long").len(),
        5_000_000
    );
    assert!(stat(&db, "prefetch_hits") > 10 * stat(&db, "misses"));
}
