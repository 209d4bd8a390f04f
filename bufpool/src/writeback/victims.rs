//! Dirty victims on their way to being clean frames.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::cache::FrameQueue;
use crate::cache::wait::Shared;
use crate::error::Error;
use crate::ids::{FrameId, PageKey, Resident};
use crate::lane::Lane;
use crate::memory::frames::Standing;
use crate::memory::state::{DIRTY, INTERNAL};
use crate::sync::{AtomicU64, AtomicUsize, Mutex, Ordering::SeqCst};
use crate::writeback::OnGuard;
use crate::writeback::staging::MOST_PAGES_PER_BATCH;

/// The policy has given these frames up early, so they are kept under 1% of the pool.
const FRAMES_PER_LAUNDRY_SLOT: usize = 128;
/// Dirty neighbours written along with a victim, on each side. They cost almost nothing now, and
/// would each cost a write later.
const MOST_NEIGHBOURS: u64 = 32;
/// After this many clean victims in a row a thread uses up the washed frames.
const CLEAN_VICTIMS_UNTIL_IDLE: u32 = 1024;

/// Pages here stay readable, and a use takes them back. Such entries are dropped when reached.
pub(crate) struct Laundry {
    soiled: FrameQueue,
    washing: AtomicUsize,
    pub washed: FrameQueue,
    clean_streaks: Box<[CachePadded<AtomicU32>]>,
    /// Victims in the washes that failed.
    failures: AtomicU64,
    last_error: Mutex<Option<Error>>,
}

impl Default for Laundry {
    fn default() -> Self {
        Self {
            soiled: FrameQueue::default(),
            washing: AtomicUsize::new(0),
            washed: FrameQueue::default(),
            clean_streaks: (0..Lane::COUNT).map(|_| CachePadded::default()).collect(),
            failures: AtomicU64::new(0),
            last_error: Mutex::new(None),
        }
    }
}

fn capacity(frames: usize) -> usize {
    (frames / FRAMES_PER_LAUNDRY_SLOT).clamp(1, MOST_PAGES_PER_BATCH)
}

impl Laundry {
    pub fn is_full(&self, frames: usize) -> bool {
        self.soiled.len() + self.washing.load(SeqCst) + self.washed.len() >= capacity(frames)
    }

    pub fn has_dirty_pages(&self) -> bool {
        self.soiled.len() > 0 || self.washing.load(SeqCst) > 0
    }

    pub fn is_idle(&self, lane: Lane) -> bool {
        self.clean_streaks[lane.index()].load(Relaxed) >= CLEAN_VICTIMS_UNTIL_IDLE
    }

    pub fn note_clean_victim(&self, lane: Lane) {
        let streak = &self.clean_streaks[lane.index()];
        streak.store(streak.load(Relaxed).saturating_add(1), Relaxed);
    }

    pub fn failures(&self) -> u64 {
        self.failures.load(SeqCst)
    }

    pub fn last_error(&self) -> Option<Error> {
        self.last_error.lock().clone()
    }
}

impl Shared {
    /// Lets go of a claimed frame that the policy does not track, and queues its page for writing.
    pub fn send_to_laundry(&self, frame: FrameId) {
        let laundry = &self.laundry;
        laundry.soiled.push(self.doom(frame));
        laundry.clean_streaks[Lane::current().index()].store(0, Relaxed);
        self.room.notify();
        // A quarter makes a useful batch, and leaves the rest to cover the time that it takes.
        if laundry.soiled.len() * 4 >= capacity(self.frame_count()) {
            self.writer.nudge();
        }
    }

    /// Writes the waiting victims. Returns whether there were any.
    pub fn wash(&self) -> bool {
        let laundry = &self.laundry;
        // Counted before they leave the queue, so that the laundry never looks empty meanwhile.
        let count = laundry.soiled.len();
        if count == 0 {
            return false;
        }
        laundry.washing.fetch_add(count, SeqCst);
        let victims = std::iter::from_fn(|| laundry.soiled.pop()).take(count);
        let victims: Vec<Resident> = victims.filter(|&page| self.is_unwanted(page)).collect();
        let outcome = self.write_back(self.with_dirty_neighbours(&victims), OnGuard::Skip);
        if let Err(error) = &outcome {
            *laundry.last_error.lock() = Some(error.clone());
            laundry.failures.fetch_add(count as u64, SeqCst);
        }
        for page in victims {
            if !(outcome.is_err() && self.strand_if_dirty(page)) {
                laundry.washed.push(page);
            }
        }
        laundry.washing.fetch_sub(count, SeqCst);
        self.room.notify();
        true
    }

    /// Sets a page aside, so that a file that cannot be written does not clog the laundry.
    fn strand_if_dirty(&self, page: Resident) -> bool {
        let frame = &self.frames[page.frame];
        frame.state_if_holding(page.key).is_some_and(|state| {
            state.standing() == Standing::Doomed
                && state.has(DIRTY)
                && !state.has(INTERNAL)
                && frame.replace(state, state.with_standing(Standing::Stranded))
        })
    }

    /// Offers the frame of a stranded page that has now been written.
    pub(crate) fn refloat(&self, page: Resident) {
        let frame = &self.frames[page.frame];
        while let Some(state) = frame
            .state_if_holding(page.key)
            .filter(|state| state.standing() == Standing::Stranded)
        {
            if frame.replace(state, state.with_standing(Standing::Doomed)) {
                self.spares.expired.push(page);
            }
        }
    }

    fn with_dirty_neighbours(&self, victims: &[Resident]) -> Vec<Resident> {
        let dirty = |key: u64| {
            let (frame, state) = self.table.hint(&self.frames, PageKey(key))?;
            state.has(DIRTY).then_some(Resident {
                key: PageKey(key),
                frame,
            })
        };
        let mut sorted = victims.to_vec();
        sorted.sort_unstable();
        let mut pages = sorted.clone();
        for run in sorted.chunk_by(|left, right| left.key.0 + 1 == right.key.0) {
            let (first, last) = (run[0].key.0, run[run.len() - 1].key.0);
            pages.extend((1..=MOST_NEIGHBOURS).map_while(|step| dirty(first.checked_sub(step)?)));
            pages.extend((1..=MOST_NEIGHBOURS).map_while(|step| dirty(last + step)));
        }
        pages
    }
}
