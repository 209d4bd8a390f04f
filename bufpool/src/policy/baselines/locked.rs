//! Lets a policy written for one thread serve a pool.

use super::structures::PerFrame;
use crate::ids::{FrameId, PageKey};
use crate::policy::{Access, Claim, PolicyStats, Replacer, Victim};
use crate::sync::Mutex;

/// A [`Replacer`] that has its state to itself, takes no hints, and sees no stale calls: `hit` and
/// `remove` name only frames that it tracks.
pub(in crate::policy) trait Serial: Send {
    fn hit(&mut self, frame: FrameId, key: PageKey);
    fn insert(&mut self, frame: FrameId, key: PageKey);
    fn evict(&mut self, incoming: PageKey, claim: Claim<'_>) -> Option<FrameId>;
    fn remove(&mut self, frame: FrameId);
    fn resize(&mut self, _frames: usize) {}
    fn stats(&self) -> PolicyStats {
        PolicyStats::default()
    }
}

pub(crate) struct Locked(Mutex<State>);

struct State {
    policy: Box<dyn Serial>,
    /// The page in each tracked frame.
    keys: PerFrame<Option<PageKey>>,
}

impl Locked {
    pub(in crate::policy) fn new(policy: Box<dyn Serial>) -> Self {
        Self(Mutex::new(State {
            policy,
            keys: PerFrame::default(),
        }))
    }
}

impl Replacer for Locked {
    #[inline(never)]
    fn hit(&self, frame: FrameId, access: Access) {
        let mut state = self.0.lock();
        if state.keys.get(frame) == Some(access.key) {
            state.policy.hit(frame, access.key);
        }
    }

    fn insert(&self, frame: FrameId, access: Access, _run_length: u32) {
        let mut state = self.0.lock();
        state.keys.set(frame, Some(access.key));
        state.policy.insert(frame, access.key);
    }

    fn evict(&self, incoming: Access, claim: Claim<'_>) -> Option<Victim> {
        let mut state = self.0.lock();
        let frame = state.policy.evict(incoming.key, claim)?;
        state.keys.set(frame, None);
        Some(Victim {
            frame,
            in_line: None,
        })
    }

    fn remove(&self, frame: FrameId) {
        let mut state = self.0.lock();
        if state.keys.set(frame, None).is_some() {
            state.policy.remove(frame);
        }
    }

    fn resize(&self, frames: usize) {
        self.0.lock().policy.resize(frames);
    }

    fn stats(&self) -> PolicyStats {
        self.0.lock().policy.stats()
    }
}
