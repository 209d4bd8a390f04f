//! Bringing frames into service and retiring them.

use super::Cache;
use super::wait::Obstacle;
use crate::error::Result;
use crate::ids::FrameId;
use crate::memory::state::{DIRTY, WRITING};
use crate::memory::{Claim, Contender, Standing};
use crate::policy::Replacer;
use crate::writeback::OnGuard;

impl Cache {
    /// One at a time. After an error the pool has its old size.
    pub fn resize(&self, frames: usize) -> Result<()> {
        let before = self.memory.frame_count();
        if frames > before {
            self.policy.resize(frames);
            self.memory.set_frame_count(frames, before);
            return Ok(());
        }
        // In merged batches first. The loop catches the pages that are dirtied meanwhile.
        let dirty = self.writeback.dirty_pages();
        let going = dirty.filter(|page| page.frame.index() >= frames).collect();
        self.writeback.write_pages(going, OnGuard::Skip)?;
        for frame in FrameId::each(frames..before) {
            let claim = self.vacate(frame);
            claim
                .inspect_err(|_| self.memory.set_frame_count(before, frames))?
                .retire();
        }
        self.memory.set_frame_count(frames, frames);
        self.policy.resize(frames);
        Ok(())
    }

    fn vacate(&self, frame: FrameId) -> Result<Claim<'_>> {
        let mut contender = Contender::new(&self.memory, true);
        loop {
            let state = self.memory[frame].state();
            if state.standing() == Standing::Free {
                if let Some(claim) = self.memory.claim_if_free(frame) {
                    return Ok(claim);
                }
            } else if !contender.may_latch(frame, state) || state.has(WRITING) {
                if let Some(state) = contender.announce(frame, state) {
                    self.wait_out(Obstacle::Frame(frame, state));
                }
            } else if let Some(mut claim) = self.memory.try_claim(frame, state) {
                // Under the latch, or a busy page would be dirty again by the end of each write.
                if state.has(DIRTY) {
                    self.writeback.write_claimed(&mut claim)?;
                }
                self.untrack(&claim);
                self.empty(&mut claim);
                return Ok(claim);
            }
        }
    }
}
