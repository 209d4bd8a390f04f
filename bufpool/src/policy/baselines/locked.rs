//! Lets a policy written for one thread serve a pool.

use super::structures::PerFrame;
use crate::ids::{FrameId, PageKey};
use crate::policy::{Access, Claim, PolicyStats, Replacer, Victim};
use crate::sync::Mutex;

/// A [`Replacer`] that has its state to itself, takes no hints, and sees no stale calls: all but
/// `insert` name only frames that it tracks.
pub(in crate::policy) trait Serial: Send {
    fn hit(&mut self, frame: FrameId, key: PageKey);
    fn insert(&mut self, frame: FrameId, key: PageKey);
    fn written(&mut self, _frame: FrameId, _key: PageKey) {}
    fn cleaned(&mut self, _frame: FrameId, _key: PageKey) {}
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

    fn if_tracked(&self, frame: FrameId, access: Access, call: impl FnOnce(&mut dyn Serial)) {
        let mut state = self.0.lock();
        if state.keys.get(frame) == Some(access.key) {
            call(&mut *state.policy);
        }
    }
}

impl Replacer for Locked {
    #[inline(never)]
    fn hit(&self, frame: FrameId, access: Access) {
        self.if_tracked(frame, access, |policy| policy.hit(frame, access.key));
    }

    fn insert(&self, frame: FrameId, access: Access, _run_length: u32) {
        let mut state = self.0.lock();
        state.keys.set(frame, Some(access.key));
        state.policy.insert(frame, access.key);
    }

    fn written(&self, frame: FrameId, access: Access) {
        self.if_tracked(frame, access, |policy| policy.written(frame, access.key));
    }

    fn cleaned(&self, frame: FrameId, access: Access) {
        self.if_tracked(frame, access, |policy| policy.cleaned(frame, access.key));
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
