//! Which pages are dirty, and when and in what batches they go out.
#![forbid(unsafe_code)]

mod async_flush;
mod batch;
mod checkpoint;
mod dirty_limit;
mod dirty_list;
mod flush;
mod lsn;
mod registry;
mod staging;
mod victims;
mod workers;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

pub(crate) use victims::Behind;

use self::dirty_list::{DirtyFrames, DirtyList};
use self::{async_flush::SharedFlush, dirty_limit::DirtyLimit, lsn::OldestLsns};
use self::{registry::Registry, staging::Staging, victims::DirtyVictims, workers::Workers};
use crate::alarm::Alarms;
use crate::error::{Error, Result};
use crate::ids::{FileId, FrameId, PageKey};
use crate::memory::state::DIRTY;
use crate::memory::{Claim, Memory, WriteLatch};
use crate::policy::AnyReplacer;
use crate::store::Store;
use crate::sync::{AtomicBool, Mutex};

pub(crate) type WriteAheadHook = Arc<dyn Fn(u64) -> io::Result<()> + Send + Sync>;

pub(crate) struct WriteBackOptions {
    pub in_background: bool,
    /// A seed must give the same run each time, so no thread starts unless a future needs one.
    pub is_repeatable: bool,
    pub max_dirty_share: Option<f64>,
    pub pages_in_core_dumps: bool,
}

pub(crate) struct WriteBack {
    memory: Arc<Memory>,
    writes_in_background: bool,
    is_repeatable: bool,
    policy: Arc<AnyReplacer>,
    files: Registry,
    dirty: DirtyFrames,
    lsns: OldestLsns,
    victims: DirtyVictims,
    limit: Option<DirtyLimit>,
    staging: Staging,
    async_flush: Arc<SharedFlush<Option<u64>>>,
    /// Their jobs never wait for a guard, so a guard's holder may wait for them.
    writers: Arc<Workers>,
    flushers: Arc<Workers>,
    alarms: Alarms,
}

/// A file whose pages can be in the pool.
pub(crate) struct OpenFile {
    id: FileId,
    store: Store,
    dirty: DirtyList,
    /// The oldest number in each copy that is on its way to the device.
    being_written: Mutex<BTreeMap<FrameId, u64>>,
    /// Taken away at close, so that what it captured is dropped on a user's thread.
    write_ahead: Mutex<Option<WriteAheadHook>>,
    /// The first failed write since the last flush.
    unreported: Mutex<Option<Error>>,
    async_flush: Arc<SharedFlush<()>>,
    /// Whether a thread is writing its pages for the dirty limit.
    has_cleaner: AtomicBool,
    has_failed_victims: AtomicBool,
}

impl OpenFile {
    pub fn key(&self, page: u64) -> PageKey {
        PageKey::new(self.id, page)
    }

    pub fn dirty_count(&self) -> usize {
        self.dirty.len()
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }
}

impl WriteBack {
    pub fn new(
        memory: Arc<Memory>,
        policy: Arc<AnyReplacer>,
        options: WriteBackOptions,
    ) -> Result<Self> {
        let frames = memory.max_frames();
        let writeback = Self {
            writes_in_background: options.in_background,
            is_repeatable: options.is_repeatable,
            files: Registry::default(),
            dirty: DirtyFrames::new(frames)?,
            lsns: OldestLsns::default(),
            victims: DirtyVictims::default(),
            limit: options.max_dirty_share.map(DirtyLimit::new),
            staging: Staging::new(frames, memory.page_size(), options.pages_in_core_dumps),
            async_flush: Arc::default(),
            writers: Workers::new("bufpool-writer"),
            flushers: Workers::new("bufpool-flusher"),
            alarms: Alarms::default(),
            memory,
            policy,
        };
        if options.in_background {
            // One now, so that victims get written even if no thread can be started later.
            writeback.writers.run(|| {})?;
        }
        Ok(writeback)
    }

    pub fn writes_in_background(&self) -> bool {
        self.writes_in_background
    }

    pub fn alarms(&self) -> &Alarms {
        &self.alarms
    }

    /// Waits for the work that threads have been given, and ends them.
    pub fn stop(&self, then: impl FnOnce()) {
        let all = [&self.flushers, &self.writers];
        all.iter().for_each(|workers| workers.stop());
        then();
        all.iter().for_each(|workers| workers.resume_panic());
    }

    /// With the pages of temporary files, which the limit leaves out.
    pub fn dirty_count(&self) -> usize {
        self.files.all().iter().map(|file| file.dirty.len()).sum()
    }

    pub fn add_file(&self, store: Store, hook: Option<WriteAheadHook>) -> Result<Arc<OpenFile>> {
        if hook.is_some() {
            self.lsns.prepare(self.memory.max_frames())?;
        }
        let file = self.files.add(|id| OpenFile {
            id,
            dirty: self.dirty.new_list(!store.is_temporary()),
            store,
            being_written: Mutex::default(),
            async_flush: Arc::default(),
            has_cleaner: AtomicBool::new(false),
            has_failed_victims: AtomicBool::new(false),
            write_ahead: Mutex::new(hook),
            unreported: Mutex::default(),
        });
        let file =
            file.ok_or_else(|| Error::invalid("a pool can have at most 65535 files open"))?;
        if file.store.check_writable().is_ok() && !file.store.is_temporary() {
            self.files.note_opened_for_recovery(&file.store);
        }
        Ok(file)
    }

    /// The caller has claimed all the file's pages, and will drop them.
    pub fn close_file(&self, file: &OpenFile) -> Option<WriteAheadHook> {
        if let Some(lsn) = self.oldest_unflushed_lsn(file)
            && !file.store.is_temporary()
        {
            self.files.note_lost_changes(&file.store, lsn);
        }
        file.store.close();
        self.forget_victims(file.id);
        file.write_ahead.lock().take()
    }

    /// Notes that the holder of `latch` is changing its page.
    #[inline]
    pub fn note_change(&self, file: &OpenFile, latch: &WriteLatch<'_>) {
        if latch.mark_modified() {
            self.dirty.insert(&file.dirty, latch.page().frame);
        }
    }

    /// Notes that the device may no longer have a page that has not changed.
    pub fn write_again(&self, file: &OpenFile, claim: &mut Claim<'_>) {
        claim.mark_dirty();
        self.dirty.insert(&file.dirty, claim.page().frame);
    }

    /// Notes that a page is about to be dropped without being written.
    pub fn forget_changes(&self, file: &OpenFile, claim: &Claim<'_>) {
        let frame: FrameId = claim.page().frame;
        if claim.state().has(DIRTY) {
            // Until the next sync the page's older bytes may still be on the device.
            self.begin_logged_write(file, frame);
            self.end_logged_writes(file, [(frame, true)].into_iter());
            self.dirty.remove_unless(&file.dirty, frame, || false);
        }
    }
}
