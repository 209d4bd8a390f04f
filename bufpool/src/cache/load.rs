//! Reading pages into frames.

use std::sync::{Arc, OnceLock};

use blockdev::{Queue, Request};

use super::CachedFile;
use super::allocate::Need;
use crate::error::Error;
use crate::ids::{FrameId, Resident};
use crate::memory::{Claim, Standing, State};
use crate::stats::Counter;

/// Larger reads gain no bandwidth, and keep their first page waiting for their last.
const MOST_BYTES_PER_READ: usize = 256 << 10;

/// Reads being gathered for one submission. Others wait for its frames from the moment they are
/// added, so nothing that blocks or runs a caller's code may come before the submission.
pub(super) struct ReadBatch<'a> {
    file: &'a CachedFile,
    queue: Queue,
    pages: Vec<(u64, Claim<'a>)>,
    /// Room for so many is made at the first page, since often there is none.
    expected_pages: usize,
}

/// Where a look-ahead left a page.
#[derive(Clone, Copy)]
pub(super) enum Ahead {
    Found(Resident),
    Started(Resident),
    Unknown,
}

/// When a batch's reads go to the device.
#[derive(Clone, Copy)]
pub(super) enum Start {
    Now,
    /// On a busy queue they wait for a few more, or for its next use, to share a system call.
    Soon,
}

impl Ahead {
    pub fn started(self) -> Option<Resident> {
        match self {
            Self::Started(page) => Some(page),
            _ => None,
        }
    }
}

impl<'a> ReadBatch<'a> {
    pub fn new(file: &'a CachedFile, expected_pages: usize) -> Self {
        Self {
            file,
            queue: file.cache.engine().queue(),
            pages: Vec::new(),
            expected_pages,
        }
    }

    /// Takes over an empty frame. Returns it with its loading state, or `None` if the page may not
    /// be read or is already there.
    pub fn add(
        &mut self,
        page: u64,
        mut claim: Claim<'a>,
        standing: Standing,
    ) -> Option<(FrameId, State)> {
        // Before the page can be found, so that whoever waits for it knows to reap.
        let is_blocking = standing == Standing::Awaited && self.file.cache.should_read_blocking();
        let loading = claim.begin_load(standing, (!is_blocking).then_some(self.queue));
        let claim = self.file.enter_in_table(page, claim)?;
        let frame = claim.page().frame;
        (self.pages).reserve_exact(std::mem::take(&mut self.expected_pages));
        self.pages.push((page, claim));
        Some((frame, loading))
    }

    /// Adds a page that nobody is waiting for yet, if it is absent and in the file. `None` means
    /// that there is no frame without waiting.
    pub fn add_ahead(&mut self, page: u64, standing: Standing) -> Option<Ahead> {
        let file = self.file;
        if let Some(found) = file.pages.look_up(page) {
            return Some(Ahead::Found(found.page()));
        } else if page >= file.store().page_count() {
            return Some(Ahead::Unknown);
        }
        let key = file.file.key(page);
        let claim = file
            .cache
            .try_allocate(file.access(key), Need::LookAhead)
            .ok()?;
        let added = self.add(page, claim, standing);
        Some(added.map_or(Ahead::Unknown, |(frame, _)| {
            Ahead::Started(Resident { key, frame })
        }))
    }

    /// Starts the reads. A failure is dropped: whoever wants the page reads it again, and learns.
    pub fn submit(self, start: Start) {
        if !self.pages.is_empty() {
            let (engine, queue) = (self.file.cache.engine(), self.queue);
            let requests = &mut self.into_requests(None);
            match start {
                Start::Now => engine.submit(queue, requests),
                Start::Soon => engine.submit_soon(queue, requests),
            }
        }
    }

    /// One request for each run of adjacent pages.
    pub fn into_requests(mut self, failure: Option<Arc<OnceLock<Error>>>) -> Vec<Request> {
        let (counters, page_size) = (
            self.file.store().counters(),
            self.file.cache.memory.page_size(),
        );
        counters.add(Counter::BytesRead, self.pages.len() * page_size);
        self.pages.sort_unstable_by_key(|&(page, _)| page);
        let (mut rest, mut requests) = (self.pages.into_iter(), Vec::with_capacity(1));
        while let Some(&(first, _)) = rest.as_slice().first() {
            let adjacent =
                (rest.as_slice().iter().zip(first..)).take_while(|((page, _), next)| page == next);
            let count = adjacent.take(MOST_BYTES_PER_READ / page_size).count();
            let run = rest.by_ref().take(count).map(|(_, claim)| claim);
            requests.push(self.file.read_request(first, run, failure.clone()));
        }
        counters.add(Counter::DeviceReads, requests.len());
        requests
    }
}

impl CachedFile {
    /// Puts an empty frame in the table under `page`, or frees it if that cannot be.
    pub(super) fn enter_in_table<'a>(&self, page: u64, mut claim: Claim<'a>) -> Option<Claim<'a>> {
        // Only afterwards: a truncation that starts later finds the frame, and one that has started
        // is seen here. It lifts its fence after it changes the size, so the fence comes first.
        if claim.insert(self.file.key(page))
            && !self.fence.covers(page)
            && self.store().check_page(page).is_ok()
        {
            return Some(claim);
        }
        claim.empty();
        None
    }

    fn read_request<'a>(
        &self,
        first_page: u64,
        run: impl Iterator<Item = Claim<'a>>,
        failure: Option<Arc<OnceLock<Error>>>,
    ) -> Request {
        let (device, offset_bytes) = (
            self.store().device().clone(),
            first_page * self.store().page_size(),
        );
        let file = self.file.clone();
        (self.cache.transfers).read_into_frames(
            device,
            offset_bytes,
            run,
            move |outcome, memory, run| {
                let store = file.store();
                let mut bytes_left = store.note_read(outcome);
                for (mut claim, page) in run.zip(first_page..) {
                    match (bytes_left.clone())
                        .and_then(|left| store.check_read(page, &mut claim, left))
                    {
                        Ok(()) => drop(claim.release(None)),
                        Err(error) => drop(
                            failure
                                .as_ref()
                                .map(|failure| failure.set(error.on_page(page))),
                        ),
                    }
                    bytes_left = bytes_left.map(|left| left.saturating_sub(memory.page_size()));
                }
                memory.room().notify();
            },
        )
    }
}
