//! Which pages are dirty, and when and in what batches they go out.
#![forbid(unsafe_code)]

mod batch;
mod dirty_set;
mod flush;
mod lsn;
mod registry;
mod staging;
mod victims;
mod writer;

use std::io;
use std::sync::Arc;

pub(crate) use flush::OnGuard;

use self::{dirty_set::DirtySet, lsn::LsnTable, registry::Registry};
use self::{staging::Staging, victims::DirtyVictims, writer::Writer};
use crate::error::{Error, Result};
use crate::ids::{FileId, FrameId, PageKey};
use crate::memory::state::DIRTY;
use crate::memory::{Claim, Memory, WriteLatch};
use crate::store::Store;
use crate::sync::{Mutex, Ordering::Relaxed};

pub(crate) type WriteAheadHook = Arc<dyn Fn(u64) -> io::Result<()> + Send + Sync>;

pub(crate) struct WriteBack {
    memory: Arc<Memory>,
    files: Registry,
    dirty: DirtySet,
    lsns: LsnTable,
    victims: DirtyVictims,
    staging: Staging,
    writer: Writer,
}

/// A file whose pages can be in the pool.
pub(crate) struct OpenFile {
    id: FileId,
    store: Store,
    /// Taken away at close, so that what it captured is dropped on a user's thread.
    write_ahead: Mutex<Option<WriteAheadHook>>,
    /// The first failed write since the last flush.
    unreported: Mutex<Option<Error>>,
}

impl OpenFile {
    pub fn key(&self, page: u64) -> PageKey {
        PageKey::new(self.id, page)
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }
}

impl WriteBack {
    pub fn new(memory: Arc<Memory>, pages_in_core_dumps: bool) -> Result<Self> {
        let frames = memory.max_frames();
        Ok(Self {
            files: Registry::default(),
            dirty: DirtySet::new(frames)?,
            lsns: LsnTable::new(frames),
            victims: DirtyVictims::default(),
            staging: Staging::new(frames, memory.page_size(), pages_in_core_dumps),
            writer: Writer::default(),
            memory,
        })
    }

    pub fn add_file(&self, store: Store, hook: Option<WriteAheadHook>) -> Result<Arc<OpenFile>> {
        if hook.is_some() {
            self.lsns.prepare()?;
        }
        let file = self.files.add(|id| OpenFile {
            id,
            store,
            write_ahead: Mutex::new(hook),
            unreported: Mutex::default(),
        });
        let file =
            file.ok_or_else(|| Error::invalid("a pool can have at most 65535 files open"))?;
        if file.store.check_writable().is_ok() {
            self.files.note_opened_for_recovery(&file.store);
        }
        Ok(file)
    }

    /// The caller has claimed all the file's pages, and will drop them.
    pub fn close_file(&self, file: &OpenFile) -> Option<WriteAheadHook> {
        if let Some(lsn) = self.oldest_unflushed_lsn(file) {
            self.files.note_lost_changes(&file.store, lsn);
        }
        file.store.close();
        file.write_ahead.lock().take()
    }

    /// Notes that the holder of `latch` is changing its page.
    #[inline]
    pub fn note_change(&self, latch: &mut WriteLatch<'_>) {
        if latch.mark_modified() {
            self.dirty.insert(latch.page().frame);
        }
    }

    /// Notes the log record of a change that has itself been noted.
    pub fn note_lsn(&self, latch: &mut WriteLatch<'_>, lsn: u64) {
        let frame = latch.page().frame;
        self.memory[frame].newest_lsn.fetch_max(lsn, Relaxed);
        self.lsns.record(frame, lsn);
    }

    /// Notes that a page is about to be dropped without being written.
    pub fn forget_changes(&self, file: &OpenFile, claim: &Claim<'_>) {
        let frame: FrameId = claim.page().frame;
        if claim.state().has(DIRTY) {
            // Until the next sync the page's older bytes may still be on the device.
            self.lsns.begin_write(frame);
            self.lsns.end_writes([frame], &file.store);
            self.dirty.remove(frame);
        }
    }
}
