//! Hits as a database has them: several files that outgrow the pool, which has turned over.

use std::hint::black_box;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bufpool::{DirectIo, File, FileOptions, Pool};

use crate::context::Context;
use crate::disk::PAGE_BYTES;
use crate::keys;
use crate::measure::{alternate, count_threads, key_rate, side};
use crate::report::Row;
use crate::report::Target::AtLeast;

const FRAMES: usize = 65_536;
const FILES: usize = 4;
const HOT_PAGES: usize = FRAMES / 4 * 3;
const KEYS: usize = 1 << 21;
const BATCH_KEYS: usize = 4096;
/// The policy needs a few passes to let every hot page in.
const MOST_WARMING_PASSES: usize = 50;
const CACHE_LINE_BYTES: usize = 64;

/// The files are holes, so each byte is zero. A processor cannot know that, so in a chain each read
/// waits for the one before, as in a tree.
fn read_batch(keys: &[u32], is_chain: bool, read: impl Fn(usize, usize) -> u8) -> Result<u64> {
    let offset = |key: u32| key as usize * CACHE_LINE_BYTES % PAGE_BYTES;
    let after = |last: u8, &key: &u32| read(key as usize + usize::from(last), offset(key));
    Ok(match is_chain {
        true => keys.iter().fold(0, after).into(),
        false => keys.iter().map(|key| u64::from(after(0, key))).sum(),
    })
}

pub fn hits(context: &Context, data_over_pool: usize) -> Result<Vec<Row>> {
    let (folder, pages) = (context.folder()?, FRAMES * data_over_pool);
    let pool = Pool::builder().frames(FRAMES).read_ahead(false).build()?;
    let options = FileOptions::new().create(true).direct(DirectIo::Require);
    let open = |index: usize| -> Result<File> {
        let file = pool.open(folder.path().join(index.to_string()), options.clone())?;
        file.set_page_count((pages / FILES) as u64)?;
        Ok(file)
    };
    let files: [File; FILES] = [open(0)?, open(1)?, open(2)?, open(3)?];
    let ours = |key: usize, offset: usize| {
        let page = files[key % FILES].read((key / FILES) as u64);
        page.expect("a hole cannot be read")[offset]
    };

    let order = keys::shuffled(pages as u64);
    let (hot, cold) = order.split_at(HOT_PAGES);
    read_batch(&cold[..FRAMES], false, ours)?;
    for _ in 0..MOST_WARMING_PASSES {
        read_batch(hot, false, ours)?;
    }
    let cache = quick_cache::sync::Cache::new(2 * FRAMES);
    for &key in hot {
        cache.insert(key as usize, Arc::new(black_box([0u8; PAGE_BYTES])));
    }
    let peer = |key: usize, offset: usize| cache.get(&key).expect("a page was evicted")[offset];

    let draws = keys::zipf(HOT_PAGES as u64, KEYS).into_iter();
    let keys: Vec<u32> = draws.map(|index| hot[index as usize]).collect();
    let (misses_before, time) = (pool.stats().misses, context.run_time());
    let mut rows = Vec::new();
    for (is_chain, threads, target) in [
        (false, 1, 2.5),
        (false, 2, 3.5),
        (true, 1, 1.8),
        (true, 2, 2.0),
    ] {
        let sides = vec![
            side("pool", || {
                key_rate(&keys, BATCH_KEYS, threads, time, |keys| {
                    read_batch(keys, is_chain, ours)
                })
            }),
            side("quick_cache", || {
                key_rate(&keys, BATCH_KEYS, threads, time, |keys| {
                    read_batch(keys, is_chain, peer)
                })
            }),
        ];
        let runs = alternate(context.rounds(), sides)?;
        let kind = if is_chain { "chained" } else { "independent" };
        let row = Row::new(
            format!("{kind}, {}", count_threads(threads)),
            "/s",
            runs[0].values(),
        );
        rows.push(row.beside(runs[1].values()).target(AtLeast(target)));
    }
    ensure!(pool.stats().misses == misses_before, "a hit missed");
    Ok(rows)
}
