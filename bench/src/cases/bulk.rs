//! Moving many pages: a scan and a flush.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Result, ensure};
use bufpool::Pool;

use crate::context::Context;
use crate::disk::PAGE_BYTES;
use crate::measure::{Load, alternate, fastest, side};
use crate::peers::fio::{self, Job};
use crate::report::Row;
use crate::report::Target::AtLeast;

const SCAN_BLOCK_BYTES: usize = 128 << 10;
const SCAN_DEPTH: usize = 8;
const FLUSH_DEPTH: usize = 32;
/// Sparse enough that few dirty pages are neighbours, which the pool would write as one.
const FILE_PAGES_PER_DIRTY_PAGE: usize = 16;

/// A run that is timed as a whole, and so has no latencies.
fn timed(units: f64, work: impl FnOnce() -> bufpool::Result<()>) -> Result<Load> {
    let start = Instant::now();
    work()?;
    Ok(Load {
        per_second: units / start.elapsed().as_secs_f64(),
        p50_us: f64::NAN,
        p99_us: f64::NAN,
    })
}

pub fn scan(context: &Context) -> Result<Vec<Row>> {
    let (disk, pages) = (&context.disk, context.disk.pages);
    let bytes = pages * PAGE_BYTES as u64;
    let mut sides = vec![side("pool", || {
        let pool = Pool::builder().build()?;
        let file = disk.open(&pool, true)?;
        let load = timed(bytes as f64 / SCAN_BLOCK_BYTES as f64, || {
            (0..pages).try_for_each(|page| file.read(page).map(|page| _ = black_box(page[0])))
        })?;
        ensure!(pool.stats().bytes_read >= bytes, "the scan was not cold");
        Ok(load)
    })];
    sides.extend(Job::scan(context, SCAN_BLOCK_BYTES, SCAN_DEPTH)?.sides(context));
    let runs = alternate(context.rounds(), sides)?;
    let mib_a_second = |load: &Load| load.per_second * SCAN_BLOCK_BYTES as f64 / f64::from(1 << 20);
    let row = Row::new(
        "plain reads, no hint",
        "MiB/s",
        runs[0].series(mib_a_second),
    );
    let fio = fastest(&runs[1..]).series(mib_a_second);
    Ok(vec![row.beside(fio).target(AtLeast(0.8))])
}

pub fn flush(context: &Context) -> Result<Vec<Row>> {
    let disk = &context.disk;
    disk.check_writable()?;
    let mut pages = fio::random_order(context)?;
    pages.truncate(pages.len() / FILE_PAGES_PER_DIRTY_PAGE);

    let mut noise = fastrand::Rng::with_seed(5);
    let mut sides = vec![side("pool", || {
        let pool = Pool::builder().frames(2 * pages.len()).build()?;
        let file = disk.open(&pool, false)?;
        for &page in &pages {
            noise.fill(&mut file.overwrite(page.into())?);
        }
        let early_bytes = pool.stats().bytes_written;
        ensure!(early_bytes == 0, "pages were written before the flush");
        let load = timed(pages.len() as f64, || file.flush())?;
        let stats = pool.stats();
        ensure!(
            stats.bytes_written == (pages.len() * PAGE_BYTES) as u64 && stats.device_syncs > 0,
            "the flush did not write and sync exactly the dirty pages"
        );
        Ok(load)
    })];
    sides.extend(Job::random_writes(context, pages.len(), FLUSH_DEPTH)?.sides(context));
    let runs = alternate(context.rounds(), sides)?;
    let rate = |load: &Load| load.per_second;
    let measure = format!("{} random pages and a sync", pages.len());
    let row = Row::new(measure, "/s", runs[0].series(rate));
    let row = row.beside(fastest(&runs[1..]).series(rate));
    let note = "the same pages; a flush is free to sort and merge them";
    Ok(vec![row.target(AtLeast(0.9)).note(note)])
}
