//! What the pool asks of an eviction policy.

use std::collections::HashSet;

use super::PolicyStats;
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;

/// What a caller knows about the future of the pages that it uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// Nothing: the policy judges by what it sees.
    #[default]
    Normal,
    /// The page will not be needed again soon, as in a scan.
    Once,
    /// The page is worth more than its use so far shows. This is not a pin.
    Keep,
}

/// One use of a page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Access {
    pub key: PageKey,
    pub hint: Hint,
    /// Which of its file's groups the page is in.
    pub group: u16,
    pub lane: Lane,
}

impl Access {
    /// A use with no hint, by a caller that has the policy to itself.
    pub fn plain(key: PageKey) -> Self {
        Self {
            key,
            hint: Hint::Normal,
            group: 0,
            lane: Lane::FIRST,
        }
    }

    /// A use with no hint, by a caller that shares the policy.
    pub fn on_this_thread(key: PageKey) -> Self {
        Self {
            lane: Lane::current(),
            ..Self::plain(key)
        }
    }
}

/// Tries to take a frame for eviction, and gives the key of its page. It refuses a frame that is
/// pinned or in flight. It never blocks, and a frame that it gives must be the one evicted.
pub(crate) type Claim<'a> = &'a mut dyn FnMut(FrameId) -> Option<PageKey>;

/// A frame that the policy has given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Victim {
    pub frame: FrameId,
    /// The frame that would have followed the last one in memory, if its page is worth relocating
    /// to `frame` for that.
    pub in_line: Option<FrameId>,
}

/// Bookkeeping over frames, with no I/O and no clock. Any thread may call any method at any time.
///
/// A frame is *tracked* from `insert` until `evict` returns it or `remove` names it. The calls for
/// one frame never overlap, `hit` aside. The pool evicts when it starts a read and inserts when the
/// page is first used, so several evictions may come before their insertions.
pub(crate) trait Replacer: Send + Sync {
    /// Notes a use of a resident page. The call may be stale: the frame may be untracked, or may
    /// hold another page by now.
    fn hit(&self, frame: FrameId, access: Access);

    /// Starts to track a frame, at the first use of its page. The page ends a run of `run_length`
    /// pages at a constant stride.
    fn insert(&self, frame: FrameId, access: Access, run_length: u32);

    /// Notes that the use just reported changed the page. The frame may be untracked.
    fn written(&self, frame: FrameId, access: Access);

    /// Notes that a page is being written back. The frame may be untracked.
    fn cleaned(&self, frame: FrameId, access: Access);

    /// Notes that a flush is about to write a file's dirty pages together.
    fn flushing(&self, _lane: Lane) {}

    /// Whether a dirty page is likely to be evicted before it is changed again, so that writing it
    /// now wastes nothing. A policy that cannot tell says yes.
    fn is_cold(&self, _frame: FrameId) -> bool {
        true
    }

    /// Gives up one frame to make room for `incoming`. `None` means that `claim` refused every
    /// tracked frame.
    fn evict(&self, incoming: Access, claim: Claim<'_>) -> Option<Victim>;

    /// Tracks the page of `from` in `to` from now on, unless things have changed since a [`Victim`]
    /// named the two.
    fn relocate(&self, _from: FrameId, _to: FrameId) -> bool {
        false
    }

    /// Every tracked frame, the least worth keeping first. For shrinking, so it may take a pass.
    fn coldest_first(&self) -> Vec<FrameId> {
        let (mut offered, mut seen) = (Vec::new(), HashSet::new());
        self.evict(Access::plain(PageKey::NONE), &mut |frame| {
            offered.extend(seen.insert(frame).then_some(frame));
            None
        });
        offered
    }

    /// Tracks the page of `from` in `to` from now on, keeping what it can of its history.
    fn transfer(&self, from: FrameId, to: FrameId, access: Access) {
        self.remove(from);
        self.insert(to, access, 1);
    }

    /// Forgets a frame whose page was truncated, discarded or closed, or which is being retired.
    fn remove(&self, frame: FrameId);

    /// Sets the capacity. Every tracked frame is below `frames` when this is called.
    fn resize(&self, frames: usize);

    /// Describes what the policy is doing.
    fn stats(&self) -> PolicyStats;
}
