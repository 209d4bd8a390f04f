//! redb on the pool, beside redb with the same memory as its own cache. The data is ten times that.

use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context as _, Result, ensure};
use bufpool::{DirectIo, FileOptions, Pool, RedbBackend};
use fastrand::Rng;
use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::context::Context;
use crate::keys;
use crate::measure::{Runs, alternate, on_threads, side};
use crate::peers::direct;
use crate::report::Row;
use crate::report::Target::AtLeast;

const TABLE: TableDefinition<u64, &[u8]> = TableDefinition::new("rows");
const ROWS: u64 = 1_000_000;
const VALUE_BYTES: usize = 280;
const MEMORY_MIB: usize = 32;
/// What `RedbBackend` advises.
const ADVISED_CACHE_MIB: usize = MEMORY_MIB / 4;
const ROWS_PER_LOADING_COMMIT: u64 = 20_000;
/// A third of the memory.
const CACHED_ROWS: u32 = 40_000;
const CACHED: &str = "reads that fit in memory";

/// How redb is run, with its own cache in MiB.
#[derive(Clone, Copy)]
enum Setup {
    OnPool(usize),
    Direct,
    InMemory(usize),
}

/// Each phase's name and its operations a second.
type Rates = Vec<(&'static str, f64)>;

impl Setup {
    fn name(self) -> String {
        match self {
            Setup::OnPool(mib) => format!("a cache of {mib} MiB, the rest in the pool"),
            Setup::Direct => "its own cache, direct I/O".into(),
            Setup::InMemory(mib) => format!("a cache of {mib} MiB, all data in memory"),
        }
    }

    fn create(self, path: &Path) -> Result<Database> {
        let mut builder = redb::Builder::new();
        Ok(match self {
            Setup::OnPool(mib) => {
                let pool = Pool::builder().memory((MEMORY_MIB - mib) << 20).build()?;
                let options = FileOptions::new().create(true).direct(DirectIo::Require);
                let backend = RedbBackend::new(pool.open(path, options)?);
                builder
                    .set_cache_size(mib << 20)
                    .create_with_backend(backend)
            }
            Setup::Direct => (builder.set_cache_size(MEMORY_MIB << 20))
                .create_with_backend(direct::RedbBackend::create(path)?),
            Setup::InMemory(mib) => {
                (builder.set_cache_size(mib << 20)).create_with_backend(InMemoryBackend::new())
            }
        }?)
    }
}

fn commit(database: &Database, keys: impl Iterator<Item = u64>) -> Result<()> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(TABLE)?;
    for key in keys {
        let mut value = [1; VALUE_BYTES];
        value[..8].copy_from_slice(&key.to_le_bytes());
        table.insert(key, value.as_slice())?;
    }
    drop(table);
    Ok(transaction.commit()?)
}

fn get(database: &Database, keys: &[u32]) -> Result<()> {
    let table = database.begin_read()?.open_table(TABLE)?;
    for key in keys.iter().map(|&key| u64::from(key)) {
        let row = table.get(key)?.context("a row is missing")?;
        ensure!(
            row.value().starts_with(&key.to_le_bytes()),
            "a row is wrong"
        );
    }
    Ok(())
}

fn scan(database: &Database, mut keys: Range<u64>) -> Result<()> {
    let table = database.begin_read()?.open_table(TABLE)?;
    for (row, key) in table.range(keys.clone())?.zip(&mut keys) {
        ensure!(
            row?.1.value().starts_with(&key.to_le_bytes()),
            "a row is wrong"
        );
    }
    ensure!(keys.is_empty(), "a scan ended early");
    Ok(())
}

fn run(context: &Context, setup: Setup, zipf: &[u32]) -> Result<Rates> {
    let folder = context.folder()?;
    let database = &setup.create(&folder.path().join("redb"))?;
    let (mut rates, mut random) = (Rates::new(), Rng::with_seed(7));
    let mut time = |name, count: usize, work: &mut dyn FnMut() -> Result<()>| {
        let start = Instant::now();
        work().map(|()| rates.push((name, count as f64 / start.elapsed().as_secs_f64())))
    };
    time("rows loaded", ROWS as usize, &mut || {
        (0..ROWS)
            .step_by(ROWS_PER_LOADING_COMMIT as usize)
            .try_for_each(|first| commit(database, first..first + ROWS_PER_LOADING_COMMIT))
    })?;
    let thirds: Vec<_> = zipf.chunks(zipf.len() / 3).collect();
    get(database, thirds[0])?;
    time("Zipf reads", thirds[1].len(), &mut || {
        get(database, thirds[1])
    })?;
    let shares: Vec<_> = thirds[2].chunks(thirds[2].len() / 4).collect();
    time("Zipf reads, 4 threads", thirds[2].len(), &mut || {
        on_threads(4, |thread, _| get(database, shares[thread])).map(drop)
    })?;
    for (name, scans, rows) in [
        ("scans of 100 rows", 1000, 100),
        ("scans of 250,000 rows", 1, 250_000),
    ] {
        time(name, scans, &mut || {
            let mut firsts = (0..scans).map(|_| random.u64(..ROWS - rows));
            firsts.try_for_each(|first| scan(database, first..first + rows))
        })?;
    }
    let hot = keys::uniform(CACHED_ROWS.into(), 400_000);
    let (warm_up, hot) = hot.split_at(100_000);
    get(database, warm_up)?;
    time(CACHED, hot.len(), &mut || get(database, hot))?;
    time("commits of 3 rows", 500, &mut || {
        (0..500).try_for_each(|_| commit(database, (0..3).map(|_| random.u64(..ROWS))))
    })?;
    Ok(rates)
}

fn race(context: &Context, setups: &[Setup]) -> Result<Vec<Runs<Rates>>> {
    let zipf = &keys::zipf(ROWS, 180_000);
    let entrant = |&setup: &Setup| side(setup.name(), move || run(context, setup, zipf));
    alternate(context.long_rounds(), setups.iter().map(entrant).collect())
}

/// A row for each phase, with its name.
fn compare(ours: &Runs<Rates>, peer: &Runs<Rates>) -> Vec<(&'static str, Row)> {
    let row = |(phase, &(name, _)): (usize, &(&'static str, f64))| {
        let [ours, peer] = [ours, peer].map(|runs| runs.series(|rates| rates[phase].1));
        (name, Row::new(name, "/s", ours).beside(peer))
    };
    ours.results[0].iter().enumerate().map(row).collect()
}

pub fn advised(context: &Context) -> Result<Vec<Row>> {
    let cache_mib = ADVISED_CACHE_MIB;
    let runs = race(
        context,
        &[
            Setup::OnPool(cache_mib),
            Setup::Direct,
            Setup::InMemory(cache_mib),
        ],
    )?;
    let judge = |(name, row): (&str, Row)| row.target((name != CACHED).then_some(AtLeast(1.0)));
    let judged = compare(&runs[0], &runs[1]).into_iter().map(judge);
    let control = (compare(&runs[0], &runs[2]).into_iter())
        .filter(|(name, _)| *name == CACHED)
        .map(|(_, row)| row.note("what redb's own copying allows"));
    Ok(judged.chain(control).collect())
}

pub fn splits(context: &Context) -> Result<Vec<Row>> {
    let mut setups = vec![Setup::Direct];
    setups.extend([0, 1, 2, 4, 8, 16].map(Setup::OnPool));
    let runs = race(context, &setups)?;
    let rows = runs[1..].iter().flat_map(|ours| {
        (compare(ours, &runs[0]).into_iter()).map(|(_, row)| row.note(&ours.name))
    });
    Ok(rows.collect())
}
