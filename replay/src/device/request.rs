//! One read or write of a trace on its way through the pool.

use std::iter::StepBy;
use std::ops::Range;
use std::time::{Duration, Instant};

use bufpool::{File, PageStream};

use super::Rig;
use super::sector::fetch_stamps;
use crate::failure::Result;
use crate::plan::Access;
use crate::report::Latencies;

/// Checks wait for memory, and a few pages' can wait together.
const PAGES_CHECKED_TOGETHER: usize = 8;

pub struct Request<'a> {
    rig: &'a Rig<'a>,
    file: &'a File,
    access: Access,
    is_write: bool,
    next_page: u64,
    /// Fetches together the pages that must come from the device. A write never takes pages from
    /// it: it has only to start the reads of the pages that the write changes in part.
    stream: Option<PageStream<'a, StepBy<Range<u64>>>>,
    /// When the request should have started. Latency counts from here, so that a stall is charged
    /// to every request that it delays.
    intended: Instant,
    /// The latency of the page before, if it was a streamed miss and there has been no wait since.
    last_miss: Option<Duration>,
}

impl<'a> Request<'a> {
    pub fn start(rig: &'a Rig, access: Access, intended: Instant) -> Request<'a> {
        let file = &rig.groups[usize::from(access.group)];
        let is_write = access.is_write && rig.may_write;
        let (first, last) = (access.first_page, access.last_page());
        let fetched = match (is_write, access.head_gap_bytes, access.tail_gap_bytes) {
            (false, _, _) => (first..last + 1).step_by(1),
            (true, 0, 0) => (0..0).step_by(1),
            (true, _, 0) => (first..first + 1).step_by(1),
            (true, 0, _) => (last..last + 1).step_by(1),
            (true, _, _) => (first..last + 1).step_by((last - first).max(1) as usize),
        };
        let pages = fetched.clone().size_hint().0;
        let wants_stream = match pages {
            0 => false,
            // One page is read in place, unless that would hold other requests up.
            1 => rig.depth > 1 && !fetched.clone().all(|page| file.is_resident(page)),
            _ => true,
        };
        let stream = wants_stream.then(|| {
            let depth = pages.min(rig.window_pages as usize);
            let mut stream = file.stream(fetched).depth(depth);
            // Beside other requests it starts at `is_ready`, which lets them share a system call.
            if rig.depth == 1 {
                stream.start();
            }
            stream
        });
        Request {
            rig,
            file,
            access,
            is_write,
            next_page: first,
            stream,
            intended,
            last_miss: None,
        }
    }

    pub fn pages(&self) -> u64 {
        self.access.pages
    }

    pub fn is_done(&self) -> bool {
        self.next_page > self.access.last_page()
    }

    /// Accesses the pages that need no wait, and tells whether the request is done.
    pub fn advance(&mut self, latencies: &mut Latencies) -> Result<bool> {
        while !self.is_done() && self.is_ready() {
            self.step(latencies)?;
        }
        Ok(self.is_done())
    }

    fn is_ready(&mut self) -> bool {
        let is_ready = self.stream.as_mut().is_none_or(PageStream::is_ready);
        self.last_miss.take_if(|_| !is_ready);
        is_ready
    }

    /// Accesses the next page, waiting for it if need be, and perhaps more whose reads have ended.
    pub fn step(&mut self, latencies: &mut Latencies) -> Result<()> {
        if self.is_write {
            self.write_page(latencies)?;
        } else {
            self.read_pages(latencies)?;
        }
        if self.is_done() {
            self.stream = None;
            latencies.requests.record(self.intended.elapsed());
        }
        Ok(())
    }

    fn read_pages(&mut self, latencies: &mut Latencies) -> Result<()> {
        let Rig {
            ledger,
            window_pages,
            ..
        } = *self.rig;
        let first_page = self.next_page;
        let mut guards = [const { None }; PAGES_CHECKED_TOGETHER];
        for guard in guards.iter_mut().take(window_pages as usize) {
            if self.next_page > first_page && (self.is_done() || !self.is_ready()) {
                break;
            }
            *guard = Some(self.timed(latencies, |request| {
                let streamed = request.stream.as_mut().and_then(Iterator::next);
                streamed.unwrap_or_else(|| request.file.read(request.next_page))
            })?);
            self.next_page += 1;
        }
        let pages = || guards.iter().flatten();
        pages().for_each(|bytes| fetch_stamps(bytes));
        for (page, bytes) in (first_page..).zip(pages()) {
            ledger.check_stamps(page, bytes);
        }
        Ok(())
    }

    fn write_page(&mut self, latencies: &mut Latencies) -> Result<()> {
        let (file, ledger) = (self.file, self.rig.ledger);
        let page = self.next_page;
        let gap = |edge: u64, bytes: u32| if page == edge { bytes as usize } else { 0 };
        let head_bytes = gap(self.access.first_page, self.access.head_gap_bytes);
        let tail_bytes = gap(self.access.last_page(), self.access.tail_gap_bytes);
        let is_whole = head_bytes + tail_bytes == 0;
        let mut guard = self.timed(latencies, |_| match is_whole {
            true => file.overwrite(page),
            false => file.write(page),
        })?;
        if !is_whole {
            ledger.check_stamps(page, &guard);
        }
        let changed = head_bytes..guard.len() - tail_bytes;
        ledger.write(page, &mut guard, changed);
        self.next_page += 1;
        Ok(())
    }

    /// Makes one access, and files its time under what the pool counted it as.
    #[inline]
    fn timed<Guard>(
        &mut self,
        latencies: &mut Latencies,
        access: impl FnOnce(&mut Self) -> bufpool::Result<Guard>,
    ) -> Result<Guard> {
        // A page that came in with the one before shares its latency. Reading the clock for each
        // would cost as much as the rest of the work on it, since that stalls the CPU's pipeline.
        let shared = self.last_miss.take();
        let shared = shared.filter(|_| self.file.is_resident(self.next_page));
        let before = self.rig.pool.thread_stats();
        let asked = shared.is_none().then(Instant::now);
        let guard = access(self)?;
        let after = self.rig.pool.thread_stats();
        if after.misses != before.misses {
            let latency = shared.unwrap_or_else(|| self.intended.elapsed());
            latencies.misses.record(latency);
            self.last_miss = (!self.is_write).then_some(latency);
        } else if after.hits == before.hits {
            latencies.prefetch_hits.record(self.intended.elapsed());
        } else if let Some(asked) = asked {
            latencies.hits.record(asked.elapsed());
        }
        Ok(guard)
    }
}
