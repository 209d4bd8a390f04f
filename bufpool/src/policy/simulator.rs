//! Runs a policy with no pages and no device.

use super::page_map::PageMap;
use super::{
    Access, AnyReplacer, Hint, Policy, PolicyError, PolicyStats, Replacer, StrideDetector,
};
use crate::ids::{FrameId, PageKey};

/// A cache of page numbers, run by the same policy code as a pool.
pub struct Simulator {
    replacer: AnyReplacer,
    strides: StrideDetector,
    resident: PageMap,
    /// The frames from this one on have never been used.
    next_unused: usize,
    free: Vec<FrameId>,
    frames: usize,
}

impl Simulator {
    /// Makes an empty cache of `frames` pages.
    ///
    /// # Errors
    /// If `frames` is zero, or more than a pool or the memory can have.
    pub fn new(policy: &Policy, frames: usize) -> Result<Self, PolicyError> {
        Ok(Self {
            replacer: AnyReplacer::new(policy, frames, frames)?,
            strides: StrideDetector::default(),
            resident: PageMap::new(frames),
            next_unused: 0,
            free: Vec::new(),
            frames,
        })
    }

    /// Uses a page, and tells whether that was a hit.
    #[inline]
    pub fn access(&mut self, page: u64) -> bool {
        self.access_with_hint(page, Hint::Normal)
    }

    /// Like [`access`](Self::access), with a hint about the page's future.
    pub fn access_with_hint(&mut self, page: u64, hint: Hint) -> bool {
        let access = Access {
            hint,
            ..Access::plain(PageKey(page))
        };
        if let Some(frame) = self.resident.find(page) {
            self.replacer.hit(frame, access);
            return true;
        }
        let frame = self.vacate(access);
        self.resident.insert(page, frame);
        let run = self.strides.observe(access.key);
        self.replacer.insert(frame, access, run.length);
        false
    }

    /// Drops a page if it is resident, as a discard does.
    pub fn remove(&mut self, page: u64) {
        if let Some(frame) = self.resident.find(page) {
            self.resident.remove(frame);
            self.replacer.remove(frame);
            self.free.push(frame);
        }
    }

    /// Describes what the policy is doing.
    pub fn stats(&self) -> PolicyStats {
        self.replacer.stats()
    }

    fn vacate(&mut self, incoming: Access) -> FrameId {
        if let Some(frame) = self.free.pop() {
            return frame;
        }
        if self.next_unused < self.frames {
            self.next_unused += 1;
            return FrameId(self.next_unused as u32 - 1);
        }
        let resident = &self.resident;
        let victim = self
            .replacer
            .evict(incoming, &mut |frame| {
                Some(PageKey(resident.page_in(frame)))
            })
            .expect("a full cache with nothing pinned has a victim")
            .frame;
        self.resident.remove(victim);
        victim
    }
}

impl std::fmt::Debug for Simulator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Simulator")
            .field("frames", &self.frames)
            .finish_non_exhaustive()
    }
}
