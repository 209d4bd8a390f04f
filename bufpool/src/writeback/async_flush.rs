//! Flushes for tasks. A thread does the work, and runs to the end whatever becomes of the future.

use std::sync::Arc;

use super::workers::Outcome;
use super::{OpenFile, WriteBack};
use crate::error::Result;
use crate::sync::Mutex;

/// Lets all who ask while one flush runs share the next, so that tasks cost two threads at most.
#[derive(Default)]
pub(super) struct SharedFlush<T> {
    /// The flush that has been asked for and has not begun.
    next: Mutex<Option<Arc<Outcome<T>>>>,
    running: Mutex<()>,
}

impl WriteBack {
    pub async fn flush_async(self: &Arc<Self>, file: &Arc<OpenFile>) -> Result<()> {
        let (shared, file) = (&file.async_flush, file.clone());
        let outcome = self.join_flush(shared, move |writeback| writeback.flush(&file))?;
        outcome.wait_async().await
    }

    /// Also gives the oldest number that recovery could need afterwards.
    pub async fn flush_all_async(self: &Arc<Self>) -> Result<Option<u64>> {
        let flush = |writeback: &Arc<Self>| {
            writeback
                .flush_all()
                .map(|()| writeback.oldest_needed_lsn())
        };
        self.join_flush(&self.async_flush, flush)?
            .wait_async()
            .await
    }

    fn join_flush<T: Clone + Send + Sync + 'static>(
        self: &Arc<Self>,
        shared: &Arc<SharedFlush<T>>,
        flush: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<Arc<Outcome<T>>> {
        let mut next = shared.next.lock();
        if let Some(outcome) = &*next {
            return Ok(outcome.clone());
        }
        let outcome = Outcome::new();
        let (writeback, shared, promised) = (self.clone(), shared.clone(), outcome.clone());
        self.flushers.run(move || {
            let running = shared.running.lock();
            // From here on a change may be missed, so whoever comes later needs another flush.
            *shared.next.lock() = None;
            let result = writeback.flushers.contain(|| flush(&writeback));
            drop(running);
            promised.set(result);
        })?;
        Ok(next.insert(outcome).clone())
    }
}
