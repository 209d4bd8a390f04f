//! What all the handles, guards and requests of one pool share.

use blockdev::Engine;
use crossbeam_utils::CachePadded;

use crate::api::file::Registry;
use crate::cache::{FreeFrames, Polling, ReadAhead, Spares};
use crate::event::{Event, Ticket, park_thread};
use crate::ids::{FrameId, PageKey};
use crate::memory::arena::Arena;
use crate::memory::frames::{Frames, State};
use crate::memory::homes::Homes;
use crate::memory::state::{LOADING, PARKED};
use crate::memory::table::PageTable;
use crate::policy::AnyReplacer;
use crate::stats::Counters;
use crate::sync::{AtomicUsize, Ordering::*, RwLock, spin_until};
use crate::waking::{Waiter, WaiterId};
use crate::writeback::{DirtySet, Laundry, LsnTable, Staging, Writer};

pub(crate) struct Shared {
    /// First, so that it has drained and unregistered before the memory is unmapped.
    pub engine: Engine,
    pub page_size: usize,
    /// Frames from here up are retired.
    pub frame_count: AtomicUsize,
    pub arena: Arena,
    pub frames: Frames,
    pub table: PageTable,
    pub homes: Homes,
    pub policy: AnyReplacer,
    pub counters: Counters,
    pub files: Registry,

    pub free: CachePadded<FreeFrames>,
    pub spares: CachePadded<Spares>,
    pub read_ahead: ReadAhead,
    pub polling: Polling,
    /// The allowances of all live streams.
    pub stream_frames: CachePadded<AtomicUsize>,
    /// Notified when a frame stops being busy in the pool's hands, and when a fence is lifted.
    pub room: Event,
    /// Shared by those who need pages to stay in their frames. A move only tries for it, so they
    /// never wait behind a queue, and may hold it for long.
    pub page_moves: CachePadded<RwLock<()>>,

    pub dirty: DirtySet,
    pub lsns: LsnTable,
    pub laundry: Laundry,
    pub staging: Staging,
    pub writer: Writer,
}

/// What an operation must wait for before it tries again.
#[derive(Clone, Copy)]
pub(crate) enum Obstacle {
    /// A change in the frame's state from this one.
    Frame(FrameId, State),
    Room(Ticket),
}

impl Obstacle {
    /// Whether it may last until someone reaps a read.
    pub fn needs_reaping(self) -> bool {
        match self {
            Self::Frame(_, state) => state.has(LOADING),
            Self::Room(_) => true,
        }
    }
}

impl Shared {
    pub fn frame_count(&self) -> usize {
        self.frame_count.load(SeqCst)
    }

    /// The most frames that streams may hold between them, and likewise unused guesses. Half the
    /// pool is then always left for pages in use.
    pub fn look_ahead_cap(&self) -> usize {
        self.frame_count() / 4
    }

    /// Reaps what is ready on the queue of the frame's read.
    pub fn poll_queue_of(&self, frame: FrameId) {
        if let Some(queue) = self.frames[frame].queue() {
            self.engine.poll(queue);
        }
    }

    /// Whether the read that `seen` showed in flight has ended.
    pub fn read_ended(&self, frame: FrameId, seen: State) -> bool {
        self.frames[frame].state().version() != seen.version()
    }

    /// The page's frame, unless it is absent or its read has yet to finish.
    pub fn find_loaded(&self, key: PageKey) -> Option<(FrameId, State)> {
        loop {
            let (frame, state) = self.table.find(&self.frames, key)?;
            if !state.has(LOADING) {
                return Some((frame, state));
            }
            if self.is_still_loading(frame, state) {
                return None;
            }
        }
    }

    /// Arranges a wake-up, unless the obstacle may be gone already.
    pub fn register(&self, obstacle: Obstacle, waiter: Waiter) -> bool {
        match obstacle {
            Obstacle::Frame(frame, seen) => self.frames.register(frame, seen, waiter),
            Obstacle::Room(ticket) => self.room.register(ticket, waiter),
        }
    }

    pub fn unregister(&self, obstacle: Obstacle, id: WaiterId) {
        match obstacle {
            Obstacle::Frame(frame, _) => self.frames.unregister(frame, id),
            Obstacle::Room(_) => self.room.unregister(id),
        }
    }

    /// Reaps without sleeping, and says whether `seen` shows a read that is still in flight.
    pub fn is_still_loading(&self, frame: FrameId, seen: State) -> bool {
        seen.has(LOADING) && !self.read_ended(frame, seen) && {
            self.poll_queue_of(frame);
            !self.read_ended(frame, seen)
        }
    }

    /// Blocks until the obstacle may be gone. A read is reaped on this thread, whoever started it.
    pub fn wait_out(&self, obstacle: Obstacle) {
        if let Obstacle::Frame(frame, seen) = obstacle {
            let gone = if seen.has(LOADING) {
                self.await_read(frame, seen, &mut Vec::new())
            } else {
                spin_until(|| self.frames[frame].state().with(PARKED) != seen.with(PARKED))
            };
            if gone {
                return;
            }
        }
        let _watch = obstacle.needs_reaping().then(|| self.engine.watch());
        park_thread(|waiter| self.register(obstacle, waiter));
    }

    /// Registers the staging buffers and the first `frames` frames, and nothing else. Returns the
    /// bytes that the kernel accepted.
    pub fn register_memory(&self, frames: usize) -> usize {
        // SAFETY: both mappings outlive the engine, and `resize` calls this before it releases any.
        unsafe {
            self.engine
                .register_memory(&[self.staging.segment(), self.arena.segment(0, frames)])
        }
    }
}
