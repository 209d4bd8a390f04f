//! Reading a byte of a resident page.

use std::fs;

use anyhow::{Result, ensure};
use bufpool::{File, FileOptions, Pool};
use tempfile::TempDir;

use crate::context::Context;
use crate::disk::{self, PAGE_BYTES};
use crate::keys;
use crate::measure::{alternate, count_threads, key_rate, side};
use crate::peers::in_memory::{self, Reader};
use crate::report::Target::{Above, AtLeast};
use crate::report::{Row, Series};

const PAGES: u64 = 65_536;
/// A pool keeps a few frames free, and all the pages must stay.
const FRAMES: usize = PAGES as usize + 4096;
/// Too many for a processor to learn their order.
const KEYS: usize = 1 << 22;
/// Enough to hide one reading of the clock.
const BATCH_KEYS: usize = 4096;
const CACHE_LINE_BYTES: u32 = 64;

/// The last `PAGES` pages of a file, all in a pool.
struct Resident {
    file: File,
    first_page: u64,
    pool: Pool,
    bytes: Vec<u8>,
    plain_file: fs::File,
    _folder: TempDir,
}

impl Resident {
    fn new(context: &Context) -> Result<Resident> {
        Resident::from_page(context, 0)
    }

    fn from_page(context: &Context, first_page: u64) -> Result<Resident> {
        let folder = context.folder()?;
        let path = folder.path().join("resident");
        disk::fill(&path, first_page + PAGES)?;
        let pool = Pool::builder().frames(FRAMES).build()?;
        let file = pool.open(&path, FileOptions::new().read_only(true))?;
        // In no order, so that the frames owe theirs to the pool.
        let pages = keys::shuffled(PAGES).into_iter();
        file.stream(pages.map(|page| first_page + u64::from(page)))
            .try_for_each(|page| page.map(drop))?;
        Ok(Resident {
            file,
            first_page,
            pool,
            bytes: fs::read(&path)?.split_off(first_page as usize * PAGE_BYTES),
            plain_file: fs::File::open(&path)?,
            _folder: folder,
        })
    }

    fn pinning(&self) -> Reader<'_> {
        let (file, first_page) = (&self.file, self.first_page);
        Reader::new("pin, read, release", move |page, offset| {
            file.read(first_page + page).ok().map(|page| page[offset])
        })
    }

    fn optimistic(&self) -> Reader<'_> {
        let (file, first_page) = (&self.file, self.first_page);
        Reader::new("optimistic read", move |page, offset| {
            let read = file.read_optimistic(first_page + page, |view| view.get::<1>(offset));
            read.ok()?.map(|[byte]| byte)
        })
    }

    /// The rate of each reader with its number of threads.
    fn race(
        &self,
        context: &Context,
        positions: &[u32],
        entrants: &[(&Reader, usize)],
    ) -> Result<Vec<Series>> {
        let misses_before = self.pool.stats().misses;
        // Also the warm-up.
        let sample = &positions[..KEYS / 8];
        let true_sum: u64 = (sample.iter().map(|&at| u64::from(self.bytes[at as usize]))).sum();
        let mut sides = Vec::new();
        for &(reader, threads) in entrants {
            let name = reader.name;
            ensure!((reader.sum)(sample)? == true_sum, "{name} read wrong bytes");
            sides.push(side(name, move || {
                key_rate(
                    positions,
                    BATCH_KEYS,
                    threads,
                    context.run_time(),
                    &reader.sum,
                )
            }));
        }
        let runs = alternate(context.rounds(), sides)?;
        ensure!(self.pool.stats().misses == misses_before, "a hit missed");
        Ok(runs.iter().map(|runs| runs.values()).collect())
    }

    /// Both kinds of read against `quick_cache`, and the pinning one against the other peers.
    fn compare(
        &self,
        context: &Context,
        positions: &[u32],
        threads: usize,
        others: &[Reader],
    ) -> Result<Vec<Row>> {
        let quick_cache = in_memory::quick_cache(&self.bytes)?;
        let main = [self.pinning(), self.optimistic(), quick_cache];
        let entrants: Vec<_> = main.iter().chain(others).map(|r| (r, threads)).collect();
        let rates = self.race(context, positions, &entrants)?;
        let row = |ours: usize, peer: usize| {
            let measure = format!("{}, {}", rates[ours].name, count_threads(threads));
            Row::new(measure, "/s", rates[ours].clone()).beside(rates[peer].clone())
        };
        let mut rows = vec![
            row(0, 2).target(AtLeast(3.0)),
            row(1, 2).target(AtLeast(4.0)),
        ];
        rows.extend((main.len()..rates.len()).map(|peer| row(0, peer)));
        Ok(rows)
    }

    fn compare_on_one_and_two(
        &self,
        context: &Context,
        positions: &[u32],
        others: &[Reader],
    ) -> Result<Vec<Row>> {
        let mut rows = self.compare(context, positions, 1, others)?;
        rows.extend(self.compare(context, positions, 2, others)?);
        Ok(rows)
    }

    /// One reader against itself with fewer threads.
    fn scale(
        &self,
        context: &Context,
        positions: &[u32],
        reader: &Reader,
        [more, fewer]: [usize; 2],
    ) -> Result<Row> {
        let mut rates = self.race(context, positions, &[(reader, more), (reader, fewer)])?;
        rates[1].name = count_threads(fewer);
        let measure = format!("{}, {}", reader.name, count_threads(more));
        Ok(Row::new(measure, "/s", rates[0].clone()).beside(rates[1].clone()))
    }
}

/// The peers' best case: an `Arc`'s count shares a cache line with the first byte. In aligned
/// frames, on the other hand, all first bytes compete for the same few sets of a processor's cache.
pub fn first_byte(context: &Context, threads: usize) -> Result<Vec<Row>> {
    let resident = Resident::new(context)?;
    let others = [
        #[cfg(feature = "all-peers")]
        in_memory::moka(&resident.bytes),
        #[cfg(feature = "all-peers")]
        in_memory::foyer(&resident.bytes),
        in_memory::pread(&resident.plain_file),
        in_memory::mmap(&resident.plain_file)?,
        in_memory::bare_array(&resident.bytes)?,
    ];
    let positions = positions(keys::zipf(PAGES, KEYS), |_| 0);
    let mut rows = resident.compare(context, &positions, threads, &others)?;
    if !cfg!(feature = "all-peers") {
        let last = rows.pop();
        rows.extend(last.map(|row| row.note("moka and foyer need `--features all-peers`")));
    }
    Ok(rows)
}

/// As when a record is read: each page has its byte in another cache line.
pub fn spread_byte(context: &Context) -> Result<Vec<Row>> {
    let resident = Resident::new(context)?;
    let others = [in_memory::bare_array(&resident.bytes)?];
    let offset_of = |page| page * CACHE_LINE_BYTES % PAGE_BYTES as u32;
    let positions = positions(keys::zipf(PAGES, KEYS), offset_of);
    resident.compare_on_one_and_two(context, &positions, &others)
}

/// The last half of a file twice the size of the pool.
pub fn large_file(context: &Context) -> Result<Vec<Row>> {
    let resident = Resident::from_page(context, FRAMES as u64)?;
    let positions = positions(keys::zipf(PAGES, KEYS), |_| 0);
    resident.compare_on_one_and_two(context, &positions, &[])
}

pub fn two_threads(context: &Context) -> Result<Vec<Row>> {
    let resident = Resident::new(context)?;
    let positions = positions(keys::uniform(PAGES, KEYS), |_| 0);
    let scale = |reader| resident.scale(context, &positions, &reader, [2, 1]);
    Ok(vec![
        scale(resident.pinning())?.target(AtLeast(1.7)),
        scale(resident.optimistic())?,
        scale(in_memory::bare_array(&resident.bytes)?)?
            .note("not the pool: what the machine gives"),
    ])
}

pub fn many_threads(context: &Context) -> Result<Vec<Row>> {
    let resident = Resident::new(context)?;
    let positions = positions(keys::zipf(PAGES, KEYS), |_| 0);
    let row = resident.scale(context, &positions, &resident.pinning(), [16, 2])?;
    Ok(vec![row.target(Above(0.7))])
}

fn positions(pages: Vec<u32>, offset_of: impl Fn(u32) -> u32) -> Vec<u32> {
    let position = |page| page * PAGE_BYTES as u32 + offset_of(page);
    pages.into_iter().map(position).collect()
}
