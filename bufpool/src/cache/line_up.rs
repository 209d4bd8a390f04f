//! Keeping the frames that misses get adjacent in memory.
//!
//! A disk, and above all a virtual one, charges for each separate piece of memory in a transfer.
//! Most pages leave in the order that they came, which keeps their frames in line. Each page that
//! stays would swap its frame for a random one, and soon no two would be adjacent. So that page is
//! copied to the random frame instead.

use crate::cache::wait::Shared;
use crate::ids::FrameId;
use crate::memory::frames::Standing;
use crate::memory::state::{DIRTY, WRITING};
use crate::policy::Replacer;
use crate::sync::Ordering::Relaxed;

/// A larger page costs more to copy than a piece of a transfer does.
const LARGEST_MOVED_PAGE_BYTES: usize = 8 << 10;

impl Shared {
    /// Trades a claimed, empty frame for `in_line` if the page there can move into it at once.
    pub(crate) fn line_up(&self, empty: FrameId, in_line: Option<FrameId>) -> FrameId {
        in_line
            .filter(|_| self.page_size <= LARGEST_MOVED_PAGE_BYTES)
            .filter(|&frame| self.try_move_page(frame, empty))
            .unwrap_or(empty)
    }

    /// On success `from` is claimed and empty, and `to` is let go. Only a clean page moves, so
    /// write-back has nothing to follow.
    fn try_move_page(&self, from: FrameId, to: FrameId) -> bool {
        // Given up before any frame is let go, because that runs wakers.
        let Some(moving) = self.page_moves.try_write() else {
            return false;
        };
        let (old, new) = (&self.frames[from], &self.frames[to]);
        let state = old.state();
        if state.standing() != Standing::Tracked
            || state.has(DIRTY | WRITING)
            || !old.try_claim(state)
        {
            return false;
        }
        if !self.policy.relocate(from, to) {
            drop(moving);
            self.unclaim(from);
            return false;
        }
        // Whoever finds the page in its new frame waits for the claim, and so for the copy.
        self.table.replace(&self.frames, from, to);
        drop(moving);
        self.homes.note_filed(new.key(), to);
        let (source, target) = (self.arena.slot(from.index()), self.arena.slot(to.index()));
        // SAFETY: this thread has claimed both frames, each by itself, so they are not the same.
        unsafe { target.copy_from_nonoverlapping(source, self.page_size) };
        new.newest_lsn.store(0, Relaxed);
        new.reported_at
            .store(old.reported_at.load(Relaxed), Relaxed);
        self.frames.release(to, |state| {
            state.unlatched().with_standing(Standing::Tracked)
        });
        self.frames
            .release(from, |state| state.emptied(Standing::Claimed));
        self.room.notify();
        true
    }
}
