//! A small number for each running thread, so that per-thread state can live in plain arrays.
#![forbid(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};

/// An index below [`Lane::COUNT`]. No two running threads have the same one, except that all the
/// threads that found none free share the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lane(u8);

const SHARED: Lane = Lane((Lane::COUNT - 1) as u8);
const UNASSIGNED: u8 = u8::MAX;

static TAKEN: [AtomicU64; Lane::COUNT / 64] = [const { AtomicU64::new(0) }; Lane::COUNT / 64];

thread_local! {
    // Apart from the lease, because a value with no destructor is read without a check.
    static CURRENT: Cell<u8> = const { Cell::new(UNASSIGNED) };
    static LEASE: Lease = Lease::take();
}

impl Lane {
    /// Two threads for each core of a 64-core machine.
    pub const COUNT: usize = 128;
    /// For callers that have their state to themselves, such as the simulator.
    pub const FIRST: Self = Self(0);

    #[inline]
    pub fn current() -> Self {
        match CURRENT.get() {
            UNASSIGNED => Self::assign(),
            index => Self(index),
        }
    }

    /// The current lane, if this thread has one to itself already.
    #[inline(always)]
    pub fn if_private() -> Option<Self> {
        Some(CURRENT.get())
            .filter(|&index| index < SHARED.0)
            .map(Self)
    }

    #[cold]
    fn assign() -> Self {
        let lane = LEASE.try_with(|lease| lease.0).unwrap_or(SHARED);
        CURRENT.set(lane.0);
        lane
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }

    /// Whether other threads may be using this lane too.
    #[inline]
    pub fn is_shared(self) -> bool {
        self == SHARED
    }
}

/// Gives the lane back when its thread exits.
struct Lease(Lane);

impl Lease {
    fn take() -> Self {
        let free = (0..SHARED.0).map(Lane).find(|&lane| {
            let (word, bit) = Self::flag(lane);
            word.fetch_or(bit, Ordering::Acquire) & bit == 0
        });
        Self(free.unwrap_or(SHARED))
    }

    fn flag(lane: Lane) -> (&'static AtomicU64, u64) {
        (&TAKEN[lane.index() / 64], 1 << (lane.index() % 64))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Destructors that run after this one may still use a pool.
        CURRENT.set(SHARED.0);
        let (word, bit) = Self::flag(self.0);
        word.fetch_and(!bit, Ordering::Release);
    }
}
