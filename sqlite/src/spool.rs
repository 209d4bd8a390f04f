//! A run of bytes that grows into frames borrowed from a pool, so that `memory` bounds it too.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bufpool::{File, FileOptions, OwnedWriteGuard};

use crate::error::Result;
use crate::pooled_file::POOL_PAGE_BYTES;
use crate::shared_pool::SharedPool;

/// This much is on the heap, which spares most transactions the pool. It is also the most that goes
/// out in one piece, since the stock VFS writes less than 128 KiB at a time.
const HEAP_BYTES: usize = 64 << 10;

pub(crate) struct Spool {
    len: usize,
    start: Vec<u8>,
    /// The rest. Being latched, they are never evicted or written.
    frames: Vec<OwnedWriteGuard>,
    /// A temporary file, which is there only to give the frames pages to be.
    file: Option<File>,
    beside: PathBuf,
    pool: Arc<SharedPool>,
}

impl Spool {
    pub fn new(pool: Arc<SharedPool>, beside: &Path) -> Self {
        Self {
            len: 0,
            start: Vec::new(),
            frames: Vec::new(),
            file: None,
            beside: beside.to_owned(),
            pool,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Changes nothing if there is no room. Any bytes that it skips are unspecified.
    pub fn write(&mut self, mut at: usize, mut bytes: &[u8]) -> bool {
        let end = at + bytes.len();
        while HEAP_BYTES + self.frames.len() * POOL_PAGE_BYTES < end {
            match self.borrow_frame() {
                Some(frame) => self.frames.push(frame),
                None => return false,
            }
        }
        self.start.resize(HEAP_BYTES, 0);
        self.len = self.len.max(end);
        while !bytes.is_empty() {
            let room = match at.checked_sub(HEAP_BYTES) {
                None => &mut self.start[at..],
                Some(at) => &mut self.frames[at / POOL_PAGE_BYTES][at % POOL_PAGE_BYTES..],
            };
            let (now, later) = bytes.split_at(room.len().min(bytes.len()));
            room[..now.len()].copy_from_slice(now);
            (at, bytes) = (at + now.len(), later);
        }
        true
    }

    pub fn read(&self, mut at: usize, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let bytes = match at.checked_sub(HEAP_BYTES) {
                None => &self.start[at..],
                Some(at) => &self.frames[at / POOL_PAGE_BYTES][at % POOL_PAGE_BYTES..],
            };
            let (now, later) = buffer.split_at_mut(bytes.len().min(buffer.len()));
            now.copy_from_slice(&bytes[..now.len()]);
            (at, buffer) = (at + now.len(), later);
        }
    }

    /// Shows a range to `visit` in order, as a few large pieces, each with where it starts.
    pub fn in_pieces(
        &self,
        range: Range<usize>,
        mut visit: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut copy = Vec::new();
        range.clone().step_by(HEAP_BYTES).try_for_each(|at| {
            let end = range.end.min(at + HEAP_BYTES);
            if end <= HEAP_BYTES {
                return visit(at, &self.start[at..end]);
            }
            copy.resize(end - at, 0);
            self.read(at, &mut copy);
            visit(at, &copy)
        })
    }

    pub fn shorten_to(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives the frames back, empty.
    pub fn clear(&mut self) {
        self.len = 0;
        let borrowed = std::mem::take(&mut self.frames).len();
        // Closing the file drops its pages too.
        self.file
            .take_if(|file| borrowed > 0 && file.set_page_count(0).is_err());
        self.pool.take_back_frames(borrowed);
    }

    fn borrow_frame(&mut self) -> Option<OwnedWriteGuard> {
        if !self.pool.lend_frame() {
            return None;
        }
        let options = FileOptions::new().temporary(true);
        self.file = (self.file.take()).or_else(|| self.pool.open(&self.beside, options).ok());
        let frame = self.file.as_ref().and_then(|file| file.append().ok());
        if frame.is_none() {
            self.pool.take_back_frames(1);
        }
        frame.map(|frame| frame.into_owned())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.clear();
    }
}
