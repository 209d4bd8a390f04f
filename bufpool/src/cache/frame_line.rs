//! The line of misses that wait for a frame while guards and pins have them all.
//!
//! Only the first watches the frames, and each that leaves wakes the next. Newcomers join the line,
//! or whoever drops a guard would take its frame for their own next miss, for ever.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Cache;
use super::acquire::Step;
use super::wait::Obstacle;
use crate::sync::{AtomicBool, Mutex, Ordering::SeqCst};
use crate::waking::Waiter;

/// The first may be a future that nobody is polling. So the others try out of turn this often.
const OUT_OF_TURN_AFTER: Duration = Duration::from_millis(20);

pub(super) struct FrameLine {
    limit: Duration,
    /// Set when a miss in the line finds no frame, and cleared when one leaves. So a line that is
    /// getting frames takes in no newcomers, and ends.
    is_stalled: AtomicBool,
    places: Mutex<Places>,
}

#[derive(Default)]
struct Places {
    next_number: u64,
    waiters: BTreeMap<u64, Option<Waiter>>,
}

impl Places {
    fn is_first(&self, number: u64) -> bool {
        self.waiters.keys().next() == Some(&number)
    }
}

impl FrameLine {
    pub fn new(limit: Duration) -> Self {
        Self {
            limit,
            is_stalled: AtomicBool::new(false),
            places: Mutex::default(),
        }
    }

    /// Arranges a wake-up for when the place is first, unless it is already.
    pub fn register(&self, number: u64, waiter: Waiter) -> bool {
        // Dropped after the lock.
        let _replaced;
        let mut places = self.places.lock();
        let must_wait = !places.is_first(number);
        if must_wait {
            _replaced = places.waiters.insert(number, Some(waiter));
        }
        must_wait
    }

    pub fn unregister(&self, number: u64) {
        let _gone = (self.places.lock().waiters.get_mut(&number)).and_then(Option::take);
    }
}

/// One miss's dealings with the line.
pub(super) struct Place<'a> {
    cache: &'a Cache,
    /// While it is in the line: its number, and when it may next try out of turn.
    standing: Option<(u64, Instant)>,
    first_joined: Option<Instant>,
}

impl<'a> Place<'a> {
    pub fn new(cache: &'a Cache) -> Self {
        Self {
            cache,
            standing: None,
            first_joined: None,
        }
    }

    /// What to wait for before looking for a frame, if others come first.
    #[inline]
    pub fn await_turn(&mut self) -> Option<Step<'a>> {
        let line = &self.cache.frame_line;
        if self.standing.is_none() && !line.is_stalled.load(SeqCst) {
            return None;
        }
        let (number, next_try) = self.join();
        // The model checker has no clock.
        let is_due = !cfg!(shuttle) && Instant::now() >= next_try;
        (!is_due && !line.places.lock().is_first(number))
            .then_some(Step::WaitUntil(Obstacle::Turn(number), Some(next_try)))
    }

    /// What to wait for after finding every frame pinned, unless the time is up.
    pub fn await_frame(&mut self) -> Option<Step<'a>> {
        let (line, memory) = (&self.cache.frame_line, &self.cache.memory);
        if line.limit.is_zero() || self.deadline().is_some_and(|at| Instant::now() >= at) {
            return None;
        }
        let (number, _) = self.join();
        let next_try = self.next_try();
        self.standing = Some((number, next_try));
        line.is_stalled.store(true, SeqCst);
        if !line.places.lock().is_first(number) {
            return Some(Step::WaitUntil(Obstacle::Turn(number), Some(next_try)));
        }
        let ticket = memory.room().listen();
        Some(match memory.watch_guards() {
            true => Step::WaitUntil(Obstacle::Room(ticket), self.deadline()),
            false => Step::Yield,
        })
    }

    #[inline]
    pub fn leave(&mut self) {
        if let Some((number, _)) = self.standing.take() {
            self.pass_turn(number);
        }
    }

    #[cold]
    fn pass_turn(&self, number: u64) {
        let line = &self.cache.frame_line;
        let mut places = line.places.lock();
        let was_first = places.is_first(number);
        let _own = places.waiters.remove(&number);
        line.is_stalled.store(false, SeqCst);
        let next = places.waiters.values_mut().next().filter(|_| was_first);
        let next = next.and_then(Option::take);
        drop(places);
        next.into_iter().for_each(Waiter::wake);
    }

    #[cold]
    fn join(&mut self) -> (u64, Instant) {
        if let Some(standing) = self.standing {
            return standing;
        }
        self.first_joined.get_or_insert_with(Instant::now);
        let mut places = self.cache.frame_line.places.lock();
        let number = places.next_number;
        places.next_number += 1;
        places.waiters.insert(number, None);
        *self.standing.insert((number, self.next_try()))
    }

    /// `None` before it has joined, and for a limit too long to count.
    fn deadline(&self) -> Option<Instant> {
        self.first_joined?.checked_add(self.cache.frame_line.limit)
    }

    fn next_try(&self) -> Instant {
        let soon = Instant::now() + OUT_OF_TURN_AFTER;
        self.deadline().map_or(soon, |deadline| deadline.min(soon))
    }
}

impl Drop for Place<'_> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}
