//! Dirty victims on their way to being reusable frames.

use super::{OnGuard, WriteBack};
use crate::error::Error;
use crate::ids::{PageKey, Resident};
use crate::memory::state::DIRTY;
use crate::memory::{FrameQueue, Standing};
use crate::store::MOST_PAGES_PER_BATCH;
use crate::sync::{AtomicU64, AtomicUsize, Mutex, Ordering::SeqCst};

/// The policy has given these frames up early, so they are kept under 1% of the pool.
const FRAMES_PER_DIRTY_VICTIM: usize = 128;
/// Dirty neighbours written along with a victim, on each side. They cost almost nothing now, and
/// would each cost a write later.
const MOST_NEIGHBOURS: u64 = 32;

/// Pages here stay readable, and a use takes them back. Such entries are dropped when reached.
#[derive(Default)]
pub(super) struct DirtyVictims {
    waiting: FrameQueue<Resident>,
    being_written: AtomicUsize,
    /// Victims in the rounds that failed. They leave the queue, so that they do not clog it.
    failures: AtomicU64,
    last_error: Mutex<Option<Error>>,
}

impl WriteBack {
    /// How many victims are waiting or being written.
    pub fn backlog(&self) -> usize {
        self.victims.waiting.len() + self.victims.being_written.load(SeqCst)
    }

    pub fn most_backlog(&self) -> usize {
        (self.memory.frame_count() / FRAMES_PER_DIRTY_VICTIM).clamp(1, MOST_PAGES_PER_BATCH)
    }

    pub fn failed_victims(&self) -> u64 {
        self.victims.failures.load(SeqCst)
    }

    /// Only once a victim has failed.
    pub fn last_victim_error(&self) -> Error {
        let error = self.victims.last_error.lock().clone();
        error.expect("a failure leaves its error before it is counted")
    }

    pub fn queue_victim(&self, page: Resident) {
        self.victims.waiting.push(page);
        // A quarter makes a useful batch, and leaves the rest to cover the time that it takes.
        if self.victims.waiting.len() * 4 >= self.most_backlog() {
            self.writer.nudge();
        }
    }

    /// Writes the waiting victims. Returns whether there were any.
    pub fn write_victims(&self) -> bool {
        let victims = &self.victims;
        // Counted before they leave the queue, so that the backlog never looks empty meanwhile.
        let count = victims.waiting.len();
        if count == 0 {
            return false;
        }
        victims.being_written.fetch_add(count, SeqCst);
        let is_victim = |&page: &Resident| {
            (self.memory.state_of(page)).is_some_and(|state| state.standing() == Standing::Victim)
        };
        let pages = std::iter::from_fn(|| victims.waiting.pop()).take(count);
        let pages = self.with_dirty_neighbours(pages.filter(is_victim).collect());
        if let Err(error) = self.write_pages(pages, OnGuard::Skip) {
            *victims.last_error.lock() = Some(error);
            victims.failures.fetch_add(count as u64, SeqCst);
        }
        victims.being_written.fetch_sub(count, SeqCst);
        self.memory.room().notify();
        true
    }

    fn with_dirty_neighbours(&self, mut victims: Vec<Resident>) -> Vec<Resident> {
        let dirty = |key: u64| {
            let key = PageKey(key);
            let (frame, state) = self.memory.hint(key)?;
            state.has(DIRTY).then_some(Resident { key, frame })
        };
        victims.sort_unstable();
        let mut pages = victims.clone();
        for run in victims.chunk_by(|left, right| left.key.0 + 1 == right.key.0) {
            let (first, last) = (run[0].key.0, run[run.len() - 1].key.0);
            pages.extend((1..=MOST_NEIGHBOURS).map_while(|step| dirty(first.checked_sub(step)?)));
            pages.extend((1..=MOST_NEIGHBOURS).map_while(|step| dirty(last + step)));
        }
        pages
    }
}
