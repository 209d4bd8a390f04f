//! Runs a policy with no pages and no device.

use super::hash::KeyMap;
use super::{
    Access, AnyReplacer, Hint, Policy, PolicyError, PolicyStats, Replacer, StrideDetector,
};
use crate::ids::{FrameId, PageKey};

/// A cache of page numbers, run by the same policy code as a pool.
pub struct Simulator {
    replacer: AnyReplacer,
    strides: StrideDetector,
    resident: KeyMap<FrameId>,
    /// The page in each frame that has been used.
    pages: Vec<u64>,
    free: Vec<FrameId>,
    frames: usize,
}

impl Simulator {
    /// Makes an empty cache of `frames` pages.
    ///
    /// # Errors
    /// If `frames` is zero, or more than a pool can have.
    pub fn new(policy: &Policy, frames: usize) -> Result<Self, PolicyError> {
        Ok(Self {
            replacer: AnyReplacer::new(policy, frames, frames)?,
            strides: StrideDetector::default(),
            resident: KeyMap::default(),
            pages: Vec::new(),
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
        if let Some(&frame) = self.resident.get(&page) {
            self.replacer.hit(frame, access);
            return true;
        }
        let frame = self.vacate(access);
        self.pages[frame.index()] = page;
        self.resident.insert(page, frame);
        let run = self.strides.observe(access.key);
        self.replacer.insert(frame, access, run.length);
        false
    }

    /// Drops a page if it is resident, as a discard does.
    pub fn remove(&mut self, page: u64) {
        if let Some(frame) = self.resident.remove(&page) {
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
        if self.pages.len() < self.frames {
            self.pages.push(0);
            return FrameId(self.pages.len() as u32 - 1);
        }
        let pages = &self.pages;
        let victim = self
            .replacer
            .evict(incoming, &mut |frame| Some(PageKey(pages[frame.index()])))
            .expect("a full cache with nothing pinned has a victim");
        self.resident.remove(&pages[victim.index()]);
        victim
    }
}

impl std::fmt::Debug for Simulator {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Simulator")
            .field("frames", &self.frames)
            .field("resident", &self.resident.len())
            .finish_non_exhaustive()
    }
}
