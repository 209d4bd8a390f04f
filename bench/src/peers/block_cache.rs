//! The cache that one would write instead of using a pool: `quick_cache` over direct `preadv` and
//! `pwritev`. It merges adjacent misses, writes back late, and takes dirty neighbours along.

use std::cell::Cell;
use std::fs::File;
use std::hint::black_box;
use std::io::{IoSlice, IoSliceMut};
use std::marker::PhantomData;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use quick_cache::unsync::Cache;
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, UnitWeighter};
use replay::trace::{Op, Request};
use rustix::fs::OFlags;
use rustix::io::{preadv, pwritev};

use super::in_memory::huge_memory;
use crate::disk::PAGE_BYTES;

/// The most pages in one transfer. So many buffers come on top of the cache's capacity.
const RUN_PAGES: usize = 256;
const SECTOR_BYTES: usize = 512;

pub struct Outcome {
    pub seconds: f64,
    pub hit_ratio: f64,
}

struct Page<'a> {
    bytes: &'a mut [u8],
    is_dirty: Cell<bool>,
}

/// Hands evicted pages to the caller of `insert_with_lifecycle`.
struct KeepEvicted<'a>(PhantomData<Page<'a>>);

impl<'a> Lifecycle<u64, Page<'a>> for KeepEvicted<'a> {
    type RequestState = Vec<(u64, Page<'a>)>;

    fn on_evict(&self, evicted: &mut Self::RequestState, number: u64, page: Page<'a>) {
        evicted.push((number, page));
    }
}

struct BlockCache<'a> {
    file: File,
    cache: Cache<u64, Page<'a>, UnitWeighter, DefaultHashBuilder, KeepEvicted<'a>>,
    free: Vec<&'a mut [u8]>,
    evicted: Vec<(u64, Page<'a>)>,
    hits: u64,
}

/// Runs the requests from a cold cache. As with `replay`, the time includes the final flush.
pub fn replay(image: &Path, requests: &[Request], frames: usize) -> Result<Outcome> {
    let writes = requests.iter().any(|request| request.op == Op::Write);
    let mut options = File::options();
    options.read(true).write(writes);
    options.custom_flags(OFlags::DIRECT.bits() as i32);
    let mut memory = huge_memory((frames + RUN_PAGES) * PAGE_BYTES)?;
    let sizes = OptionsBuilder::new()
        .estimated_items_capacity(frames)
        .weight_capacity(frames as u64)
        .build()?;
    let (hasher, lifecycle) = (DefaultHashBuilder::default(), KeepEvicted(PhantomData));
    let mut cache = BlockCache {
        file: options.open(image)?,
        cache: Cache::with_options(sizes, UnitWeighter, hasher, lifecycle),
        free: memory.chunks_mut(PAGE_BYTES).collect(),
        evicted: Vec::new(),
        hits: 0,
    };
    cache.cache.reserve(frames);

    let start = Instant::now();
    for request in requests {
        match request.op {
            Op::Read | Op::Write => cache.access(request)?,
            other => bail!("the peer cannot replay a {other:?}"),
        }
    }
    if writes {
        cache.flush()?;
    }
    let seconds = start.elapsed().as_secs_f64();
    let accesses: u64 = requests.iter().map(|request| request.pages).sum();
    Ok(Outcome {
        seconds,
        hit_ratio: cache.hits as f64 / accesses as f64,
    })
}

impl BlockCache<'_> {
    fn access(&mut self, request: &Request) -> Result<()> {
        let end = request.first_page + request.pages;
        let mut first_missing = request.first_page;
        for number in request.first_page..end {
            let used = self.cache.get_mut(&number);
            if used.map(|mut page| page.serve(request, number)).is_some() {
                self.hits += 1;
                self.fetch(request, first_missing, number)?;
                first_missing = number + 1;
            } else if number + 1 - first_missing == RUN_PAGES as u64 {
                self.fetch(request, first_missing, number + 1)?;
                first_missing = number + 1;
            }
        }
        self.fetch(request, first_missing, end)
    }

    /// Brings in the pages from `first` to before `end`, and serves the request from them.
    fn fetch(&mut self, request: &Request, first: u64, end: u64) -> Result<()> {
        let count = (end - first) as usize;
        let mut buffers = self.free.split_off(self.free.len() - count);
        let needs_read =
            |number| request.op == Op::Read || span(request, number).len() < PAGE_BYTES;
        let mut next = first;
        while next < end {
            let pages = (next..end).take_while(|&number| needs_read(number)).count();
            if pages > 0 {
                let run = buffers[(next - first) as usize..][..pages].iter_mut();
                let mut slices: Vec<_> = run.map(|bytes| IoSliceMut::new(bytes)).collect();
                let read_bytes = preadv(&self.file, &mut slices, next * PAGE_BYTES as u64)?;
                ensure!(read_bytes == pages * PAGE_BYTES, "a read was short");
            }
            next += pages.max(1) as u64;
        }
        for (number, bytes) in (first..).zip(buffers) {
            let is_dirty = Cell::new(false);
            let mut page = Page { bytes, is_dirty };
            page.serve(request, number);
            (self.cache).insert_with_lifecycle(number, page, &mut self.evicted);
            while let Some((number, victim)) = self.evicted.pop() {
                self.write_back(number, &victim)?;
                self.free.push(victim.bytes);
            }
        }
        Ok(())
    }

    fn write_back(&self, number: u64, page: &Page) -> Result<()> {
        if !page.is_dirty.get() {
            return Ok(());
        }
        let dirty = |number| self.cache.peek(&number).filter(|page| page.is_dirty.get());
        let below = (0..number).rev().map_while(dirty).take(RUN_PAGES / 2);
        let mut run: Vec<&Page> = below.collect();
        let first = number - run.len() as u64;
        run.reverse();
        run.push(page);
        run.extend((number + 1..).map_while(dirty).take(RUN_PAGES - run.len()));
        let slices: Vec<_> = run.iter().map(|page| IoSlice::new(page.bytes)).collect();
        let written_bytes = pwritev(&self.file, &slices, first * PAGE_BYTES as u64)?;
        ensure!(written_bytes == run.len() * PAGE_BYTES, "a write was short");
        run.iter().for_each(|page| page.is_dirty.set(false));
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        let mut pages: Vec<_> = self.cache.iter().collect();
        pages.sort_unstable_by_key(|(number, _)| **number);
        for (&number, page) in pages {
            self.write_back(number, page)?;
        }
        Ok(self.file.sync_data()?)
    }
}

impl Page<'_> {
    /// Touches what `replay` does: the start of each sector on a read, every byte on a write.
    fn serve(&mut self, request: &Request, number: u64) {
        if request.op == Op::Write {
            self.bytes[span(request, number)].fill(number as u8 | 1);
            self.is_dirty.set(true);
        } else {
            let starts = self.bytes.iter().step_by(SECTOR_BYTES);
            black_box(starts.fold(0, |all, byte| all ^ byte));
        }
    }
}

/// The bytes of one page that the request covers.
fn span(request: &Request, number: u64) -> std::ops::Range<usize> {
    let gap = |page, bytes: u32| if page == number { bytes as usize } else { 0 };
    let last_page = request.first_page + request.pages - 1;
    gap(request.first_page, request.head_gap_bytes)
        ..PAGE_BYTES - gap(last_page, request.tail_gap_bytes)
}
