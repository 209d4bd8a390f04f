//! Runs a policy with no pages and no device.

use super::dirty_frames::DirtyFrames;
use super::page_map::PageMap;
use super::{
    Access, AnyReplacer, Hint, Policy, PolicyError, PolicyStats, Replacer, StrideDetector,
};
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;

/// A cache of page numbers, run by the same policy code as a pool.
pub struct Simulator {
    replacer: AnyReplacer,
    strides: StrideDetector,
    resident: PageMap,
    /// The frames from this one on have never been used.
    next_unused: usize,
    free: Vec<FrameId>,
    frames: usize,
    group: u16,
    dirty: DirtyFrames,
    page_writes: u64,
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
            group: 0,
            dirty: DirtyFrames::new(frames),
            page_writes: 0,
        })
    }

    /// Uses a page, and tells whether that was a hit.
    #[inline]
    pub fn access(&mut self, page: u64) -> bool {
        self.access_with_hint(page, Hint::Normal)
    }

    /// Like [`access`](Self::access), with a hint about the page's future.
    pub fn access_with_hint(&mut self, page: u64, hint: Hint) -> bool {
        self.fetch(self.describe(page, hint))
    }

    /// Uses a page and changes it, and tells whether that was a hit. The page is dirty until it is
    /// evicted or flushed.
    pub fn write(&mut self, page: u64) -> bool {
        let access = self.describe(page, Hint::Normal);
        let hit = self.fetch(access);
        self.set_dirty(access, true);
        hit
    }

    /// Writes back every dirty page.
    pub fn flush(&mut self) {
        self.replacer.flushing(Lane::FIRST);
        while let Some(frame) = self.dirty.pop() {
            self.page_writes += 1;
            let page = self.resident.page_in(frame);
            self.replacer.cleaned(frame, Access::plain(PageKey(page)));
        }
    }

    /// The dirty pages that have been evicted or flushed.
    pub fn page_writes(&self) -> u64 {
        self.page_writes
    }

    /// Says which file, table or volume the pages used from now on belong to. It starts as 0. A
    /// page is known by its number alone, whatever its group.
    #[inline]
    pub fn set_group(&mut self, group: u16) {
        self.group = group;
    }

    #[inline]
    fn describe(&self, page: u64, hint: Hint) -> Access {
        Access {
            hint,
            group: self.group,
            ..Access::plain(PageKey(page))
        }
    }

    /// Makes the page resident, and tells whether it was already.
    #[inline]
    pub(super) fn fetch(&mut self, access: Access) -> bool {
        if let Some(frame) = self.resident.find(access.key.0) {
            self.replacer.hit(frame, access);
            return true;
        }
        let frame = self.vacate(access);
        self.resident.insert(access.key.0, frame);
        let run = self.strides.observe(access.key);
        self.replacer.insert(frame, access, run.length);
        false
    }

    /// Notes that a page was changed or written back, and tells whether it was dirty before.
    pub(super) fn set_dirty(&mut self, access: Access, dirty: bool) -> bool {
        let Some(frame) = self.resident.find(access.key.0) else {
            return false;
        };
        let was_dirty = self.dirty.remove(frame);
        if dirty {
            self.dirty.insert(frame);
            self.replacer.written(frame, access);
        } else {
            self.replacer.cleaned(frame, access);
        }
        was_dirty
    }

    /// Drops a page if it is resident, as a discard does.
    pub fn remove(&mut self, page: u64) {
        if let Some(frame) = self.resident.find(page) {
            self.resident.remove(frame);
            self.replacer.remove(frame);
            self.dirty.remove(frame);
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
        self.page_writes += u64::from(self.dirty.remove(victim));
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
