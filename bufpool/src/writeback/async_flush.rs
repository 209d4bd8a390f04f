//! Flushes for tasks. A thread does the work, and runs to the end whatever becomes of the future.

use std::sync::Arc;

use super::workers::Outcome;
use super::{OpenFile, WriteBack};
use crate::error::Result;
use crate::sync::Mutex;

/// Lets all who ask while one flush runs share the next, so that they cost one thread.
#[derive(Default)]
pub(super) struct SharedFlush<T>(Mutex<Turns<T>>);

#[derive(Default)]
struct Turns<T> {
    /// The flush that has been asked for and has not begun.
    next: Option<Arc<Outcome<T>>>,
    has_thread: bool,
}

impl<T> SharedFlush<T> {
    /// From here on a change may be missed, so whoever comes later needs another flush.
    fn begin_next(&self) -> Option<Arc<Outcome<T>>> {
        let mut turns = self.0.lock();
        turns.has_thread = turns.next.is_some();
        turns.next.take()
    }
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
        flush: impl Fn(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<Arc<Outcome<T>>> {
        let mut turns = shared.0.lock();
        if !turns.has_thread {
            let (writeback, shared) = (self.clone(), shared.clone());
            self.flushers.run(move || {
                while let Some(outcome) = shared.begin_next() {
                    outcome.set(writeback.flushers.contain(|| flush(&writeback)));
                }
            })?;
            turns.has_thread = true;
        }
        Ok(turns.next.get_or_insert_with(Outcome::new).clone())
    }
}
