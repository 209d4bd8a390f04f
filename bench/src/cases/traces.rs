//! The public traces, each with a cache of a tenth of its pages.

use anyhow::{Result, ensure};
use replay::trace::Op;

use crate::context::{Context, number};
use crate::keys;
use crate::measure::{Load, Runs, alternate, fastest, side};
use crate::peers::block_cache::{self, Outcome};
use crate::peers::fio::Job;
use crate::peers::libcachesim::Simulation;
use crate::replayer::{Replayed, Replayer};
use crate::report::Row;
use crate::report::Target::{Above, AtLeast, AtMost};

impl From<Replayed> for Outcome {
    fn from(run: Replayed) -> Outcome {
        Outcome {
            seconds: run.seconds,
            hit_ratio: run.hit_ratio,
        }
    }
}

pub fn hill_beside_fio(context: &Context, depth: usize) -> Result<Vec<Row>> {
    beside_fio(context, &Replayer::new(context, "hill.lis")?, depth, 1.2)
}

/// Nearly all misses of one page, so the cache saves nothing and its whole cost shows.
pub fn random_beside_fio(context: &Context) -> Result<Vec<Row>> {
    let pages = keys::uniform(1 << 16, 60_000);
    beside_fio(
        context,
        &Replayer::of_pages(context, &pages, 1024)?,
        32,
        0.9,
    )
}

fn beside_fio(
    context: &Context,
    replayer: &Replayer,
    depth: usize,
    target: f64,
) -> Result<Vec<Row>> {
    let trace = replayer.prepare()?;
    let mut sides = vec![side("replay", || {
        let run = replayer.run(&[&format!("--depth={depth}")])?;
        Ok(Load {
            per_second: run.requests / run.seconds,
            p50_us: number(&run.json, "/runs/0/latency_ns/requests/p50")? / 1e3,
            p99_us: number(&run.json, "/runs/0/latency_ns/requests/p99")? / 1e3,
        })
    })];
    let requests = trace.requests as usize;
    sides.extend(Job::log(&replayer.image(), &replayer.iolog(), requests, depth).sides(context));
    let runs = alternate(context.long_rounds(), sides)?;
    let rate = |load: &Load| load.per_second;
    let measure = format!("{} requests, depth {depth}", trace.requests);
    let row = || Row::new(measure.clone(), "/s", runs[0].series(rate));
    let (plain, best) = (&runs[1], fastest(&runs[1..]));
    let judged = row().beside(best.series(rate));
    let mut rows = vec![judged.target(AtLeast(target)).note("fio has no cache")];
    if best.name != plain.name {
        rows.push(
            row()
                .beside(plain.series(rate))
                .note("fio's default way to wait"),
        );
    }
    Ok(rows)
}

pub fn beside_cache(context: &Context, trace_name: &str) -> Result<Vec<Row>> {
    let replayer = Replayer::new(context, trace_name)?;
    if replayer.requests()?.iter().any(|r| r.op == Op::Write) {
        context.disk.check_writable()?;
    }
    let trace = replayer.prepare()?;
    let requests = replayer.placed_requests()?;
    let accesses: u64 = requests.iter().map(|request| request.pages).sum();
    ensure!(accesses as f64 == trace.accesses, "the iolog differs");
    let sides = vec![
        side("replay", || Ok(replayer.run(&[])?.into())),
        side("quick_cache, direct I/O", || {
            if requests.iter().any(|request| request.op == Op::Write) {
                context.disk.check_writable()?;
            }
            block_cache::replay(&replayer.image(), &requests, trace.frames)
        }),
    ];
    let runs = alternate(context.long_rounds(), sides)?;
    let measure = format!("{} requests, depth 1", trace.requests);
    let row = rate_row(measure, trace.requests, &runs);
    Ok(vec![row.target(Above(1.0))])
}

pub fn read_ahead(context: &Context, trace_name: &str) -> Result<Vec<Row>> {
    let replayer = Replayer::new(context, trace_name)?;
    let sides = vec![
        side("read-ahead on", || replayer.run(&["--read-ahead=on"])),
        side("read-ahead off", || replayer.run(&["--read-ahead=off"])),
    ];
    let runs = alternate(context.long_rounds(), sides)?;
    let [on, off] = [0, 1].map(|side| &runs[side].results[0]);
    let count = |run: &Replayed, key| number(&run.json, &format!("/runs/0/{key}"));
    let note = format!(
        "{} pages read ahead, {} used, {} wasted; {} device reads against {}",
        count(on, "prefetched_pages")?,
        count(on, "prefetch_hits")?,
        count(on, "wasted_prefetches")?,
        count(on, "device_reads")?,
        count(off, "device_reads")?,
    );
    let is_cut = on.requests >= context.args.trace_requests as f64;
    let which = if is_cut { "the first" } else { "all" };
    let measure = format!("time for {which} {} requests", on.requests);
    let [on, off] = [0, 1].map(|side| runs[side].series(|run| run.seconds));
    let row = Row::new(measure, "s", on).beside(off);
    Ok(vec![row.target(AtMost(1.03)).note(note)])
}

pub fn simulate(context: &Context) -> Result<Vec<Row>> {
    let replayer = Replayer::new(context, "hill.lis")?;
    let peer = Simulation::new(replayer.folder.path(), &replayer.requests()?)?;
    let trace = replayer.simulate()?;
    ensure!(peer.accesses as f64 == trace.accesses, "the traces differ");
    let sides = vec![
        side("chameleon", || Ok(replayer.simulate()?.into())),
        side("libCacheSim, S3-FIFO", || peer.run(trace.frames)),
    ];
    let runs = alternate(context.rounds(), sides)?;
    let row = rate_row(format!("{} accesses", peer.accesses), trace.accesses, &runs);
    Ok(vec![row.target(AtLeast(2.0))])
}

/// The first side beside the second, each having done `count` things in a run.
fn rate_row(measure: String, count: f64, runs: &[Runs<Outcome>]) -> Row {
    let [ours, peer] = [0, 1].map(|side| runs[side].series(|run| count / run.seconds));
    let [our_hits, peer_hits] = [0, 1].map(|side| runs[side].series(|run| 100.0 * run.hit_ratio));
    Row::new(measure, "/s", ours).beside(peer).note(format!(
        "{:.1}% hits against {:.1}%",
        our_hits.median, peer_hits.median
    ))
}
