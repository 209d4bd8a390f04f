//! A database whose contents follow from its number of commits, for checking what a crash leaves.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rusqlite::Connection;

use crate::{Vfs, one, run};

/// With their bodies, a few times the pool.
const KEYS: u32 = 400;
const LONGEST_BODY_BYTES: usize = 5000;

#[derive(Debug)]
pub struct Ledger {
    seed: u64,
    path: PathBuf,
    pub journal_mode: &'static str,
    pub synchronous: &'static str,
    locking_mode: &'static str,
    auto_vacuum: &'static str,
    page_bytes: u32,
    checkpoint_pages: u32,
    /// Whether each commit spans two files.
    is_attached: bool,
}

impl Ledger {
    /// Takes the pairs of journal mode and `synchronous` level in turn, and the rest from the seed.
    pub fn new(seed: u64, path: &Path, modes: &[(&'static str, &'static str)]) -> Self {
        let mut random = Rng::with_seed(seed);
        let (journal_mode, synchronous) = modes[seed as usize % modes.len()];
        Self {
            seed,
            path: path.to_owned(),
            journal_mode,
            synchronous,
            locking_mode: random.choice(["normal", "normal", "exclusive"]).unwrap(),
            auto_vacuum: random.choice(["none", "full"]).unwrap(),
            page_bytes: random.choice([512, 1024, 4096, 4096, 16_384]).unwrap(),
            checkpoint_pages: random.u32(5..300),
            is_attached: random.u8(..3) == 0,
        }
    }

    fn schemas(&self) -> &'static [&'static str] {
        &["main", "other"][..1 + usize::from(self.is_attached)]
    }

    fn attach_all(&self, vfs: Vfs) -> Connection {
        let db = vfs.open(&self.path);
        if self.is_attached {
            let uri = vfs.uri(&self.path.with_extension("other"));
            run(&db, &format!("attach '{uri}' as other"));
        }
        db
    }

    /// Makes the files, with commit 0 in them.
    pub fn create(&self) {
        let db = self.attach_all(Vfs::Stock);
        let (page_bytes, auto_vacuum) = (self.page_bytes, self.auto_vacuum);
        for schema in self.schemas() {
            let sql = format!(
                "pragma {schema}.synchronous = off;
                 pragma {schema}.page_size = {page_bytes};
                 pragma {schema}.auto_vacuum = {auto_vacuum};
                 create table {schema}.entries(key integer primary key, version, body);
                 create index {schema}.by_version on entries(version);"
            );
            run(&db, &sql);
        }
        self.commit(&db, 0);
    }

    pub fn open(&self, vfs: Vfs) -> Connection {
        let db = self.attach_all(vfs);
        for schema in self.schemas() {
            for (name, value) in [
                ("cache_size", "10"),
                ("locking_mode", self.locking_mode),
                ("synchronous", self.synchronous),
                ("journal_mode", self.journal_mode),
            ] {
                run(&db, &format!("pragma {schema}.{name} = {value}"));
            }
        }
        let pages = self.checkpoint_pages;
        run(&db, &format!("pragma wal_autocheckpoint = {pages}"));
        db
    }

    /// The keys that a commit sets, or with `false` deletes. A few commits outgrow the pool.
    fn changes(&self, version: u32) -> Vec<(u32, bool)> {
        if version == 0 {
            return (0..KEYS).map(|key| (key, true)).collect();
        }
        let mut random = Rng::with_seed(self.seed << 32 | u64::from(version));
        let most = if random.u8(..8) == 0 { 150 } else { 8 };
        (0..random.u32(1..most))
            .map(|_| (random.u32(..KEYS), random.u8(..4) > 0))
            .collect()
    }

    /// Makes a commit in each file that lacks it.
    pub fn commit(&self, db: &Connection, version: u32) {
        let versions = self.versions(db);
        if version > 0 && self.seed.wrapping_add(version.into()).is_multiple_of(5) {
            self.roll_back_after_spilling(db);
        }
        run(db, "begin");
        for (schema, has) in self.schemas().iter().zip(versions) {
            if version > 0 && has >= version {
                continue;
            }
            let set = format!("replace into {schema}.entries values (?, ?, ?)");
            let delete = format!("delete from {schema}.entries where key = ?");
            for (key, is_set) in self.changes(version) {
                match is_set {
                    true => db.execute(&set, (key, version, body(key, version))),
                    false => db.execute(&delete, [key]),
                }
                .unwrap();
            }
            run(db, &format!("pragma {schema}.user_version = {version}"));
        }
        run(db, "commit");
    }

    fn roll_back_after_spilling(&self, db: &Connection) {
        if self.journal_mode != "off" {
            let spoil = "update entries set body = zeroblob(3000) where key % 8 = 0";
            run(db, &format!("begin; {spoil}; rollback"));
        }
    }

    fn versions(&self, db: &Connection) -> Vec<u32> {
        let version = |schema| one(db, &format!("pragma {schema}.user_version"));
        self.schemas().iter().map(version).collect()
    }

    /// The last commit that is in every file.
    pub fn version(&self, db: &Connection) -> u32 {
        self.versions(db).into_iter().min().unwrap()
    }

    /// Recovers, checks that each file holds exactly what some commit left, and returns the version.
    pub fn check(&self, vfs: Vfs) -> u32 {
        let db = self.attach_all(vfs);
        assert_eq!(
            one::<String>(&db, "pragma integrity_check"),
            "ok",
            "{self:?}"
        );
        let versions = self.versions(&db);
        let has_super_journal = self.journal_mode != "wal" && self.synchronous != "off";
        if has_super_journal {
            assert_eq!(versions.first(), versions.last(), "{self:?}");
        }
        for (schema, &last) in self.schemas().iter().zip(&versions) {
            let mut expected = BTreeMap::new();
            for version in 0..=last {
                for (key, is_set) in self.changes(version) {
                    match is_set {
                        true => expected.insert(key, version),
                        false => expected.remove(&key),
                    };
                }
            }
            let sql = format!("select * from {schema}.entries order by key");
            let mut select = db.prepare(&sql).unwrap();
            let found = select.query_map([], |row| <(u32, u32, Vec<u8>)>::try_from(row));
            let expected = expected
                .into_iter()
                .map(|(key, at)| (key, at, body(key, at)));
            let is_right = found.unwrap().map(Result::unwrap).eq(expected);
            assert!(
                is_right,
                "{schema} is not as commit {last} left it: {self:?}"
            );
        }
        self.version(&db)
    }
}

fn body(key: u32, version: u32) -> Vec<u8> {
    let mut random = Rng::with_seed(u64::from(key) << 32 | u64::from(version));
    let mut bytes = vec![0; random.usize(1..LONGEST_BODY_BYTES)];
    random.fill(&mut bytes);
    bytes
}
