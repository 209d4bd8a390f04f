//! Frames that the policy does not track: free ones, victims chosen ahead, and unused guesses.

use std::collections::VecDeque;

use crate::cache::wait::Shared;
use crate::ids::{FrameId, Resident};
use crate::memory::frames::Standing;
use crate::stats::Counter;
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

/// A queue that costs one load when it is empty, as most are most of the time.
pub(crate) struct FrameQueue<T = Resident> {
    len: AtomicUsize,
    entries: Mutex<VecDeque<T>>,
}

impl<T> Default for FrameQueue<T> {
    fn default() -> Self {
        Self {
            len: AtomicUsize::new(0),
            entries: Mutex::default(),
        }
    }
}

impl<T: Copy> FrameQueue<T> {
    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    pub fn push(&self, entry: T) {
        let mut entries = self.entries.lock();
        entries.push_back(entry);
        self.len.store(entries.len(), SeqCst);
    }

    fn front(&self) -> Option<T> {
        (self.len() > 0).then(|| self.entries.lock().front().copied())?
    }

    pub fn pop(&self) -> Option<T> {
        if self.len() == 0 {
            return None;
        }
        let mut entries = self.entries.lock();
        let entry = entries.pop_front();
        self.len.store(entries.len(), SeqCst);
        if entries.is_empty() {
            // A burst can make it long for a moment.
            entries.shrink_to(1024);
        }
        entry
    }

    /// Pops no more than it holds now, because probation in a tiny pool can send a page straight back.
    pub(crate) fn pop_each(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.pop()).take(self.len())
    }
}

#[derive(Default)]
pub(crate) struct Spares {
    /// Pages whose time ran out unused. They are reused before any victim.
    pub expired: FrameQueue,
    /// Clean victims that were chosen ahead of need, each with the frame in line for it.
    pub(crate) chosen: FrameQueue<(Resident, Option<FrameId>)>,
    probation: Mutex<Probation>,
    probation_len: AtomicUsize,
}

/// Untracked pages, oldest first. Time is counted in frames taken.
#[derive(Default)]
struct Probation {
    now: u32,
    since: VecDeque<(u32, Resident)>,
}

impl Shared {
    pub(crate) fn take_free_frame(&self) -> Option<FrameId> {
        std::iter::from_fn(|| self.free.pop()).find(|&frame| self.frames[frame].claim_if_free())
    }

    pub fn claim_if_free(&self, frame: FrameId) -> bool {
        let claimed = self.frames[frame].claim_if_free();
        if claimed {
            self.free.remove(frame);
        }
        claimed
    }

    /// Gives back a claimed or retired frame that is not in the table.
    pub fn free_frame(&self, frame: FrameId) {
        self.frames
            .release(frame, |state| state.emptied(Standing::Free));
        self.free.insert(frame);
        self.room.notify();
    }

    /// Turns a page that was read for someone who has gone into a guess.
    pub fn abandon(&self, page: Resident) {
        let frame = &self.frames[page.frame];
        while let Some(state) = frame.state_if_holding(page.key) {
            if !matches!(
                state.standing(),
                Standing::Awaited | Standing::Promised | Standing::Named
            ) {
                return;
            }
            if frame.replace(state, state.with_standing(Standing::Guessed)) {
                self.counters.add(Counter::PrefetchedPages, 1);
                self.put_on_probation(&[page]);
                return self.room.notify();
            }
        }
    }

    /// Gives untracked pages a while to be used before their frames are taken.
    pub fn put_on_probation(&self, pages: &[Resident]) {
        let mut probation = self.spares.probation.lock();
        let now = probation.now;
        probation
            .since
            .extend(pages.iter().map(|&page| (now, page)));
        self.pass_time(&mut probation, pages.len());
    }

    /// Whether guesses are being made faster than the device finishes them. More would then take
    /// the frames of pages in use.
    pub(crate) fn guesses_are_backed_up(&self) -> bool {
        self.engine.poll(self.engine.queue());
        self.spares.expired.front().is_some_and(|page| {
            let state = self.frames[page.frame].state_if_holding(page.key);
            state.is_some_and(|state| self.is_still_loading(page.frame, state))
        })
    }

    /// Ages the pages on probation by misses that had nothing to do with them.
    pub(crate) fn age_probation(&self, misses: usize) {
        if self.spares.probation_len.load(SeqCst) > 0
            && let Some(mut probation) = self.spares.probation.try_lock()
        {
            self.pass_time(&mut probation, misses);
        }
    }

    fn pass_time(&self, probation: &mut Probation, frames_taken: usize) {
        probation.now = probation.now.wrapping_add(frames_taken as u32);
        while let Some(&(since, page)) = probation.since.front() {
            if self.is_unwanted(page) {
                if probation.now.wrapping_sub(since) as usize <= self.look_ahead_cap() {
                    break;
                }
                self.spares.expired.push(page);
            }
            probation.since.pop_front();
        }
        self.spares
            .probation_len
            .store(probation.since.len(), SeqCst);
    }

    /// Whether the page is still in its frame, and unwanted.
    pub fn is_unwanted(&self, page: Resident) -> bool {
        let state = self.frames[page.frame].state_if_holding(page.key);
        state.is_some_and(|state| state.standing().is_unwanted())
    }
}
