//! Bringing frames into service and retiring them.

use std::ops::Range;

use crate::cache::wait::{Obstacle, Shared};
use crate::error::Result;
use crate::ids::{FrameId, Resident};
use crate::memory::frames::{Contender, Standing};
use crate::memory::state::{DIRTY, WRITING};
use crate::policy::Replacer;
use crate::sync::Ordering::SeqCst;
use crate::writeback::OnGuard;

fn frame_ids(range: Range<usize>) -> impl Iterator<Item = FrameId> {
    range.map(|index| FrameId(index as u32))
}

impl Shared {
    pub fn grow(&self, frames: usize) {
        self.policy.resize(frames);
        let before = self.frame_count.swap(frames, SeqCst);
        self.bring_into_service(before..frames);
    }

    pub fn shrink(&self, frames: usize) -> Result<()> {
        let going = frames..self.frame_count();
        // In merged batches first. `retire` catches the pages that are dirtied meanwhile.
        let dirty = self
            .dirty
            .iter()
            .filter(|frame| going.contains(&frame.index()));
        let pages = dirty.map(|frame| Resident {
            key: self.frames[frame].key(),
            frame,
        });
        self.write_back(pages.collect(), OnGuard::Skip)?;
        for frame in frame_ids(going) {
            if let Err(error) = self.retire(frame) {
                self.bring_into_service(frames..frame.index());
                return Err(error);
            }
        }
        self.frame_count.store(frames, SeqCst);
        self.policy.resize(frames);
        Ok(())
    }

    fn bring_into_service(&self, retired: Range<usize>) {
        frame_ids(retired).for_each(|frame| self.free_frame(frame));
    }

    fn retire(&self, id: FrameId) -> Result<()> {
        let frame = &self.frames[id];
        let mut contender = Contender::new(&self.frames, true);
        loop {
            let state = frame.state();
            if state.standing() == Standing::Free {
                if self.claim_if_free(id) {
                    break;
                }
            } else if !contender.may_latch(id, state) || state.has(WRITING) {
                if let Some(state) = contender.announce(id, state) {
                    self.wait_out(Obstacle::Frame(id, state));
                }
            } else if frame.try_claim(state) {
                // Under the latch, or a busy page would be dirty again by the end of each write.
                if state.has(DIRTY) {
                    self.write_claimed(id).inspect_err(|_| self.unclaim(id))?;
                }
                self.forget_page(id);
                break;
            }
        }
        self.frames
            .release(id, |state| state.emptied(Standing::Retired));
        self.room.notify();
        Ok(())
    }
}
