//! Buffers that pages are copied to for writing.
//!
//! A copy costs far less than the write. In return no writer waits for the device or the log,
//! adjacent pages are adjacent in memory, and a checksum is stamped without touching the frame.

use crate::error::Result;
use crate::memory::Arena;
use crate::store::MOST_PAGES_PER_BATCH;
use crate::sync::Mutex;

const MOST_BYTES_PER_BATCH: usize = 1 << 20;
/// Keeps a small pool's buffers well under its own size.
const FRAMES_PER_STAGED_PAGE: usize = 8;
/// Enough to keep a disk's queue full.
const FEWEST_PAGES_PER_BATCH: usize = 32;
/// One for the background writer and one for a flush, and more as the pool grows.
const IDLE_BUFFERS: std::ops::RangeInclusive<usize> = 2..=32;
/// Keeps the extra buffers under a thousandth of the pool.
const BATCHES_OF_FRAMES_PER_BUFFER: usize = 1024;

/// Each thread that writes gets a buffer at once, so that none waits for another's log or device.
pub(super) struct Staging {
    buffer_bytes: usize,
    in_core_dumps: bool,
    most_idle: usize,
    idle: Mutex<Vec<Arena>>,
}

impl Staging {
    pub fn new(frames: usize, page_size: usize, in_core_dumps: bool) -> Self {
        let pages = (MOST_BYTES_PER_BATCH / page_size)
            .min(MOST_PAGES_PER_BATCH)
            .min((frames / FRAMES_PER_STAGED_PAGE).max(frames.min(FEWEST_PAGES_PER_BATCH)));
        let most_idle = frames / pages / BATCHES_OF_FRAMES_PER_BUFFER;
        Self {
            buffer_bytes: pages * page_size,
            in_core_dumps,
            most_idle: most_idle.clamp(*IDLE_BUFFERS.start(), *IDLE_BUFFERS.end()),
            idle: Mutex::default(),
        }
    }

    pub fn lend(&self, work: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<()> {
        let idle = self.idle.lock().pop();
        let mut buffer = match idle {
            Some(buffer) => buffer,
            None => Arena::new(1, self.buffer_bytes)
                .inspect(|new| new.set_dumped(self.in_core_dumps))?,
        };
        let outcome = work(buffer.bytes_mut());
        let mut idle = self.idle.lock();
        if idle.len() < self.most_idle {
            idle.push(buffer);
        }
        outcome
    }
}
