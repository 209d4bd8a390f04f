//! Growing a file a page at a time from several threads, and making it durable.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::{Result, ensure};
use bufpool::{FileOptions, Pool};

use crate::context::Context;
use crate::disk::PAGE_BYTES;
use crate::measure::{alternate, on_threads, side};
use crate::report::Row;
use crate::report::Target::AtLeast;

const THREADS: usize = 4;
const FILE_BYTES: usize = 256 << 20;
const PAGES_PER_THREAD: usize = FILE_BYTES / PAGE_BYTES / THREADS;

/// MiB a second, from the first page to the end of `finish`.
fn rate(
    path: &Path,
    append: impl Fn(&[u8]) -> Result<()> + Sync,
    finish: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    let mut page = vec![0; PAGE_BYTES];
    fastrand::Rng::with_seed(1).fill(&mut page);
    let start = Instant::now();
    on_threads(THREADS, |_, _| {
        (0..PAGES_PER_THREAD).try_for_each(|_| append(&page))
    })?;
    finish()?;
    let seconds = start.elapsed().as_secs_f64();
    ensure!(
        path.metadata()?.len() == FILE_BYTES as u64,
        "pages are missing"
    );
    Ok((FILE_BYTES >> 20) as f64 / seconds)
}

fn through_pool(context: &Context, pool_bytes: usize) -> Result<f64> {
    let folder = context.folder()?;
    let pool = Pool::builder().memory(pool_bytes).build()?;
    let file = pool.open(folder.path().join("data"), FileOptions::new().create(true))?;
    let append = |page: &[u8]| {
        file.append()?.copy_from_slice(page);
        Ok(())
    };
    rate(file.path(), append, || Ok(file.flush()?))
}

fn through_kernel(context: &Context) -> Result<f64> {
    let folder = context.folder()?;
    let path = folder.path().join("data");
    let (file, end) = (std::fs::File::create(&path)?, AtomicU64::new(0));
    let append =
        |page: &[u8]| Ok(file.write_all_at(page, end.fetch_add(PAGE_BYTES as u64, Relaxed))?);
    rate(&path, append, || Ok(file.sync_data()?))
}

pub fn append(context: &Context) -> Result<Vec<Row>> {
    let sides = vec![
        side("pwrite, fdatasync", || through_kernel(context)),
        side("pool", || through_pool(context, 2 * FILE_BYTES)),
        side("pool", || through_pool(context, FILE_BYTES / 4)),
    ];
    let runs = alternate(context.rounds(), sides)?;
    let measures = [
        "the file fits in the pool",
        "the file is four times the pool",
    ];
    let row = |(measure, index): (&str, usize)| {
        let row = Row::new(measure, "MiB/s", runs[index].values());
        row.beside(runs[0].values()).target(AtLeast(1.0))
    };
    Ok(measures.into_iter().zip(1..).map(row).collect())
}
