//! fio, the measure of the device: io_uring, direct, with registered buffers.
//!
//! Given an iolog, fio cannot register its file. So random I/O comes from fio's own seeded
//! generator, and the pool is handed the same order.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context as _, Result, ensure};

use crate::context::{Context, json_of, number, output_of};
use crate::disk::PAGE_BYTES;
use crate::measure::{Load, Side, side};

/// Every page once, at no cost for remembering which have been.
const RANDOM_ORDER: [&str; 3] = ["--random_generator=lfsr", "--randseed=1", "--bs=4096"];

/// All pages of the disk, in the order of [`Job::random_reads`] and [`Job::random_writes`].
pub fn random_order(context: &Context) -> Result<Vec<u32>> {
    let folder = context.folder()?;
    let mut fio = Command::new("fio");
    fio.args(["--name=order", "--ioengine=null", "--rw=randread"]);
    fio.arg(format!("--size={}", context.disk.pages * PAGE_BYTES as u64));
    fio.args(RANDOM_ORDER).arg("--write_iolog=order");
    output_of(fio.current_dir(&folder))?;
    let log = fs::read_to_string(folder.path().join("order"))?;
    let requests = log.lines().filter_map(|line| line.split_once(" read "));
    let pages = requests.map(|(_, extent)| {
        let offset_bytes: u64 = extent.split(' ').next()?.parse().ok()?;
        u32::try_from(offset_bytes / PAGE_BYTES as u64).ok()
    });
    let pages = pages.collect::<Option<Vec<_>>>();
    pages
        .filter(|pages| pages.len() as u64 == context.disk.pages)
        .context("fio's log does not list every page")
}

#[derive(Clone)]
pub struct Job {
    depth: usize,
    writes: bool,
    flags: Vec<OsString>,
    /// The run fails unless fio makes so many requests.
    requests: Option<usize>,
}

impl Job {
    pub fn scan(context: &Context, block_bytes: usize, depth: usize) -> Result<Job> {
        let mut job = Job::on_disk(context, depth)?;
        job.requests = Some(context.disk.pages as usize * PAGE_BYTES / block_bytes);
        Ok(job.with(["--rw=read".into(), format!("--bs={block_bytes}")]))
    }

    /// Stops after `most_pages`, or when the time of a run is up.
    pub fn random_reads(context: &Context, most_pages: usize, depth: usize) -> Result<Job> {
        let job = Job::on_disk(context, depth)?.with(RANDOM_ORDER);
        Ok(job.with([
            "--rw=randread".into(),
            format!("--io_size={}", most_pages * PAGE_BYTES),
            format!("--runtime={}ms", context.run_time().as_millis()),
        ]))
    }

    /// The time includes a sync at the end.
    pub fn random_writes(context: &Context, pages: usize, depth: usize) -> Result<Job> {
        let mut job = Job::on_disk(context, depth)?.with(RANDOM_ORDER);
        (job.writes, job.requests) = (true, Some(pages));
        let job = job.with(["--rw=randwrite", "--end_fsync=1"]);
        Ok(job.with([format!("--io_size={}", pages * PAGE_BYTES)]))
    }

    /// Makes the reads of an iolog.
    pub fn log(image: &Path, iolog: &Path, requests: usize, depth: usize) -> Job {
        let mut job = Job::new(depth);
        job.requests = Some(requests);
        let job = job.with(["--read_iolog"]).with([iolog]);
        job.with(["--replay_redirect"]).with([image])
    }

    fn on_disk(context: &Context, depth: usize) -> Result<Job> {
        // To fio a colon separates two names.
        let name = context.disk.filled()?.to_string_lossy().replace(':', "\\:");
        Ok(Job::new(depth).with([
            "--registerfiles".into(),
            format!("--filename={name}"),
            format!("--size={}", context.disk.pages * PAGE_BYTES as u64),
        ]))
    }

    fn new(depth: usize) -> Job {
        Job {
            depth,
            writes: false,
            flags: Vec::new(),
            requests: None,
        }
    }

    fn with(mut self, flags: impl IntoIterator<Item: Into<OsString>>) -> Job {
        self.flags.extend(flags.into_iter().map(Into::into));
        self
    }

    /// A side for each way to submit and wait, the plain one first. Which is faster depends on the device.
    pub fn sides(self, context: &Context) -> Vec<Side<'_, Load>> {
        let depth = self.depth;
        let batched = self.clone().with([
            format!("--iodepth_batch_submit={depth}"),
            "--iodepth_batch_complete_min=1".into(),
            format!("--iodepth_batch_complete_max={depth}"),
        ]);
        // The pool polls for its reads, so fio may too. Behind a queue that only slows it down.
        let polling = self.clone().with(["--iodepth_batch_complete_min=0"]);
        vec![
            side("fio", move || self.run(context)),
            match depth {
                1 => side("fio, polling", move || polling.run(context)),
                _ => side("fio, batched", move || batched.run(context)),
            },
        ]
    }

    fn run(&self, context: &Context) -> Result<Load> {
        let mut fio = Command::new("fio");
        if self.writes {
            context.disk.check_writable()?;
        } else {
            fio.arg("--readonly");
        }
        fio.args(["--output-format=json", "--name=peer", "--thread"]);
        fio.args(["--ioengine=io_uring", "--direct=1", "--fixedbufs"]);
        fio.args(["--allow_file_create=0", "--invalidate=0", "--disk_util=0"]);
        // Total latency, from before submission, and no other readings of the clock.
        fio.args(["--lat_percentiles=1", "--clat_percentiles=0"]);
        fio.args(["--disable_slat=1", "--disable_clat=1"]);
        fio.arg(format!("--iodepth={}", self.depth));
        let json = json_of(fio.args(&self.flags))?;
        ensure!(number(&json, "/jobs/0/error")? == 0.0, "fio met an error");

        let direction = if self.writes { "write" } else { "read" };
        let figure = |key: &str| number(&json, &format!("/jobs/0/{direction}/{key}"));
        let requests = figure("total_ios")? as usize;
        let expected = self.requests.unwrap_or(requests);
        ensure!(
            requests == expected,
            "fio made {requests} requests instead of {expected}"
        );
        Ok(Load {
            per_second: figure("iops")?,
            p50_us: figure("lat_ns/percentile/50.000000")? / 1e3,
            p99_us: figure("lat_ns/percentile/99.000000")? / 1e3,
        })
    }
}
