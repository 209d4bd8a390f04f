//! Buffers that pages are copied to for writing.
//!
//! A copy costs far less than the write. In return no writer waits for the device or the log,
//! adjacent pages are adjacent in memory, and a checksum is stamped without touching the frame.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use blockdev::Segment;

use crate::error::Result;
use crate::event::Event;
use crate::memory::arena::Arena;
use crate::sync::Mutex;

const MOST_BYTES_PER_BATCH: usize = 1 << 20;
/// As deep as a device's queue is useful.
pub(crate) const MOST_PAGES_PER_BATCH: usize = 256;
/// One for the background writer and one for a flush, and more as the pool grows.
const BUFFERS: std::ops::RangeInclusive<usize> = 2..=32;
/// Keeps the extra buffers under a thousandth of the pool.
const BATCHES_OF_FRAMES_PER_BUFFER: usize = 1024;

pub(crate) struct Staging {
    arena: Arena,
    count: usize,
    buffer_bytes: usize,
    idle: Mutex<Vec<usize>>,
    returned: Event,
}

pub(crate) struct Buffer<'a> {
    staging: &'a Staging,
    index: usize,
}

impl Staging {
    pub fn new(frames: usize, page_size: usize) -> Result<Self> {
        let pages = (MOST_BYTES_PER_BATCH / page_size)
            .min(MOST_PAGES_PER_BATCH)
            .min(frames);
        let count =
            (frames / pages / BATCHES_OF_FRAMES_PER_BUFFER).clamp(*BUFFERS.start(), *BUFFERS.end());
        Ok(Self {
            arena: Arena::new(count, pages * page_size)?,
            count,
            buffer_bytes: pages * page_size,
            idle: Mutex::new((0..count).collect()),
            returned: Event::default(),
        })
    }

    pub fn leave_out_of_core_dumps(&self) {
        self.arena.leave_out_of_core_dumps();
    }

    pub fn segment(&self) -> Segment {
        self.arena.segment(0, self.count)
    }

    /// Waits for a buffer. Its holder never waits for a latch, so this cannot deadlock.
    pub(crate) fn take(&self) -> Buffer<'_> {
        Buffer {
            staging: self,
            index: self.returned.wait_for(|| self.idle.lock().pop()),
        }
    }
}

impl Buffer<'_> {
    fn bytes(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(
            self.staging.arena.slot(self.index),
            self.staging.buffer_bytes,
        )
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the slot is off the idle list, so it is this buffer's alone.
        unsafe { self.bytes().as_ref() }
    }
}

impl DerefMut for Buffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { self.bytes().as_mut() }
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        self.staging.idle.lock().push(self.index);
        self.staging.returned.notify();
    }
}
