//! Getting a page: hits, misses, finding a frame, read-ahead, resizing, and fencing pages off.
#![forbid(unsafe_code)]

mod acquire;
mod allocate;
mod append;
mod close;
mod extent;
mod fence;
mod frame_line;
mod future;
mod hit;
mod load;
mod look_ahead;
mod pin;
mod polling;
mod prefetched;
mod read_ahead;
mod resize;
mod sighting;
mod wait;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use blockdev::Engine;
use crossbeam_utils::CachePadded;

pub(crate) use acquire::Intent;
pub(crate) use look_ahead::LookAhead;
pub(crate) use polling::Polling;

use self::{fence::Fence, frame_line::FrameLine, prefetched::Prefetched, read_ahead::ReadAhead};
use crate::error::Result;
use crate::memory::{KeySpace, Memory, Transfers, WriteLatch};
use crate::policy::{AnyReplacer, Hint, PolicyStats, Replacer, Ticker};
use crate::recorder::{Recorder, Session};
use crate::stats::{Counters, HitColumn};
use crate::store::Store;
use crate::sync::{AtomicUsize, Mutex};
use crate::writeback::{OpenFile, WriteBack};

pub(crate) struct Cache {
    memory: Arc<Memory>,
    transfers: Arc<Transfers>,
    writeback: Arc<WriteBack>,
    counters: Arc<Counters>,
    policy: Arc<AnyReplacer>,
    prefetched: CachePadded<Prefetched>,
    read_ahead: ReadAhead,
    polling: Polling,
    recorder: Recorder,
    /// The allowances of all live streams.
    stream_frames: CachePadded<AtomicUsize>,
    frame_line: FrameLine,
}

/// One user's way to a file's pages. Its first fields are all that a hit needs.
#[derive(Clone)]
pub(crate) struct CachedFile {
    pages: KeySpace,
    ticker: Ticker,
    hits: HitColumn,
    hint: Hint,
    group: u16,
    cache: Arc<Cache>,
    file: Arc<OpenFile>,
    fence: Arc<Fence>,
    /// Held while closing, and then what every later close reports.
    closed_with: Arc<Mutex<Option<Result<()>>>>,
}

impl Cache {
    pub fn new(
        memory: Arc<Memory>,
        transfers: Arc<Transfers>,
        writeback: Arc<WriteBack>,
        counters: Arc<Counters>,
        policy: Arc<AnyReplacer>,
        polling: Polling,
        reads_ahead: bool,
    ) -> Self {
        Self {
            memory,
            transfers,
            writeback,
            counters,
            policy,
            prefetched: CachePadded::default(),
            read_ahead: ReadAhead::new(reads_ahead),
            polling,
            recorder: Recorder::default(),
            stream_frames: CachePadded::default(),
            frame_line: FrameLine::new(Duration::ZERO),
        }
    }

    /// Has a miss wait this long when every frame is pinned.
    pub fn waiting_for_frames(self, limit: Duration) -> Self {
        let frame_line = FrameLine::new(limit);
        Self { frame_line, ..self }
    }

    pub fn policy_stats(&self) -> PolicyStats {
        self.policy.stats()
    }

    pub fn start_recording(&self, output: Box<dyn Write + Send>) -> Result<Arc<Session>> {
        let session = self.recorder.start(output, self.memory.page_size())?;
        // Every hit then goes the cold way, which is the only one that looks at the recorder.
        self.policy.ticker(Hint::Normal).set_stopped(true);
        Ok(session)
    }

    pub fn stop_recording(&self) {
        self.policy.ticker(Hint::Normal).set_stopped(false);
        self.recorder.stop();
    }

    fn engine(&self) -> &Engine {
        self.transfers.engine()
    }

    /// The most frames that streams may hold between them, and likewise unused prefetches. Half the
    /// pool is then always left for pages in use.
    fn look_ahead_cap(&self) -> usize {
        self.memory.frame_count() / 4
    }
}

impl CachedFile {
    pub fn new(cache: Arc<Cache>, file: Arc<OpenFile>) -> Self {
        (cache.recorder).note_opened(file.key(0).file(), file.store().path());
        Self {
            pages: KeySpace::new(
                cache.memory.clone(),
                file.key(0).file(),
                file.store().page_len(),
            ),
            ticker: cache.policy.ticker(Hint::Normal),
            hits: file.store().counters().hits(),
            hint: Hint::Normal,
            group: 0,
            cache,
            file,
            fence: Arc::default(),
            closed_with: Arc::default(),
        }
    }

    pub fn set_hint(&mut self, hint: Hint) {
        (self.hint, self.ticker) = (hint, self.cache.policy.ticker(hint));
    }

    pub fn set_group(&mut self, group: u16) {
        self.group = group;
    }

    pub fn open_file(&self) -> &Arc<OpenFile> {
        &self.file
    }

    #[inline]
    pub fn store(&self) -> &Store {
        self.file.store()
    }

    #[inline]
    pub fn writeback(&self) -> &Arc<WriteBack> {
        &self.cache.writeback
    }

    /// Notes that the holder of `latch` is changing its page.
    #[inline]
    pub fn note_change(&self, latch: &WriteLatch<'_>) {
        self.writeback().note_change(&self.file, latch);
        self.report_change(latch.page());
    }

    /// Notes the log record of a change that has itself been noted.
    pub fn note_lsn(&self, latch: &WriteLatch<'_>, lsn: u64) {
        match latch.is_held() {
            true => latch.note_held_lsn(lsn),
            false => self.writeback().note_lsn(latch, lsn),
        }
    }
}

impl AsRef<KeySpace> for CachedFile {
    fn as_ref(&self) -> &KeySpace {
        &self.pages
    }
}
