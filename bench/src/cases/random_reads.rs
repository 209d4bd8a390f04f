//! Random reads that reach the disk.
//!
//! A read's latency runs from when it is asked for until its page is in hand, as does fio's total
//! latency. A stream yields in order, so there it includes the wait for earlier pages.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bufpool::{File, Pool};
use futures::executor::block_on;
use futures::stream::{FuturesUnordered, TryStreamExt};

use crate::context::Context;
use crate::keys;
use crate::measure::{Load, Runs, alternate, fastest, key_rate, on_threads, side};
use crate::peers::fio::{self, Job};
use crate::plot::{self, Curve};
use crate::report::Target::{Above, AtLeast, AtMost};
use crate::report::{Row, rounded};

/// The default pool of 64 MiB.
const FRAMES: usize = 16_384;
const CURVE_DEPTHS: [usize; 7] = [1, 2, 4, 8, 16, 32, 64];
/// So many that a thread does not come round to pages that it has just brought in.
const MIXED_KEYS: usize = 1 << 23;
const MIXED_BATCH_KEYS: usize = 16;

#[derive(Clone, Copy)]
enum Style {
    /// As many threads as the depth, each in `read`.
    Blocking,
    Stream,
    /// As many futures as the depth, on one thread.
    Async,
}

impl Style {
    fn name(self, depth: usize) -> String {
        match self {
            Style::Blocking if depth > 1 => format!("{depth} blocking threads"),
            Style::Blocking => "blocking".into(),
            Style::Stream => "blocking stream".into(),
            Style::Async => "async".into(),
        }
    }
}

/// The file's pages in one random order, which the pool and fio both follow. None comes twice.
struct Reads<'a> {
    context: &'a Context,
    order: Vec<u32>,
}

impl<'a> Reads<'a> {
    fn new(context: &'a Context) -> Result<Reads<'a>> {
        let order = fio::random_order(context)?;
        Ok(Reads { context, order })
    }

    /// The runs of each style, followed by those of fio's settings.
    fn race(&self, styles: &[Style], depth: usize, rounds: usize) -> Result<Vec<Runs<Load>>> {
        let ours = |&style: &Style| side(style.name(depth), move || self.run(style, depth));
        let mut sides: Vec<_> = styles.iter().map(ours).collect();
        let job = Job::random_reads(self.context, self.order.len() - FRAMES, depth)?;
        sides.extend(job.sides(self.context));
        alternate(rounds, sides)
    }

    fn run(&self, style: Style, depth: usize) -> Result<Load> {
        let pool = Pool::builder().frames(FRAMES).build()?;
        let file = self.context.disk.open(&pool, true)?;
        // The pool starts full of other pages, so that each read also pays for an eviction.
        let (pages, filler) = self.order.split_at(self.order.len() - FRAMES);
        (file.stream(filler.iter().map(|&page| page.into())))
            .try_for_each(|page| page.map(drop))?;

        let before = pool.stats();
        let run_time = self.context.run_time();
        let threads = match style {
            Style::Blocking => depth,
            Style::Stream | Style::Async => 1,
        };
        let (latencies, elapsed) = on_threads(threads, |thread, start| {
            let share = pages.iter().skip(thread).step_by(threads);
            let requests = share.map(|&page| (u64::from(page), Instant::now()));
            let requests = requests.take_while(|&(_, asked)| asked - start < run_time);
            let mut latencies = Vec::with_capacity(pages.len() / threads + 1);
            match style {
                Style::Blocking => read_blocking(&file, requests, &mut latencies),
                Style::Stream => read_stream(&file, requests, depth, &mut latencies),
                Style::Async => read_async(&file, requests, depth, &mut latencies),
            }?;
            Ok(latencies)
        })?;
        let latencies = latencies.concat();
        let after = pool.stats();
        let read_pages = (after.bytes_read - before.bytes_read) / pool.page_size() as u64;
        ensure!(
            after.hits == before.hits && read_pages >= latencies.len() as u64,
            "some reads were not cold"
        );
        Load::new(latencies, elapsed)
    }
}

fn read_blocking(
    file: &File,
    requests: impl Iterator<Item = (u64, Instant)>,
    latencies: &mut Vec<Duration>,
) -> bufpool::Result<()> {
    for (page, asked) in requests {
        black_box(file.read(page)?[0]);
        latencies.push(asked.elapsed());
    }
    Ok(())
}

fn read_stream(
    file: &File,
    requests: impl Iterator<Item = (u64, Instant)>,
    depth: usize,
    latencies: &mut Vec<Duration>,
) -> bufpool::Result<()> {
    let waiting = RefCell::new(VecDeque::with_capacity(depth));
    let pages = requests.map(|(page, asked)| {
        waiting.borrow_mut().push_back(asked);
        page
    });
    for page in file.stream(pages).depth(depth) {
        black_box(page?[0]);
        latencies.extend(waiting.borrow_mut().pop_front().map(|at| at.elapsed()));
    }
    Ok(())
}

fn read_async(
    file: &File,
    requests: impl Iterator<Item = (u64, Instant)>,
    depth: usize,
    latencies: &mut Vec<Duration>,
) -> bufpool::Result<()> {
    let (requests, latencies) = (RefCell::new(requests), RefCell::new(latencies));
    let next_request = || requests.borrow_mut().next();
    let task = async |_| {
        while let Some((page, asked)) = next_request() {
            black_box(file.read_async(page).await?[0]);
            latencies.borrow_mut().push(asked.elapsed());
        }
        Ok(())
    };
    let tasks: FuturesUnordered<_> = (0..depth).map(task).collect();
    block_on(tasks.try_collect())
}

pub fn shallow(context: &Context) -> Result<Vec<Row>> {
    beside_fio(context, &[Style::Blocking, Style::Async], 1)
}

pub fn deep(context: &Context) -> Result<Vec<Row>> {
    let styles = [Style::Stream, Style::Async, Style::Blocking];
    beside_fio(context, &styles, 32)
}

fn beside_fio(context: &Context, styles: &[Style], depth: usize) -> Result<Vec<Row>> {
    let runs = Reads::new(context)?.race(styles, depth, context.rounds())?;
    let (ours, fio) = runs.split_at(styles.len());
    let fio = fastest(fio);
    let mut rows = Vec::new();
    for (ours, style) in ours.iter().zip(styles) {
        let row = |what: &str, unit, figure: fn(&Load) -> f64| {
            let measure = format!("{}, {what}", ours.name);
            Row::new(measure, unit, ours.series(figure)).beside(fio.series(figure))
        };
        // A crowd of threads is shown for comparison: fio has one.
        let is_judged = depth == 1 || !matches!(style, Style::Blocking);
        let rate = row("rate", "/s", |load| load.per_second);
        let tail = row("p99", "µs", |load| load.p99_us);
        rows.push(rate.target(is_judged.then_some(AtLeast(0.9))));
        rows.push(tail.target(is_judged.then_some(AtMost(1.2))));
    }
    Ok(rows)
}

pub fn load_curve(context: &Context) -> Result<Vec<Row>> {
    let reads = Reads::new(context)?;
    let mut curves = ["pool, stream", "pool, async", "fio"].map(|name| Curve {
        name,
        loads: Vec::new(),
    });
    let medians = |runs: &Runs<Load>| Load {
        per_second: runs.series(|load| load.per_second).median,
        p50_us: runs.series(|load| load.p50_us).median,
        p99_us: runs.series(|load| load.p99_us).median,
    };
    let mut rows = Vec::new();
    for depth in CURVE_DEPTHS {
        let styles = [Style::Stream, Style::Async];
        let runs = reads.race(&styles, depth, context.long_rounds())?;
        let fio = fastest(&runs[styles.len()..]);
        for (curve, runs) in curves.iter_mut().zip([&runs[0], &runs[1], fio]) {
            curve.loads.push(medians(runs));
        }
        for ours in &runs[..styles.len()] {
            let [(p50, p99), (fio_p50, fio_p99)] = [ours, fio]
                .map(medians)
                .map(|load| (rounded(load.p50_us), rounded(load.p99_us)));
            let rate = |runs: &Runs<Load>| runs.series(|load| load.per_second);
            let row = Row::new(format!("{}, depth {depth}", ours.name), "/s", rate(ours));
            let note = format!("p50 {p50} against {fio_p50} µs, p99 {p99} against {fio_p99} µs");
            rows.push(row.beside(rate(fio)).note(note));
        }
    }
    plot::latency_against_load(&context.args.out.join("latency.svg"), &curves)?;
    Ok(rows)
}

pub fn many_threads(context: &Context) -> Result<Vec<Row>> {
    let keys = keys::zipf(context.disk.pages, MIXED_KEYS);
    let (warm_up, keys) = keys.split_at(FRAMES * 8);
    let run = |threads| {
        let pool = Pool::builder().frames(FRAMES).build()?;
        let file = context.disk.open(&pool, true)?;
        let warm_up = warm_up.iter().map(|&page| page.into());
        file.stream(warm_up).try_for_each(|page| page.map(drop))?;
        let before = pool.stats();
        let rate = key_rate(
            keys,
            MIXED_BATCH_KEYS,
            threads,
            context.run_time(),
            |batch| {
                let first_byte = |&page: &u32| Ok(u64::from(file.read(page.into())?[0]));
                batch.iter().map(first_byte).sum()
            },
        )?;
        let after = pool.stats();
        let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
        Ok((rate, 100.0 * hits as f64 / (hits + misses) as f64))
    };
    let sides = vec![side("16 threads", || run(16)), side("2 threads", || run(2))];
    let runs = alternate(context.rounds(), sides)?;
    let [many, few] = [0, 1].map(|side| runs[side].series(|run| run.0));
    let [many_hits, few_hits] = [0, 1].map(|side| runs[side].series(|run| run.1).median);
    let row = Row::new("hits and misses, 16 threads", "/s", many).beside(few);
    let note = format!("{many_hits:.1}% hits against {few_hits:.1}%");
    Ok(vec![row.target(Above(0.7)).note(note)])
}
