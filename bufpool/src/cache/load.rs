//! Reading pages into frames.

use std::io;
use std::sync::{Arc, OnceLock};

use blockdev::{Direction, Queue, Request};

use crate::api::file::OpenFile;
use crate::error::{Error, ErrorKind, Result};
use crate::ids::{FrameId, Resident};
use crate::memory::frames::{Standing, State};
use crate::memory::state::LOADING;
use crate::policy::Access;
use crate::stats::Counter;
use crate::store::checksum;
use crate::sync::Ordering::Relaxed;

/// Larger reads gain no bandwidth, and keep their first page waiting for their last.
const MOST_BYTES_PER_READ: usize = 256 << 10;

/// Reads being gathered for one submission. Others wait for its frames from the moment they are
/// added, so nothing that blocks or runs a caller's code may come before the submission.
pub(crate) struct ReadBatch<'a> {
    file: &'a Arc<OpenFile>,
    queue: Queue,
    pages: Vec<Resident>,
    /// Room for so many is made at the first page, since often there is none.
    expected_pages: usize,
}

/// Where a look-ahead left a page.
#[derive(Clone, Copy)]
pub(crate) enum Ahead {
    Found(FrameId),
    Started(FrameId),
    Unknown,
}

/// A look-ahead found no frame without waiting.
pub(crate) struct NoRoom;

impl<'a> ReadBatch<'a> {
    pub fn new(file: &'a Arc<OpenFile>, expected_pages: usize) -> Self {
        Self {
            file,
            queue: file.shared.engine.queue(),
            pages: Vec::new(),
            expected_pages,
        }
    }

    /// Takes over a claimed frame. Returns its loading state, or `None` if the page may not be
    /// read or is already there.
    pub fn add(&mut self, page: u64, frame: FrameId, standing: Standing) -> Option<State> {
        let frames = &self.file.shared.frames;
        let loading = |state: State| state.with(LOADING).with_standing(standing);
        // Before the page can be found, so that whoever waits for it knows to reap.
        let is_blocking = standing == Standing::Awaited && self.file.shared.polling.is_crowded();
        frames[frame].set_queue((!is_blocking).then_some(self.queue));
        frames.release(frame, loading);
        let state = frames[frame].state();
        if !self.file.file_frame(page, frame) {
            return None;
        }
        self.pages
            .reserve_exact(std::mem::take(&mut self.expected_pages));
        self.pages.push(Resident {
            key: self.file.key(page),
            frame,
        });
        Some(state)
    }

    /// Adds a page that nobody is waiting for yet, if it is absent and in the file.
    pub fn add_ahead(&mut self, access: Access, standing: Standing) -> Result<Ahead, NoRoom> {
        let (shared, page) = (&self.file.shared, access.key.page());
        if let Some((frame, _)) = shared.table.hint(&shared.frames, access.key) {
            return Ok(Ahead::Found(frame));
        } else if page >= self.file.page_count() {
            return Ok(Ahead::Unknown);
        }
        let frame = shared.try_allocate(access).map_err(|_| NoRoom)?;
        Ok(self
            .add(page, frame, standing)
            .map_or(Ahead::Unknown, |_| Ahead::Started(frame)))
    }

    pub fn pages(&self) -> &[Resident] {
        &self.pages
    }

    /// Starts the reads. A failure is dropped: whoever wants the page reads it again, and learns.
    pub fn submit(self) {
        if !self.pages.is_empty() {
            let (engine, queue) = (&self.file.shared.engine, self.queue);
            engine.submit(queue, &mut self.into_requests(None));
        }
    }

    /// One request for each run of adjacent pages. There must be a page.
    pub fn into_requests(mut self, failure: Option<Arc<OnceLock<Error>>>) -> Vec<Request> {
        let (file, shared) = (self.file, &self.file.shared);
        shared
            .counters
            .add(Counter::BytesRead, self.pages.len() * shared.page_size);
        let most_pages = MOST_BYTES_PER_READ / shared.page_size;
        let are_adjacent = |left: &Resident, right: &Resident| left.key.0 + 1 == right.key.0;
        let requests = if self.pages.len() <= most_pages && self.pages.is_sorted_by(are_adjacent) {
            vec![read_request(file, self.pages, failure)]
        } else {
            self.pages.sort_unstable();
            self.pages
                .chunk_by(are_adjacent)
                .flat_map(|run| run.chunks(most_pages))
                .map(|run| read_request(file, run.to_vec(), failure.clone()))
                .collect()
        };
        shared.counters.add(Counter::DeviceReads, requests.len());
        requests
    }
}

fn read_request(
    file: &Arc<OpenFile>,
    run: Vec<Resident>,
    failure: Option<Arc<OnceLock<Error>>>,
) -> Request {
    let segments = run
        .iter()
        .map(|page| file.shared.arena.segment(page.frame.index(), 1))
        .collect();
    let offset_bytes = run[0].key.page() * file.page_size();
    let (device, file) = (file.device.clone(), file.clone());
    let done = Box::new(move |outcome| file.finish_read(&run, outcome, failure.as_deref()));
    // SAFETY: the frames stay latched until `done` runs, and it holds the arena through the file.
    unsafe { Request::new(device, Direction::Read, offset_bytes, segments, done) }
}

impl OpenFile {
    /// Puts a claimed frame in the table under `page`, or frees it if that cannot be.
    pub(crate) fn file_frame(&self, page: u64, frame: FrameId) -> bool {
        let shared = &self.shared;
        shared.frames[frame].newest_lsn.store(0, Relaxed);
        if shared.table.insert(&shared.frames, frame, self.key(page)) {
            // Only now: a truncation that starts later finds the frame, and one that has started is
            // seen here. It lifts its fence after it changes the size, so the fence comes first.
            if !self.is_fenced(page) && self.check_page(page).is_ok() {
                shared.homes.note_filed(self.key(page), frame);
                return true;
            }
            shared.table.remove(&shared.frames, frame);
        }
        shared.free_frame(frame);
        false
    }

    fn finish_read(
        &self,
        run: &[Resident],
        outcome: io::Result<usize>,
        failure: Option<&OnceLock<Error>>,
    ) {
        let shared = &self.shared;
        shared.counters.add(Counter::ReadsReaped, 1);
        let outcome = outcome.map_err(|cause| self.io_error("cannot read", cause));
        for (index, page) in run.iter().enumerate() {
            let checked = outcome.clone().and_then(|bytes_read| {
                self.check_read(page, bytes_read.saturating_sub(index * shared.page_size))
            });
            match checked {
                Ok(()) => shared.frames.release(page.frame, State::unlatched),
                Err(error) => {
                    if let Some(failure) = failure {
                        failure.get_or_init(|| error.on_page(page.key.page()));
                    }
                    shared.table.remove(&shared.frames, page.frame);
                    shared.free_frame(page.frame);
                }
            }
        }
        shared.room.notify();
    }

    fn check_read(&self, page: &Resident, bytes_read: usize) -> Result<()> {
        let (number, stored_len) = (page.key.page(), self.stored_len(page.key.page()));
        if bytes_read < stored_len {
            let cause = io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "something else has shortened the file",
            );
            return Err(self.io_error("cannot read", cause));
        }
        let slot = self.shared.arena.slot(page.frame.index());
        // SAFETY: the read holds the frame's exclusive latch, and the device is done with it.
        let bytes = unsafe { std::slice::from_raw_parts_mut(slot.as_ptr(), self.shared.page_size) };
        // Even an empty fill touches memory that the device has just written.
        if stored_len < bytes.len() {
            bytes[stored_len..].fill(0);
        }
        if self.checksums && !checksum::is_intact(bytes, number) {
            let message = "checksum mismatch: the page is damaged, misplaced, or was written without checksums";
            return Err(self.error(ErrorKind::Corrupt, message));
        }
        Ok(())
    }
}
