//! Bringing frames into service, and retiring them with the coldest pages.

use std::time::Duration;

use super::Cache;
use super::wait::Obstacle;
use crate::error::{Error, ErrorKind, Result};
use crate::ids::{FrameId, Resident};
use crate::memory::state::{DIRTY, PINNED, WRITING};
use crate::memory::{Claim, Contender, Standing};
use crate::policy::{Access, Replacer};
use crate::store::MOST_PAGES_PER_BATCH;
use crate::sync::thread;

/// The wait before trying again to move a page, while a truncation or a close forbids that.
const NAP: Duration = Duration::from_micros(250);

/// A shrink first retires as many frames as must go, wherever the coldest pages are. Each page left
/// above the new size then moves down into one of those.
struct Shrink<'a> {
    cache: &'a Cache,
    frames: usize,
    /// Retired frames below the new size.
    vacancies: Vec<FrameId>,
}

impl Cache {
    /// One at a time. After an error the pool has its old size.
    pub fn resize(&self, frames: usize) -> Result<()> {
        let before = self.memory.frame_count();
        if frames > before {
            self.policy.resize(frames);
            self.memory.set_frame_count(frames, before);
            return Ok(());
        }
        let mut shrink = Shrink {
            cache: self,
            frames,
            vacancies: Vec::new(),
        };
        let outcome = (shrink.check_pins_fit())
            .and_then(|()| shrink.retire_coldest(before - frames))
            .and_then(|()| shrink.clear_top(before));
        self.memory
            .set_frame_count(if outcome.is_ok() { frames } else { before }, 0);
        outcome.map(|()| self.policy.resize(frames))
    }
}

impl<'a> Shrink<'a> {
    fn check_pins_fit(&self) -> Result<()> {
        let (frames, (guards, _)) = (self.frames, self.cache.memory.count_pins(None));
        if guards > frames {
            let message = format!("cannot shrink to {frames} frames: {guards} pages are pinned");
            return Err(Error::new(
                ErrorKind::AllFramesPinned { frames, guards },
                message,
            ));
        }
        Ok(())
    }

    /// Passes over any frame that is in use.
    fn retire_coldest(&mut self, count: usize) -> Result<()> {
        let (memory, policy) = (&*self.cache.memory, &self.cache.policy);
        let from_the_top = || FrameId::each(0..memory.frame_count()).rev();
        let standing = |frame: FrameId| memory[frame].state().standing();
        let free = from_the_top().filter(|&frame| standing(frame) == Standing::Free);
        let unwanted = from_the_top().filter(|&frame| standing(frame).is_unwanted());
        let tracked = std::iter::once_with(|| policy.coldest_first()).flatten();
        let tracked = tracked.filter(|&frame| !memory[frame].state().has(PINNED));
        let coldest = self.in_page_order(free.chain(unwanted).chain(tracked).take(count));
        for batch in batches(&coldest) {
            let claims = batch.iter().filter_map(|page| self.try_claim(page.frame));
            // A page may have been pinned since it was listed.
            let claims = claims.filter(|claim| !claim.state().has(PINNED));
            self.once_clean(claims.collect(), Self::retire)?;
        }
        Ok(())
    }

    fn clear_top(&mut self, before: usize) -> Result<()> {
        let memory = &*self.cache.memory;
        let mut rest: Vec<FrameId> = FrameId::each(self.frames..before).collect();
        loop {
            rest.retain(|&frame| memory[frame].state().standing() != Standing::Retired);
            let pages = self.in_page_order(rest.iter().copied());
            let Some(first) = pages.first() else {
                return Ok(());
            };
            // With no other claim in hand, since a guard's holder may be waiting for that.
            let mut awaited = Some(self.claim(first.frame));
            for batch in batches(&pages) {
                let claims = batch.iter().filter_map(|page| self.try_claim(page.frame));
                let claims = awaited.take().into_iter().chain(claims).collect();
                let mut all_gone = true;
                let mut outcome = Ok(());
                self.once_clean(claims, |shrink, claim| match shrink.move_down(claim) {
                    Ok(is_gone) => all_gone &= is_gone,
                    Err(error) => outcome = Err(error),
                })?;
                outcome?;
                if !all_gone {
                    // The frame that a pinned page needs may have a read that nobody is reaping.
                    let _watch = self.cache.engine().watch();
                    thread::yield_now();
                    thread::sleep(NAP);
                }
            }
        }
    }

    /// So that adjacent pages are written together.
    fn in_page_order(&self, frames: impl Iterator<Item = FrameId>) -> Vec<Resident> {
        let mut pages: Vec<Resident> = frames
            .map(|frame| self.cache.memory.page_in(frame))
            .collect();
        pages.sort_unstable();
        pages
    }

    /// Writes under the claims, or a busy page would be dirty again by the end of its write. Clean
    /// pages go first, so that their readers do not wait for it.
    fn once_clean(
        &mut self,
        claims: Vec<Claim<'a>>,
        mut vacate: impl FnMut(&mut Self, Claim<'a>),
    ) -> Result<()> {
        let (mut dirty, clean): (Vec<_>, Vec<_>) =
            (claims.into_iter()).partition(|claim| claim.state().has(DIRTY));
        clean.into_iter().for_each(|claim| vacate(self, claim));
        dirty.sort_unstable_by_key(Claim::page);
        self.cache.writeback.write_claimed(&mut dirty)?;
        dirty.into_iter().for_each(|claim| vacate(self, claim));
        Ok(())
    }

    /// Retires a frame, keeping its page if there is a vacancy. `false` means to try again later.
    fn move_down(&mut self, mut claim: Claim<'a>) -> Result<bool> {
        let Cache { memory, policy, .. } = self.cache;
        let page = claim.page();
        if claim.state().has(PINNED) && self.vacancies.is_empty() && !self.make_vacancy()? {
            return self.check_pins_fit().map(|()| false);
        }
        if claim.state().standing() == Standing::Tracked
            && let Some(&vacancy) = self.vacancies.last()
        {
            let transfer = || {
                policy.transfer(page.frame, vacancy, Access::plain(page.key));
                true
            };
            if let Err(target) = claim.move_to(memory.claim_retired(vacancy), transfer) {
                target.retire();
                return Ok(false);
            }
            self.vacancies.pop();
        } else if let Some(vacancy) = self.vacancies.pop() {
            // It is freed in this frame's place, or misses would have fewer than the new size.
            drop(memory.claim_retired(vacancy));
        }
        self.retire(claim);
        Ok(true)
    }

    /// For a pinned page, which must stay however cold it is.
    fn make_vacancy(&mut self) -> Result<bool> {
        let idle = FrameId::each(0..self.frames).find_map(|frame| self.try_claim(frame));
        self.once_clean(idle.into_iter().collect(), Self::retire)?;
        Ok(!self.vacancies.is_empty())
    }

    fn retire(&mut self, mut claim: Claim<'a>) {
        let frame = claim.page().frame;
        self.cache.untrack(&claim);
        self.cache.empty(&mut claim);
        claim.retire();
        self.vacancies
            .extend((frame.index() < self.frames).then_some(frame));
    }

    fn try_claim(&self, frame: FrameId) -> Option<Claim<'a>> {
        let memory = &*self.cache.memory;
        let state = Some(memory[frame].state()).filter(|state| !state.has(WRITING))?;
        let must_move = frame.index() >= self.frames;
        memory.claim_if_free(frame).or_else(|| match must_move {
            true => memory.try_claim_despite_pins(frame, state),
            false => memory.try_claim(frame, state),
        })
    }

    fn claim(&self, frame: FrameId) -> Claim<'a> {
        let memory = &*self.cache.memory;
        let mut contender = Contender::new(memory, true);
        loop {
            let state = memory[frame].state();
            if state.has(WRITING) {
                // The log may be slow, so nobody is held back meanwhile.
                contender.withdraw();
                memory.wait_for_change(frame, state);
            } else if contender.may_latch(frame, state) || state.standing() == Standing::Free {
                if let Some(claim) = self.try_claim(frame) {
                    return claim;
                }
            } else if let Some(state) = contender.announce(frame, state) {
                self.cache.wait_out(Obstacle::Frame(frame, state));
            }
        }
    }
}

/// Each of one file, so that no page is held while another file's log is waited for.
fn batches(pages: &[Resident]) -> impl Iterator<Item = &[Resident]> {
    let files = pages.chunk_by(|left, right| left.key.file() == right.key.file());
    files.flat_map(|pages| pages.chunks(MOST_PAGES_PER_BATCH))
}
