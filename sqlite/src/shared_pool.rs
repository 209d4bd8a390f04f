//! A pool as its databases share it.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bufpool::Pool;

pub(crate) struct SharedPool {
    pool: Pool,
    lent_frames: AtomicUsize,
}

impl SharedPool {
    pub fn new(pool: Pool) -> Arc<Self> {
        let lent_frames = AtomicUsize::new(0);
        Arc::new(Self { pool, lent_frames })
    }

    /// Whether the caller may keep one more frame latched. Half of them always stay for the cache.
    pub fn lend_frame(&self) -> bool {
        let one_more = |lent| (lent < self.pool.frames() / 2).then_some(lent + 1);
        (self.lent_frames.fetch_update(Relaxed, Relaxed, one_more)).is_ok()
    }

    pub fn take_back_frames(&self, frames: usize) {
        self.lent_frames.fetch_sub(frames, Relaxed);
    }
}

impl Deref for SharedPool {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}
