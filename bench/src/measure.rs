//! Runs the sides of a comparison in alternation, so that a machine's moods hit them alike.

use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use rustix::time::{ClockId, clock_gettime};

use crate::report::Series;

/// One contender, and how to run it once.
pub struct Side<'a, T> {
    name: String,
    run: Box<dyn FnMut() -> Result<T> + 'a>,
}

pub fn side<'a, T>(name: impl Into<String>, run: impl FnMut() -> Result<T> + 'a) -> Side<'a, T> {
    Side {
        name: name.into(),
        run: Box::new(run),
    }
}

/// What one side gave, round by round.
pub struct Runs<T> {
    pub name: String,
    pub results: Vec<T>,
}

impl<T> Runs<T> {
    pub fn series(&self, figure: impl Fn(&T) -> f64) -> Series {
        Series::new(&self.name, self.results.iter().map(figure).collect())
    }
}

impl Runs<f64> {
    pub fn values(&self) -> Series {
        self.series(|&value| value)
    }
}

/// Every other round goes backwards, so that no side always follows the same one.
pub fn alternate<T>(rounds: usize, mut sides: Vec<Side<T>>) -> Result<Vec<Runs<T>>> {
    let no_runs = |side: &Side<T>| Runs {
        name: side.name.clone(),
        results: Vec::new(),
    };
    let mut runs: Vec<_> = sides.iter().map(no_runs).collect();
    for round in 0..rounds {
        let mut order: Vec<_> = sides.iter_mut().zip(&mut runs).collect();
        if round % 2 == 1 {
            order.reverse();
        }
        for (side, runs) in order {
            let result = (side.run)().with_context(|| side.name.clone())?;
            runs.results.push(result);
        }
    }
    Ok(runs)
}

/// Runs `work(thread)` on each of `threads` threads, let go together. Also gives the time from
/// the first start to the last end.
pub fn on_threads<T: Send>(
    threads: usize,
    work: impl Fn(usize, Instant) -> Result<T> + Sync,
) -> Result<(Vec<T>, Duration)> {
    let (barrier, start) = (Barrier::new(threads), OnceLock::new());
    let timed = |thread| {
        barrier.wait();
        let start = *start.get_or_init(Instant::now);
        work(thread, start).map(|result| (result, start.elapsed()))
    };
    let outcomes = thread::scope(|scope| {
        let spawn = |thread| scope.spawn(move || timed(thread));
        let workers: Vec<_> = (0..threads).map(spawn).collect();
        let outcomes = workers.into_iter().map(|worker| worker.join());
        outcomes
            .map(|outcome| outcome.expect("a worker panicked"))
            .collect::<Result<Vec<_>>>()
    })?;
    let (results, times): (Vec<T>, Vec<Duration>) = outcomes.into_iter().unzip();
    Ok((results, times.into_iter().max().unwrap_or_default()))
}

pub fn count_threads(threads: usize) -> String {
    format!("{threads} thread{}", if threads == 1 { "" } else { "s" })
}

/// Of all this process's threads, in the kernel too.
pub fn processor_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default()
}

/// Keys a second, with each thread going round its own share of `keys`, a batch at a time.
pub fn key_rate(
    keys: &[u32],
    batch_keys: usize,
    threads: usize,
    run_time: Duration,
    use_batch: impl Fn(&[u32]) -> Result<u64> + Sync,
) -> Result<f64> {
    let shares: Vec<_> = keys.chunks_exact(keys.len() / threads).collect();
    let (counts, elapsed) = on_threads(threads, |thread, start| {
        let batches = shares[thread].chunks(batch_keys).cycle();
        let mut count = 0;
        for batch in batches.take_while(|_| start.elapsed() < run_time) {
            std::hint::black_box(use_batch(batch)?);
            count += batch.len();
        }
        Ok(count)
    })?;
    Ok(counts.iter().sum::<usize>() as f64 / elapsed.as_secs_f64())
}

/// One run of I/O at some depth.
#[derive(Clone, Copy)]
pub struct Load {
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
}

impl Load {
    pub fn new(mut latencies: Vec<Duration>, elapsed: Duration) -> Result<Load> {
        latencies.sort_unstable();
        let percentile_us = |percent: usize| {
            let latency = latencies.get(latencies.len() * percent / 100);
            latency
                .map(|latency| latency.as_secs_f64() * 1e6)
                .context("no read finished in time")
        };
        Ok(Load {
            per_second: latencies.len() as f64 / elapsed.as_secs_f64(),
            p50_us: percentile_us(50)?,
            p99_us: percentile_us(99)?,
        })
    }
}

/// The side with the highest median rate: a peer is judged at its best setting.
pub fn fastest(settings: &[Runs<Load>]) -> &Runs<Load> {
    let rate = |runs: &Runs<Load>| runs.series(|load| load.per_second).median;
    let best = settings.iter().max_by(|a, b| rate(a).total_cmp(&rate(b)));
    best.expect("a peer has a setting")
}
