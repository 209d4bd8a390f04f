//! The shared library, in programs that have a SQLite of their own.

use std::process::Command;

use bufpool_tests::sandbox::{in_child, skip};

use crate::*;

/// Cargo builds it beside this test. SQLite adds the `.so`.
fn library() -> String {
    let test = std::env::current_exe().unwrap();
    test.with_file_name("libchameleon_sqlite")
        .display()
        .to_string()
}

fn can_run(program: &str, arguments: &[&str]) -> bool {
    let output = Command::new(program).args(arguments).output();
    output.is_ok_and(|output| output.status.success())
}

/// The command must fill the database and print the pool's statistics last.
fn assert_ran_on_the_pool(command: &mut Command, path: &Path) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    let stats: serde_json::Value = serde_json::from_str(printed.lines().last().unwrap()).unwrap();
    assert!(stats["evictions"].as_u64().unwrap() > 0, "{stats}");
    assert_filled(&Vfs::Stock.open(path), 1000);
}

fn script() -> String {
    format!(
        "pragma journal_mode = wal; {} pragma wal_checkpoint;",
        fill_sql(1000)
    )
}

#[test]
fn loads_in_the_shell() {
    if !can_run("sqlite3", &[":memory:", ".help load"]) {
        return skip("there is no sqlite3 shell");
    }
    let (_folder, path) = scratch();
    let (load, open) = (
        format!(".load {}", library()),
        format!(".open {}", Vfs::Pool.uri(&path)),
    );
    let mut shell = Command::new("sqlite3");
    shell.args([
        "-bail",
        ":memory:",
        &load,
        &open,
        &load,
        &script(),
        "pragma chameleon_stats",
    ]);
    assert_ran_on_the_pool(&mut shell, &path);
}

#[test]
fn loads_in_python() {
    const PROGRAM: &str = "
import sqlite3, sys
library, uri, script = sys.argv[1:]
loader = sqlite3.connect(':memory:')
loader.enable_load_extension(True)
loader.load_extension(library)
loader.close()
db = sqlite3.connect(uri, uri=True)
db.execute('pragma chameleon_stats').fetchone()
db.executescript(script)
print(db.execute('pragma chameleon_stats').fetchone()[0])";
    let probe = ["-c", "import sqlite3; sqlite3.Connection.load_extension"];
    let pythons = ["python3", "/usr/bin/python3"];
    let Some(python) = pythons.into_iter().find(|python| can_run(python, &probe)) else {
        return skip("there is no Python whose sqlite3 allows extensions");
    };
    let (_folder, path) = scratch();
    let mut python = Command::new(python);
    python.args(["-c", PROGRAM, &library(), &Vfs::Pool.uri(&path), &script()]);
    assert_ran_on_the_pool(&mut python, &path);
}

#[test]
fn loads_in_rusqlite_and_outlives_its_loader() {
    in_child(|| {
        let (_folder, path) = scratch();
        let open = || Connection::open(Vfs::Pool.uri(&path));
        assert!(open().is_err());
        let loader = Connection::open_in_memory().unwrap();
        // SAFETY: the library is this crate's own.
        unsafe {
            loader.load_extension_enable().unwrap();
            loader.load_extension(library(), None::<&str>).unwrap();
        }
        drop(loader);
        let db = open().unwrap();
        run(&db, &script());
        assert_filled(&db, 1000);
        assert!(stat(&db, "evictions") > 0);
    });
}

#[test]
fn neither_carries_nor_links_sqlite() {
    let bytes = std::fs::read(library() + ".so").unwrap();
    let has = |text: &str| {
        bytes
            .windows(text.len())
            .any(|window| window == text.as_bytes())
    };
    assert!(has("sqlite3_chameleonsqlite_init"));
    assert!(!has("SQLite format 3") && !has("libsqlite3.so") && !has("\0sqlite3_vfs_find\0"));
}
