//! Ways to read a byte of a page that is in memory. All hold the pages of the same file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context as _, Result};
use memmap2::{Advice, Mmap, MmapMut, MmapOptions};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, UnitWeighter};

use crate::disk::PAGE_BYTES;

/// Far more than the threads, so that two seldom meet at one shard's lock.
const SHARDS: usize = 64;
/// Room to spare, so that no shard of a cache evicts.
const CAPACITY_FACTOR: usize = 2;

type Page = Arc<[u8; PAGE_BYTES]>;
type SumBytes<'a> = dyn Fn(&[u32]) -> Result<u64> + Sync + 'a;

/// Sums the bytes at a batch of positions in the file.
pub struct Reader<'a> {
    pub name: &'static str,
    pub sum: Box<SumBytes<'a>>,
}

impl<'a> Reader<'a> {
    /// `read` takes a page and an offset in it. It is inlined into the loop over a batch.
    pub fn new(name: &'static str, read: impl Fn(u64, usize) -> Option<u8> + Sync + 'a) -> Self {
        let sum = move |positions: &[u32]| {
            let sum = positions.iter().try_fold(0, |sum, &position| {
                let (page, offset) = (
                    position as usize / PAGE_BYTES,
                    position as usize % PAGE_BYTES,
                );
                Some(sum + u64::from(read(page as u64, offset)?))
            });
            sum.context("a page could not be read")
        };
        Reader {
            name,
            sum: Box::new(sum),
        }
    }
}

fn pages(bytes: &[u8]) -> impl ExactSizeIterator<Item = (u64, Page)> {
    let pages = bytes.as_chunks().0.iter().enumerate();
    pages.map(|(number, page)| (number as u64, Arc::new(*page)))
}

fn capacity(bytes: &[u8]) -> usize {
    bytes.len() / PAGE_BYTES * CAPACITY_FACTOR
}

pub fn quick_cache(bytes: &[u8]) -> Result<Reader<'static>> {
    let options = OptionsBuilder::new()
        .shards(SHARDS)
        .estimated_items_capacity(capacity(bytes))
        .weight_capacity(capacity(bytes) as u64)
        .build()?;
    let hasher = DefaultHashBuilder::default();
    let cache = Cache::with_options(options, UnitWeighter, hasher, DefaultLifecycle::default());
    pages(bytes).for_each(|(number, page)| cache.insert(number, page));
    Ok(Reader::new("quick_cache", move |page, offset| {
        cache.get(&page).map(|page| page[offset])
    }))
}

#[cfg(feature = "all-peers")]
pub fn moka(bytes: &[u8]) -> Reader<'static> {
    let cache = moka::sync::Cache::builder()
        .max_capacity(capacity(bytes) as u64)
        .initial_capacity(capacity(bytes))
        .build_with_hasher(DefaultHashBuilder::default());
    pages(bytes).for_each(|(number, page)| cache.insert(number, page));
    cache.run_pending_tasks();
    Reader::new("moka", move |page, offset| {
        cache.get(&page).map(|page| page[offset])
    })
}

#[cfg(feature = "all-peers")]
pub fn foyer(bytes: &[u8]) -> Reader<'static> {
    let cache: foyer_memory::Cache<u64, Box<[u8; PAGE_BYTES]>, _> =
        foyer_memory::CacheBuilder::new(capacity(bytes))
            .with_shards(SHARDS)
            .with_eviction_config(foyer_memory::S3FifoConfig::default())
            .with_hash_builder(rustc_hash::FxBuildHasher)
            .build();
    // Its entries count references themselves, so a page needs no `Arc`.
    for (number, page) in (0..).zip(bytes.as_chunks().0) {
        cache.insert(number, Box::new(*page));
    }
    Reader::new("foyer, S3-FIFO", move |page, offset| {
        cache.get(&page).map(|entry| entry.value()[offset])
    })
}

/// From the kernel's cache. It copies the one byte, not the page.
pub fn pread(file: &File) -> Reader<'_> {
    Reader::new("pread", move |page, offset| {
        let mut byte = [0];
        let position = page * PAGE_BYTES as u64 + offset as u64;
        file.read_exact_at(&mut byte, position).ok()?;
        Some(byte[0])
    })
}

pub fn map(file: &File) -> Result<Mmap> {
    // SAFETY: the file lies in the benchmark's own folder, and nothing changes it once it is filled.
    Ok(unsafe { MmapOptions::new().populate().map(file)? })
}

pub fn mmap(file: &File) -> Result<Reader<'static>> {
    let map = map(file)?;
    Ok(Reader::new("mmap", move |page, offset| {
        map.get(page as usize * PAGE_BYTES + offset).copied()
    }))
}

/// No look-up and no policy, only a pin: about the limit for anything that pins.
pub fn bare_array(bytes: &[u8]) -> Result<Reader<'static>> {
    #[derive(Default)]
    #[repr(align(64))]
    struct Pin(AtomicU64);

    let mut array = huge_memory(bytes.len())?;
    array.copy_from_slice(bytes);
    let pins: Vec<_> = bytes.chunks(PAGE_BYTES).map(|_| Pin::default()).collect();
    Ok(Reader::new("bare array", move |page, offset| {
        let Pin(pin) = pins.get(page as usize)?;
        pin.fetch_add(1, Ordering::Acquire);
        let byte = array[page as usize * PAGE_BYTES + offset];
        pin.fetch_sub(1, Ordering::Release);
        Some(byte)
    }))
}

/// Memory like the pool's: aligned, resident, and in huge pages if the kernel grants them.
pub fn huge_memory(bytes: usize) -> Result<MmapMut> {
    let mut memory = MmapMut::map_anon(bytes)?;
    let _ = memory.advise(Advice::HugePage);
    memory.fill(1);
    Ok(memory)
}
