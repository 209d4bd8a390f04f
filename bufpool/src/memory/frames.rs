//! Frame descriptors: their latches, and the threads and tasks that wait for them.

use std::ops::Index;

use blockdev::Queue;
use crossbeam_utils::CachePadded;

use super::arena::{HotTable, try_table};
use super::state::PARKED;
use super::{Memory, Standing, State};
use crate::error::Result;
use crate::event::Event;
use crate::ids::{FrameId, PageKey};
use crate::sync::{AtomicU16, AtomicU32, AtomicU64, Mutex, Ordering::*, fence};
use crate::waking::{Waiter, WaiterId};

/// Enough that frames being waited for seldom share a list.
const PARKING_LISTS: usize = 64;
/// No engine has this many queues.
const NO_QUEUE: u16 = u16::MAX;

/// Half a cache line. A whole one would take two thirds of the memory allowed for each frame.
#[repr(align(32))]
pub(crate) struct Frame {
    state: AtomicU64,
    /// Changes only under the exclusive latch, so an unchanged version vouches for it.
    key: AtomicU64,
    /// The next frame in the page table's chain.
    pub(super) next: AtomicU32,
    /// The queue that the frame's read went to, so that any thread can reap it.
    queue: AtomicU16,
    /// The policy's tick when it last heard of a hit here, which spares later hits its memory.
    pub reported_at: AtomicU16,
    /// The log must be durable this far before the page is written.
    pub newest_lsn: AtomicU64,
}

impl Frame {
    #[inline]
    pub fn state(&self) -> State {
        State(self.state.load(SeqCst))
    }

    #[inline]
    pub fn key(&self) -> PageKey {
        PageKey(self.key.load(SeqCst))
    }

    pub(super) fn set_key(&self, key: PageKey) {
        self.key.store(key.0, SeqCst);
    }

    /// `None` if the thread that wanted the page is reading it with a blocking call.
    pub fn queue(&self) -> Option<Queue> {
        let bits = self.queue.load(Relaxed);
        (bits != NO_QUEUE).then(|| Queue::from_bits(bits))
    }

    pub(super) fn set_queue(&self, queue: Option<Queue>) {
        self.queue
            .store(queue.map_or(NO_QUEUE, Queue::to_bits), Relaxed);
    }

    /// The state, if the frame holds `key`. The order matters: if a later `replace` from this
    /// state succeeds, the key cannot have changed in between.
    #[inline]
    pub fn state_if_holding(&self, key: PageKey) -> Option<State> {
        let state = self.state();
        (self.key() == key).then_some(state)
    }

    /// Makes a change that no waiter is waiting for, if the state is still `seen`.
    #[inline]
    pub(super) fn replace(&self, seen: State, new: State) -> bool {
        self.state
            .compare_exchange(seen.0, new.0, SeqCst, Relaxed)
            .is_ok()
    }

    pub(super) fn claim_if_free(&self) -> bool {
        loop {
            let state = self.state();
            if state.standing() != Standing::Free {
                return false;
            }
            if self.replace(state, state.with_standing(Standing::Victim)) {
                return true;
            }
        }
    }

    /// Makes a change that no waiter is waiting for. Returns the state before it.
    #[inline]
    pub(super) fn update(&self, change: impl Fn(State) -> State) -> State {
        loop {
            let seen = self.state();
            if self.replace(seen, change(seen)) {
                return seen;
            }
        }
    }
}

/// An optimistic reader that sees a changed byte must also see the latch that came before it. On
/// x86 this is no instruction.
#[inline]
pub(super) fn order_latch_before_changes() {
    fence(Release);
}

type ParkingList = Mutex<Vec<(FrameId, Waiter)>>;

pub(super) struct Frames {
    frames: HotTable<Frame>,
    parked: Box<[ParkingList]>,
    /// See `Sighting`.
    pub era: AtomicU64,
    pub room: CachePadded<Event>,
}

impl Frames {
    pub fn new(in_use: usize, reserved: usize) -> Result<Self> {
        let mut standings = std::iter::repeat_n(Standing::Free, in_use);
        let frames = HotTable::new(reserved, || Frame {
            state: AtomicU64::new(State::empty(standings.next().unwrap_or(Standing::Retired)).0),
            key: AtomicU64::new(PageKey::NONE.0),
            next: AtomicU32::new(u32::MAX),
            queue: AtomicU16::new(0),
            reported_at: AtomicU16::new(0),
            newest_lsn: AtomicU64::new(0),
        })?;
        Ok(Self {
            frames,
            parked: try_table(PARKING_LISTS, Mutex::default)?,
            era: AtomicU64::new(0),
            room: CachePadded::default(),
        })
    }

    #[inline]
    pub fn get(&self, frame: FrameId) -> Option<&Frame> {
        self.frames.get(frame.index())
    }

    /// `frame` is one of these.
    #[inline]
    pub fn id_of(&self, frame: &Frame) -> FrameId {
        let offset_bytes = std::ptr::from_ref(frame).addr() - self.frames.as_ptr().addr();
        FrameId((offset_bytes / size_of::<Frame>()) as u32)
    }

    #[inline]
    pub fn reserved(&self) -> usize {
        self.frames.len()
    }

    /// Makes a change that may let waiters go on, and wakes them. Returns the state before it.
    #[inline]
    pub fn release(&self, frame: FrameId, change: impl Fn(State) -> State) -> State {
        let before = self[frame].update(|state| change(state).without(PARKED));
        if before.ends_an_era() {
            self.era.fetch_add(1, SeqCst);
        }
        if before.has(PARKED) {
            self.wake(frame);
        }
        before
    }

    #[cold]
    fn wake(&self, frame: FrameId) {
        let woken: Vec<_> = self
            .parking_list(frame)
            .lock()
            .extract_if(.., |(id, _)| *id == frame)
            .collect();
        woken.into_iter().for_each(|(_, waiter)| waiter.wake());
        // The flag may have been raised by a miss that waits for any frame.
        self.room.notify();
    }

    fn parking_list(&self, frame: FrameId) -> &ParkingList {
        &self.parked[frame.index() % PARKING_LISTS]
    }
}

impl Memory {
    #[inline(always)]
    pub(super) fn release_shared(&self, frame: &Frame) {
        let before = State(frame.state.fetch_sub(1, Release));
        if before.has(PARKED) {
            self.wake_if_last_reader(frame, before);
        }
    }

    #[cold]
    #[inline(never)]
    fn wake_if_last_reader(&self, frame: &Frame, before: State) {
        if before.readers() == 1 {
            self.frames.release(self.frames.id_of(frame), |state| state);
        }
    }

    /// Arranges a wake-up at the frame's next release, unless its state is no longer `seen`.
    pub fn register(&self, frame: FrameId, seen: State, waiter: Waiter) -> bool {
        // Whoever clears the flag then takes this lock, and so finds the waker.
        let mut list = self.frames.parking_list(frame).lock();
        let unchanged = self[frame].replace(seen, seen.with(PARKED));
        if unchanged {
            list.push((frame, waiter));
        }
        unchanged
    }

    pub fn unregister(&self, frame: FrameId, id: WaiterId) {
        // Dropped after the lock.
        let _gone = self
            .frames
            .parking_list(frame)
            .lock()
            .extract_if(.., |(_, waiter)| waiter.id == id)
            .next();
    }
}

impl Index<FrameId> for Frames {
    type Output = Frame;

    #[inline]
    fn index(&self, frame: FrameId) -> &Frame {
        &self.frames[frame.index()]
    }
}
