//! Threads that each wait for one random page at a time, beside the same threads in `pread`.

use std::hint::black_box;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use bufpool::Pool;

use crate::context::Context;
use crate::disk::PAGE_BYTES;
use crate::keys;
use crate::measure::{alternate, count_threads, on_threads, processor_time, side};
use crate::peers::direct::{self, AlignedPage};
use crate::report::Row;
use crate::report::Target::{AtLeast, AtMost};

const FRAMES: usize = 2048;

type Read<'a> = dyn Fn(u64, &mut [u8]) -> Result<()> + Sync + 'a;

#[derive(Clone, Copy)]
struct Cost {
    per_second: f64,
    processor_us: f64,
}

/// No page comes twice.
fn run(context: &Context, pages: &[u32], threads: usize, read: &Read) -> Result<Cost> {
    let (time, before) = (context.run_time(), processor_time());
    let (counts, elapsed) = on_threads(threads, |thread, start| {
        let mut buffer = AlignedPage([0; PAGE_BYTES]);
        let share = pages.iter().skip(thread).step_by(threads);
        (share.take_while(|_| start.elapsed() < time))
            .map(|&page| read(page.into(), black_box(&mut buffer.0)).map(|()| 1.0))
            .sum::<Result<f64>>()
    })?;
    let count: f64 = counts.iter().sum();
    Ok(Cost {
        per_second: count / elapsed.as_secs_f64(),
        processor_us: (processor_time() - before).as_secs_f64() * 1e6 / count,
    })
}

pub fn beside_pread(context: &Context, threads: usize) -> Result<Vec<Row>> {
    let plain_file = direct::open(context.disk.filled()?, false)?;
    let order = keys::shuffled(context.disk.pages);
    let (filler, pages) = order.split_at(FRAMES);
    let offset = |page| page * PAGE_BYTES as u64;
    let on_pool = |by_bytes: bool| {
        let pool = Pool::builder().frames(FRAMES).build()?;
        let file = context.disk.open(&pool, true)?;
        // So that each read also pays for an eviction.
        (file.stream(filler.iter().map(|&page| page.into())))
            .try_for_each(|page| page.map(drop))?;
        run(context, pages, threads, &|page, out| {
            match by_bytes {
                true => file.read_at(offset(page), out)?,
                false => out.copy_from_slice(&file.read(page)?),
            }
            Ok(())
        })
    };
    let pread: &Read = &|page, out| Ok(plain_file.read_exact_at(out, offset(page))?);
    let sides = vec![
        side("read", || on_pool(false)),
        side("direct pread", || run(context, pages, threads, pread)),
        side("read_at", || on_pool(true)),
    ];
    let runs = alternate(context.rounds(), sides)?;
    let mut rows = Vec::new();
    for ours in [&runs[0], &runs[2]] {
        let row = |what: &str, unit, figure: fn(&Cost) -> f64| {
            let measure = format!("{}, {}, {what}", ours.name, count_threads(threads));
            Row::new(measure, unit, ours.series(figure)).beside(runs[1].series(figure))
        };
        rows.push(row("rate", "/s", |cost| cost.per_second).target(AtLeast(0.97)));
        // One thread has a core to spare, and polls.
        let most = (threads > 1).then_some(AtMost(1.2));
        rows.push(row("processor time", "µs", |cost| cost.processor_us).target(most));
    }
    Ok(rows)
}
