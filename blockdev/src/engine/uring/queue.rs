//! Decides which thread reaps a ring.
//!
//! The thread that holds the [`Reaper`] leads: it sleeps in the kernel and runs everyone's
//! completions. Other waiters follow: they sleep until the leader finds their condition true, or
//! leaves and wakes one of them to take over.

use parking_lot::{Mutex, MutexGuard};

use super::ring::{Reaper, Ring};
use crate::Request;
use crate::engine::Condition;
use crate::engine::sleepers::Sleepers;

/// Aligned so that threads on neighbouring queues share no cache line.
#[repr(align(128))]
pub(super) struct RingQueue {
    ring: Ring,
    /// Never held across a system call on the ring, or a completion.
    turn: Mutex<Turn>,
}

struct Turn {
    /// `None` while a thread leads.
    reaper: Option<Reaper>,
    followers: Sleepers,
    /// Someone came to reap and left it to the leader, who must look again before leaving.
    reap_wanted: bool,
}

/// One thread's stay at the queue. However it ends, it leaves no follower without a leader.
struct Visit<'a> {
    ring: &'a Ring,
    turn: MutexGuard<'a, Turn>,
    reaper: Option<Reaper>,
}

impl RingQueue {
    pub(super) fn new((ring, reaper): (Ring, Reaper)) -> Self {
        let turn = Turn {
            reaper: Some(reaper),
            followers: Sleepers::default(),
            reap_wanted: false,
        };
        Self {
            ring,
            turn: Mutex::new(turn),
        }
    }

    pub(super) fn ring(&self) -> &Ring {
        &self.ring
    }

    pub(super) fn submit(&self, requests: &mut Vec<Request>) {
        self.ring.submit(requests);
        if self.ring.is_refused() {
            // No completion will prompt anyone to look.
            self.poll();
        }
    }

    pub(super) fn start_gathered(&self) {
        if self.ring.has_gathered() {
            self.submit(&mut Vec::new());
        }
    }

    pub(super) fn submit_and_wait(&self, requests: &mut Vec<Request>, done: Condition<'_>) -> bool {
        self.start_gathered();
        let mut visit = Visit {
            ring: &self.ring,
            turn: self.turn.lock(),
            reaper: None,
        };
        if !requests.is_empty() {
            if !done() && visit.try_lead() {
                visit.reap(|reaper| self.ring.submit_and_sleep(reaper, requests));
            } else {
                MutexGuard::unlocked(&mut visit.turn, || self.submit(requests));
            }
        }
        loop {
            // Read first, so that `done` sees the work of the completion that made the ring idle.
            let is_idle = self.ring.is_idle();
            if done() {
                return true;
            } else if is_idle {
                return false;
            } else if visit.try_lead() {
                visit.reap(|reaper| {
                    if !self.ring.has_completions(reaper) {
                        self.ring.submit_and_sleep(reaper, requests);
                    }
                });
            } else {
                Sleepers::sleep(&mut visit.turn, |turn| &mut turn.followers, done);
            }
        }
    }

    pub(super) fn drain(&self) {
        self.submit_and_wait(&mut Vec::new(), &|| false);
    }

    /// Sees to it that the completions ready now are run, by this thread or by the leader.
    pub(super) fn poll(&self) {
        if self.ring.is_idle() {
            return;
        }
        let mut turn = self.turn.lock();
        match turn
            .reaper
            .as_mut()
            .map(|reaper| self.ring.has_completions(reaper))
        {
            None => turn.reap_wanted = true,
            Some(false) => {}
            Some(true) => {
                let reaper = turn.reaper.take();
                Visit {
                    ring: &self.ring,
                    turn,
                    reaper,
                }
                .reap(|_| {});
            }
        }
    }
}

impl Visit<'_> {
    fn try_lead(&mut self) -> bool {
        if self.reaper.is_none() {
            self.reaper = self.turn.reaper.take();
        }
        self.reaper.is_some()
    }

    /// As the leader: runs `first` and reaps, both without the lock, and wakes whom that satisfied.
    fn reap(&mut self, first: impl FnOnce(&mut Reaper)) {
        let Some(reaper) = &mut self.reaper else {
            return;
        };
        self.turn.reap_wanted = false;
        MutexGuard::unlocked(&mut self.turn, || {
            first(reaper);
            self.ring.reap(reaper);
        });
        self.turn.followers.wake_satisfied(self.ring.is_idle());
    }

    fn owes_a_reap(&mut self) -> bool {
        self.turn.reap_wanted
            && self
                .reaper
                .as_mut()
                .is_some_and(|reaper| self.ring.has_completions(reaper))
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        while self.owes_a_reap() {
            self.reap(|_| {});
        }
        if self.reaper.is_some() {
            self.turn.reaper = self.reaper.take();
        }
        if self.turn.reaper.is_some() {
            self.turn.followers.wake_one();
        }
    }
}
