//! Dirty victims on their way to being reusable frames. Each file's go out by themselves, so that
//! one whose log or device is slow holds up no other.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::flush::OnGuard;
use super::{OpenFile, WriteBack};
use crate::error::{Error, Result};
use crate::ids::{FileId, FrameId, PageKey, Resident};
use crate::memory::Standing;
use crate::memory::state::DIRTY;
use crate::policy::Replacer;
use crate::store::MOST_PAGES_PER_BATCH;
use crate::sync::{AtomicU64, AtomicUsize, Mutex, Ordering::SeqCst};

/// The policy has given these frames up early, so they are kept to about 1% of the pool.
const FRAMES_PER_DIRTY_VICTIM: usize = 128;
/// With fewer, nearly every page pays for a sync of the log, so a small pool gives up to 3%.
const SMALLEST_GOOD_BACKLOG: usize = 8;
const FRAMES_PER_DIRTY_VICTIM_IF_SMALL: usize = 32;
/// Dirty neighbours written along with a victim, on each side. They cost almost nothing now, and
/// would each cost a write later. Only cold ones go, since others would be written twice.
const MOST_NEIGHBOURS: u64 = 32;

/// Pages here stay readable, and a use takes them back. Such entries are dropped when reached.
#[derive(Default)]
pub(super) struct DirtyVictims {
    /// Only the files that have victims or a writer.
    queues: Mutex<BTreeMap<FileId, Queue>>,
    /// Victims that are waiting or being written. Changed under the lock.
    backlog: AtomicUsize,
    /// Victims in the rounds that failed. They leave the queue, so that they do not clog it.
    failures: AtomicU64,
    last_error: Mutex<Option<Error>>,
}

struct Queue {
    file: Arc<OpenFile>,
    waiting: Vec<Resident>,
    being_written: usize,
    has_writer: bool,
    /// Someone has given up waiting for the round that is under way.
    is_stalled: bool,
}

/// The files that have their share of the backlog, and take no more victims for now.
#[derive(Default)]
pub(crate) struct Behind {
    /// In order, each with whether it is stalled.
    files: Vec<(FileId, bool)>,
    /// The dirty pages of those files.
    pub dirty_pages: usize,
}

impl Behind {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn includes(&self, file: FileId) -> bool {
        self.files
            .binary_search_by_key(&file, |&(id, _)| id)
            .is_ok()
    }

    pub fn is_catching_up(&self, file: FileId) -> bool {
        self.files.binary_search(&(file, false)).is_ok()
    }
}

impl WriteBack {
    /// How many victims are waiting or being written.
    pub fn backlog(&self) -> usize {
        self.victims.backlog.load(SeqCst)
    }

    /// Beyond this, a file's victims are taken only while it has less than an equal share.
    pub fn usual_backlog(&self) -> usize {
        let frames = self.memory.frame_count();
        let fewest = (frames / FRAMES_PER_DIRTY_VICTIM_IF_SMALL).clamp(1, SMALLEST_GOOD_BACKLOG);
        (frames / FRAMES_PER_DIRTY_VICTIM).clamp(fewest, MOST_PAGES_PER_BATCH)
    }

    pub fn files_behind(&self) -> Behind {
        let mut behind = Behind::default();
        if self.backlog() >= self.usual_backlog() {
            let queues = self.victims.queues.lock();
            for (&id, queue) in queues.iter() {
                if (queue.waiting.len() + queue.being_written) * queues.len()
                    >= self.usual_backlog()
                {
                    behind.files.push((id, queue.is_stalled));
                    behind.dirty_pages += queue.file.dirty.len();
                }
            }
        }
        behind
    }

    pub fn note_stalled(&self, file: FileId) {
        if let Some(queue) = self.victims.queues.lock().get_mut(&file) {
            queue.is_stalled = true;
        }
    }

    pub fn failed_victims(&self) -> u64 {
        self.victims.failures.load(SeqCst)
    }

    /// Only once a victim has failed.
    pub fn last_victim_error(&self) -> Error {
        let error = self.victims.last_error.lock().clone();
        error.expect("a failure leaves its error before it is counted")
    }

    pub fn queue_victim(self: &Arc<Self>, page: Resident) {
        let id = page.key.file();
        let Some(file) = self.files.get(id) else {
            return;
        };
        let mut queues = self.victims.queues.lock();
        let queue = queues.entry(id).or_insert_with(|| Queue {
            file,
            waiting: Vec::new(),
            being_written: 0,
            has_writer: false,
            is_stalled: false,
        });
        queue.waiting.push(page);
        self.victims.backlog.fetch_add(1, SeqCst);
        let starts =
            self.writes_in_background && !queues[&id].has_writer && self.is_due(&queues, id);
        if starts {
            // It cannot fail, since a thread was started with the pool.
            let _ = self.start_writer(&mut queues, id);
        }
    }

    /// Has threads write the victims that are waiting, however few.
    pub fn demand_writers(self: &Arc<Self>) -> Result<()> {
        let mut queues = self.victims.queues.lock();
        let unserved = queues.iter().filter(|(_, queue)| !queue.has_writer);
        let unserved: Vec<FileId> = unserved.map(|(&id, _)| id).collect();
        unserved
            .into_iter()
            .try_for_each(|id| self.start_writer(&mut queues, id))
    }

    /// Writes one file's waiting victims on this thread. Returns whether there were any.
    pub fn write_victims(&self) -> bool {
        let mut queues = self.victims.queues.lock();
        let Some((&id, queue)) = queues.iter_mut().find(|(_, queue)| !queue.has_writer) else {
            return false;
        };
        queue.has_writer = true;
        drop(queues);
        self.serve(id);
        self.writers.resume_panic();
        true
    }

    /// Forgets the victims of a file whose pages are all being dropped.
    pub(super) fn forget_victims(&self, id: FileId) {
        let mut queues = self.victims.queues.lock();
        if let Some(queue) = queues.get(&id).filter(|queue| !queue.has_writer) {
            self.victims.backlog.fetch_sub(queue.waiting.len(), SeqCst);
            queues.remove(&id);
        }
    }

    /// A quarter of its share makes a useful batch, and leaves the rest to cover the time it takes.
    fn is_due(&self, queues: &BTreeMap<FileId, Queue>, id: FileId) -> bool {
        queues[&id].waiting.len() * queues.len() * 4 >= self.usual_backlog()
    }

    fn start_writer(
        self: &Arc<Self>,
        queues: &mut BTreeMap<FileId, Queue>,
        id: FileId,
    ) -> Result<()> {
        let writeback = self.clone();
        self.writers.run(move || writeback.serve(id))?;
        queues.entry(id).and_modify(|queue| queue.has_writer = true);
        Ok(())
    }

    /// As the queue's writer, writes rounds of it for as long as one is due.
    fn serve(&self, id: FileId) {
        const STAYS: &str = "a queue stays while it has a writer";
        let mut goes_on = true;
        while goes_on {
            let mut queues = self.victims.queues.lock();
            let queue = queues.get_mut(&id).expect(STAYS);
            let (file, pages) = (queue.file.clone(), std::mem::take(&mut queue.waiting));
            let count = pages.len();
            queue.being_written = count;
            drop(queues);

            if let Err(error) = self.writers.contain(|| self.write_round(&file, pages)) {
                *self.victims.last_error.lock() = Some(error);
                self.victims.failures.fetch_add(count as u64, SeqCst);
            }

            let mut queues = self.victims.queues.lock();
            goes_on = self.writes_in_background && self.is_due(&queues, id);
            let queue = queues.get_mut(&id).expect(STAYS);
            (queue.being_written, queue.has_writer, queue.is_stalled) = (0, goes_on, false);
            if queue.waiting.is_empty() {
                queues.remove(&id);
            }
            self.victims.backlog.fetch_sub(count, SeqCst);
            drop(queues);
            self.memory.room().notify();
        }
    }

    /// Once a file can be written again, its victims that failed get another try. A flush would see
    /// to that, but may be long in coming, and never comes to a temporary file.
    fn write_round(&self, file: &OpenFile, victims: Vec<Resident>) -> Result<()> {
        let mut outcome =
            self.write_pages(file, self.with_dirty_neighbours(victims), OnGuard::Skip);
        if file.has_failed_victims.load(SeqCst) && outcome.is_ok() {
            let is_victim =
                |frame: FrameId| self.memory[frame].state().standing() == Standing::Victim;
            outcome = self.write_pages(
                file,
                self.oldest_dirty_pages(file, usize::MAX, is_victim),
                OnGuard::Skip,
            );
        }
        file.has_failed_victims.store(outcome.is_err(), SeqCst);
        outcome
    }

    fn with_dirty_neighbours(&self, mut victims: Vec<Resident>) -> Vec<Resident> {
        let is_victim = |&page: &Resident| {
            (self.memory.state_of(page)).is_some_and(|state| state.standing() == Standing::Victim)
        };
        victims.retain(is_victim);
        victims.sort_unstable();
        let mut pages = victims.clone();
        for run in victims.chunk_by(|left, right| left.key.0 + 1 == right.key.0) {
            let (first, last) = (run[0].key, run[run.len() - 1].key);
            let dirty = |key: u64| {
                let key = Some(PageKey(key)).filter(|key| key.file() == first.file())?;
                let (frame, state) = self.memory.hint(key)?;
                (state.has(DIRTY) && self.policy.is_cold(frame)).then_some(Resident { key, frame })
            };
            pages.extend((1..=MOST_NEIGHBOURS).map_while(|step| dirty(first.0.checked_sub(step)?)));
            pages.extend((1..=MOST_NEIGHBOURS).map_while(|step| dirty(last.0 + step)));
        }
        pages
    }
}
