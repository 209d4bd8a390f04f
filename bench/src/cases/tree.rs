//! Lookups in the example B+tree, beside the same nodes and searches over other caches.

#[allow(dead_code, reason = "only lookups are measured")]
#[path = "../../../bufpool/examples/btree/engine/mod.rs"]
mod engine;

use std::fs::File;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bufpool::{DirectIo, FileOptions, Pool};
use tempfile::TempDir;

use self::engine::Tree;
use self::engine::node::{self, Key, VALUE_BYTES, Value};
use crate::context::Context;
use crate::disk::PAGE_BYTES;
use crate::keys;
use crate::measure::{alternate, count_threads, key_rate, side};
use crate::peers::direct::{self, AlignedPage};
use crate::peers::in_memory;
use crate::report::Row;
use crate::report::Target::AtLeast;

/// About 160 MiB of nodes, in three levels.
const ROWS: u64 = 2_500_000;
const KEYS: usize = 1 << 22;
const WARMING_KEYS: usize = 50_000;
const BATCH_KEYS: usize = 64;
const DATA_OVER_POOL: usize = 10;
const LOG_FRAMES: usize = 1024;

struct Loaded {
    folder: TempDir,
    pages: usize,
}

impl Loaded {
    fn new(context: &Context) -> Result<Loaded> {
        let (folder, pages) = (context.folder()?, 0);
        let mut loaded = Loaded { folder, pages };
        let tree = loaded.open(16_384)?;
        (0..ROWS).try_for_each(|key| tree.put(key, &[key as u8; VALUE_BYTES]))?;
        loaded.pages = tree.page_count() as usize;
        tree.close()?;
        Ok(loaded)
    }

    /// With no checksums, since the peers check none.
    fn open(&self, frames: usize) -> Result<Tree> {
        let pool = Pool::builder().frames(frames).build()?;
        let log_pool = Pool::builder().frames(LOG_FRAMES).build()?;
        let options = FileOptions::new().direct(DirectIo::Require);
        Ok(Tree::open_with(
            &pool,
            &log_pool,
            self.folder.path(),
            options,
        )?)
    }

    fn path(&self) -> std::path::PathBuf {
        self.folder.path().join("pages")
    }
}

/// A lookup with no latch or version to check, since nothing writes.
fn descend<N: Deref<Target = [u8]>>(
    key: Key,
    read: impl Fn(u64) -> Result<N>,
) -> Result<Option<Value>> {
    let mut page = read(0)?;
    while node::level(&*page) > 0 {
        page = read(node::child(&*page, node::child_slot(&*page, key)))?;
    }
    let slot = node::search(&*page, key).ok();
    Ok(slot.map(|slot| node::value(&*page, slot)))
}

fn look_up(keys: &[u32], get: impl Fn(Key) -> Result<Option<Value>>) -> Result<u64> {
    for &key in keys {
        let value = get(key.into())?;
        ensure!(value == Some([key as u8; VALUE_BYTES]), "a value is wrong");
    }
    Ok(0)
}

/// Each round has keys of its own, which both sides follow.
fn race(
    context: &Context,
    tree: &Tree,
    (peer_name, peer): (&str, impl Fn(Key) -> Result<Option<Value>> + Sync),
    thread_counts: [usize; 2],
    target: f64,
) -> Result<Vec<Row>> {
    let ours = |keys: &[u32]| look_up(keys, |key| Ok(tree.get(key)?));
    let peer = |keys: &[u32]| look_up(keys, &peer);
    let keys = keys::zipf(ROWS, KEYS);
    let (warm_up, keys) = keys.split_at(WARMING_KEYS);
    ours(warm_up).and(peer(warm_up))?;
    let time = context.run_time();
    let shares = || keys.chunks_exact(keys.len() / 8).cycle();
    let row = |threads| {
        let (mut our_keys, mut peer_keys) = (shares(), shares());
        let sides = vec![
            side("pool", || {
                key_rate(
                    our_keys.next().unwrap_or(keys),
                    BATCH_KEYS,
                    threads,
                    time,
                    ours,
                )
            }),
            side(peer_name, || {
                key_rate(
                    peer_keys.next().unwrap_or(keys),
                    BATCH_KEYS,
                    threads,
                    time,
                    peer,
                )
            }),
        ];
        let runs = alternate(context.rounds(), sides)?;
        let row = Row::new(
            format!("Zipf lookups, {}", count_threads(threads)),
            "/s",
            runs[0].values(),
        );
        Ok(row.beside(runs[1].values()).target(AtLeast(target)))
    };
    thread_counts.into_iter().map(row).collect()
}

pub fn larger_than_memory(context: &Context) -> Result<Vec<Row>> {
    let loaded = Loaded::new(context)?;
    let frames = loaded.pages / DATA_OVER_POOL;
    let (file, cache) = (
        direct::open(&loaded.path(), false)?,
        quick_cache::sync::Cache::new(frames),
    );
    let read = |page: u64| {
        cache.get_or_insert_with(&page, || -> Result<Arc<[u8]>> {
            let mut buffer = AlignedPage([0; PAGE_BYTES]);
            file.read_exact_at(&mut buffer.0, page * PAGE_BYTES as u64)?;
            Ok(Arc::new(buffer.0))
        })
    };
    let peer = ("quick_cache, direct pread", |key| descend(key, read));
    race(context, &loaded.open(frames)?, peer, [1, 4], 1.2)
}

pub fn resident(context: &Context) -> Result<Vec<Row>> {
    let loaded = Loaded::new(context)?;
    let tree = loaded.open(loaded.pages + loaded.pages / 8)?;
    (0..ROWS).try_for_each(|key| tree.get(key).map(drop))?;
    let map = in_memory::map(&File::open(loaded.path())?)?;
    let read = |page: u64| Ok(&map[page as usize * PAGE_BYTES..][..PAGE_BYTES]);
    race(
        context,
        &tree,
        ("mmap", |key| descend(key, read)),
        [1, 2],
        0.7,
    )
}
