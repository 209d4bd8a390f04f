//! Making all the files durable: wholly, or up to a log number and at a pace.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::flush::OnGuard;
use super::{OpenFile, WriteBack};
use crate::error::{ErrorKind, Result};
use crate::ids::Resident;
use crate::sync::thread;

/// Each already keeps a device's queue full, so a few more only cover for a slow log.
const FILES_WRITTEN_AT_ONCE: usize = 4;
/// Syncs that overlap share one commit of the file system's journal and one flush of the device.
const FILES_SYNCED_AT_ONCE: usize = 32;
/// A paced step covers at most this much time, so that a slow pace has no bursts either.
const STEPS_PER_SECOND: usize = 100;

/// A file, and how its writes went.
type Written = (Arc<OpenFile>, Result<()>);

impl WriteBack {
    /// A failure in one file does not stop the others from being flushed.
    pub fn flush_all(self: &Arc<Self>) -> Result<()> {
        let mut files = self.files.durable();
        files.retain(|file| {
            file.dirty.len() > 0 || file.store.needs_flush() || file.unreported.lock().is_some()
        });
        let (writeback, helpers) = (self.clone(), self.helpers(FILES_WRITTEN_AT_ONCE));
        let written = (self.flushers).map(files.clone(), helpers, move |file| {
            writeback.write_dirty_pages(file)
        });
        self.sync_together(files.into_iter().zip(written).collect())
    }

    /// Makes the changes numbered before `lsn` durable, writing at most `depth` pages at a time.
    pub fn flush_before(
        self: &Arc<Self>,
        lsn: u64,
        depth: usize,
        pages_per_second: Option<NonZeroU32>,
    ) -> Result<()> {
        let mut files: Vec<Written> = Vec::new();
        let mut pages: Vec<(u64, usize, Resident)> = Vec::new();
        for file in self.files.durable() {
            let pages_before = pages.len();
            self.visit_unwritten(&file, |oldest, page| {
                pages.extend((oldest < lsn).then_some((oldest, files.len(), page)));
            });
            let needs_sync = file
                .store
                .oldest_unsynced_lsn()
                .is_some_and(|oldest| oldest < lsn);
            if needs_sync || pages.len() > pages_before {
                files.push((file, Ok(())));
            }
        }
        pages.sort_unstable();

        let most_in_a_step = pages_per_second.map_or(depth, |rate| {
            depth.min((rate.get() as usize).div_ceil(STEPS_PER_SECOND))
        });
        let mut next_step = Instant::now();
        for step in pages.chunks_mut(most_in_a_step) {
            if pages_per_second.is_some() {
                thread::sleep(next_step.saturating_duration_since(Instant::now()));
            }
            let (started, count) = (Instant::now(), self.write_step(step, lsn, &mut files));
            if let Some(rate) = pages_per_second {
                // Oversleeping is made up for, but no more than one step's worth of lost time.
                let share = Duration::from_secs(count as u64) / rate.get();
                next_step = (next_step + share).max(started);
            }
        }
        for (file, written) in &mut files {
            *written = written.clone().and_then(|()| file.store.store_length());
        }
        self.sync_together(files)
    }

    /// Writes the pages that nothing else has written since they were listed, and counts them.
    fn write_step(
        &self,
        step: &mut [(u64, usize, Resident)],
        lsn: u64,
        files: &mut [Written],
    ) -> usize {
        step.sort_unstable_by_key(|&(_, file, _)| file);
        let mut count = 0;
        for of_one_file in step.chunk_by(|left, right| left.1 == right.1) {
            let (file, written) = &mut files[of_one_file[0].1];
            let pages = of_one_file.iter().map(|&(.., page)| page);
            let pages: Vec<Resident> = pages.filter(|&page| self.lags(file, page, lsn)).collect();
            count += pages.len();
            *written = written
                .clone()
                .and(self.write_pages(file, pages, OnGuard::Wait));
        }
        count
    }

    fn sync_together(self: &Arc<Self>, files: Vec<Written>) -> Result<()> {
        let (writeback, helpers) = (self.clone(), self.helpers(FILES_SYNCED_AT_ONCE));
        let finish = move |(file, written): &Written| writeback.finish_flush(file, written.clone());
        let mut failures = self
            .flushers
            .map(files, helpers, finish)
            .into_iter()
            .filter_map(Result::err);
        // Whoever closed a file has flushed it, or has been told why not.
        failures
            .find(|error| error.kind() != ErrorKind::Closed)
            .map_or(Ok(()), Err)
    }

    fn helpers(&self, threads: usize) -> usize {
        if self.is_repeatable { 0 } else { threads - 1 }
    }
}
