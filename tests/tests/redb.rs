//! redb with no cache of its own, on a pool a tenth of its data.

use std::collections::BTreeMap;
use std::path::Path;

use bufpool::{ErrorKind, FileOptions, Pool, RedbBackend};
use bufpool_tests::victim::Victim;
use bufpool_tests::{PAGE, engines};
use fastrand::Rng;
use redb::{
    CompactionMode, ConcurrencyMode, Database, DatabaseError, ReadOnlyDatabase, ReadableDatabase,
    ReadableTable, TableDefinition,
};

const DATA: TableDefinition<u64, &[u8]> = TableDefinition::new("data");
/// How many transactions have ended, as of the last that committed.
const PROGRESS: TableDefinition<(), u64> = TableDefinition::new("progress");

const FRAMES: usize = 32;
const KEYS: u64 = 2_000;

type Model = BTreeMap<u64, Vec<u8>>;

/// A transaction, made from its number alone so that two processes agree on it.
struct Transaction {
    number: u64,
    /// `None` removes the key.
    changes: Vec<(u64, Option<Vec<u8>>)>,
    commits: bool,
}

impl Transaction {
    /// Number 0 loads every key.
    fn new(number: u64) -> Self {
        let mut random = Rng::with_seed(number);
        let keys: Vec<u64> = match number {
            0 => (0..KEYS).collect(),
            _ => (0..random.u8(1..30)).map(|_| random.u64(..KEYS)).collect(),
        };
        let commits = number == 0 || random.u8(..8) > 0;
        let change = |key| {
            // A few values span more pages than a stream may hold.
            let most = if random.u8(..100) == 0 {
                16 * PAGE
            } else {
                1_500
            };
            let mut value = vec![0; random.usize(..most)];
            random.fill(&mut value);
            (key, (random.u8(..5) > 0).then_some(value))
        };
        let changes = keys.into_iter().map(change).collect();
        Self {
            number,
            changes,
            commits,
        }
    }

    fn run(&self, database: &Database) {
        let mut transaction = database.begin_write().unwrap();
        transaction.set_two_phase_commit(self.number % 5 == 1);
        transaction.set_quick_repair(self.number % 5 == 2);
        let mut data = transaction.open_table(DATA).unwrap();
        for (key, value) in &self.changes {
            match value {
                Some(value) => data.insert(key, &**value).unwrap(),
                None => data.remove(key).unwrap(),
            };
        }
        let mut progress = transaction.open_table(PROGRESS).unwrap();
        progress.insert((), self.number + 1).unwrap();
        drop((data, progress));
        if self.commits {
            transaction.commit().unwrap();
        } else {
            transaction.abort().unwrap();
        }
    }

    fn apply(self, model: &mut Model) {
        for (key, value) in self.changes.into_iter().filter(|_| self.commits) {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
    }
}

fn small_pool() -> Pool {
    let builder = Pool::builder().frames(FRAMES).engine(engines()[0]);
    builder.build().unwrap()
}

fn backend(pool: &Pool, path: &Path) -> RedbBackend {
    RedbBackend::new(pool.open(path, FileOptions::new().create(true)).unwrap())
}

fn open_on(pool: &Pool, path: &Path) -> Database {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(0);
    builder.create_with_backend(backend(pool, path)).unwrap()
}

/// The lock lasts until the dead process's writes have landed, and redb does not wait for it.
fn open_stock_after_a_kill(path: &Path) -> Database {
    for _ in 0..6000 {
        match Database::open(path) {
            Err(redb::DatabaseError::DatabaseAlreadyOpen) => {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
            opened => return opened.unwrap(),
        }
    }
    panic!("a dead process still has the file");
}

fn progress(database: &Database) -> u64 {
    let table = database.begin_read().unwrap().open_table(PROGRESS).unwrap();
    table.get(()).unwrap().unwrap().value()
}

fn assert_holds(table: &impl ReadableTable<u64, &'static [u8]>, model: &Model) {
    let mut expected = model.iter();
    for entry in table.iter().unwrap() {
        let (key, value) = entry.unwrap();
        let found = (&key.value(), &value.value().to_vec());
        assert!(Some(found) == expected.next(), "key {}", found.0);
    }
    assert_eq!(expected.count(), 0);
    let data_bytes: usize = model.values().map(Vec::len).sum();
    assert!(data_bytes >= 10 * FRAMES * PAGE, "only {data_bytes} bytes");
}

fn assert_matches(database: &impl ReadableDatabase, model: &Model) {
    let transaction = database.begin_read().unwrap();
    assert_holds(&transaction.open_table(DATA).unwrap(), model);
}

fn assert_sound(mut database: Database, model: &Model) {
    assert!(database.check_integrity().unwrap(), "it needed a repair");
    assert_matches(&database, model);
    database.close().unwrap();
}

#[test]
fn random_transactions_match_a_map() {
    for engine in engines() {
        let pool = Pool::builder().frames(FRAMES).engine(engine).build();
        let (pool, folder) = (pool.unwrap(), tempfile::tempdir().unwrap());
        let path = folder.path().join("data.redb");
        let mut model = Model::new();
        let mut transactions = (0..).map(Transaction::new);
        let mut run = |count, database: &Database, model: &mut Model| {
            for transaction in transactions.by_ref().take(count) {
                transaction.run(database);
                transaction.apply(model);
            }
            assert_matches(database, model);
        };

        let mut database = open_on(&pool, &path);
        run(30, &database, &mut model);
        // A reader on another thread keeps its snapshot while the writer goes on.
        let snapshot = database.begin_read().unwrap().open_table(DATA).unwrap();
        let model_then = model.clone();
        std::thread::scope(|scope| {
            scope.spawn(move || assert_holds(&snapshot, &model_then));
            run(30, &database, &mut model);
        });
        // Compaction truncates the file, and what follows grows it again.
        assert!(database.compact(CompactionMode::Maximum).unwrap());
        run(30, &database, &mut model);
        assert_sound(database, &model);
        assert!(pool.stats().evictions > 10 * FRAMES as u64);

        // The file goes to the stock backend and comes back.
        let stock = Database::open(&path).unwrap();
        run(10, &stock, &mut model);
        assert_sound(stock, &model);
        assert_sound(open_on(&pool, &path), &model);
    }
}

#[test]
fn kills_lose_no_commit_and_leave_a_sound_file() {
    let pool = small_pool();
    if let Some((path, start)) = Victim::orders() {
        let database = open_on(&pool, &path);
        for transaction in (start..).map(Transaction::new) {
            transaction.run(&database);
            if transaction.commits {
                Victim::report(transaction.number + 1);
            }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("data.redb");
    let (mut model, mut done) = (Model::new(), 0);
    for round in 0..12 {
        let committed = Victim::spawn(&path, done).kill_at_random(&mut Rng::with_seed(round));
        // Either backend can recover what the pool left.
        let database = match round % 3 {
            2 => open_stock_after_a_kill(&path),
            _ => open_on(&pool, &path),
        };
        let found = progress(&database);
        assert!(found >= committed, "round {round}: {found} of {committed}");
        (done..found).for_each(|number| Transaction::new(number).apply(&mut model));
        done = found;
        assert_sound(database, &model);
    }
    assert_sound(Database::open(&path).unwrap(), &model);
}

#[test]
fn the_modes_that_share_a_file_between_processes_are_refused() {
    let (pool, folder) = (small_pool(), tempfile::tempdir().unwrap());
    let path = folder.path().join("data.redb");
    for mode in [ConcurrencyMode::SingleWriter, ConcurrencyMode::MultiWriter] {
        let mut builder = redb::Builder::new();
        builder.set_concurrency_mode(mode);
        let refusal = builder.create_with_backend(backend(&pool, &path));
        let error = refusal.unwrap_err();
        assert!(error.to_string().contains("not support"), "{error}");
    }
    open_on(&pool, &path).close().unwrap();
}

#[test]
fn a_read_only_file_serves_a_read_only_database() {
    let (pool, folder) = (small_pool(), tempfile::tempdir().unwrap());
    let path = folder.path().join("data.redb");
    let (mut model, load) = (Model::new(), Transaction::new(0));
    load.run(&Database::create(&path).unwrap());
    load.apply(&mut model);

    let file = pool.open(&path, FileOptions::new().read_only(true));
    let database = redb::Builder::new()
        .set_cache_size(0)
        .open_read_only_with_backend(RedbBackend::new(file.unwrap()));
    assert_matches(&database.unwrap(), &model);
}

#[test]
fn the_pool_and_the_stock_backend_exclude_each_other() {
    let (pool, folder) = (small_pool(), tempfile::tempdir().unwrap());
    let path = folder.path().join("data.redb");
    let is_refused = |error| matches!(error, Some(DatabaseError::DatabaseAlreadyOpen));

    let pooled = open_on(&pool, &path);
    assert!(is_refused(Database::open(&path).err()));
    assert!(is_refused(ReadOnlyDatabase::open(&path).err()));
    pooled.close().unwrap();

    let _stock = Database::open(&path).unwrap();
    let error = pool.open(&path, FileOptions::new()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Locked);
}
