//! Finding a page for a reader that takes no latch, and latching it afterwards.

use super::{CachedFile, Intent};
use crate::error::Result;
use crate::memory::state::UNTRACKED;
use crate::memory::{Found, Sighting, WriteLatch};
use crate::recorder::Use;

impl CachedFile {
    #[inline(always)]
    pub fn sight(&self, page: u64) -> Result<Sighting<'_>> {
        match self.sight_found(self.pages.glance(page, false)) {
            Some(sighting) => Ok(sighting),
            None => self.sight_slowly(page),
        }
    }

    #[cold]
    #[inline(never)]
    fn sight_slowly(&self, page: u64) -> Result<Sighting<'_>> {
        match self.sight_found(self.pages.look_up(page)) {
            Some(sighting) => Ok(sighting),
            None => Ok(Sighting::under(&self.read(page, Intent::Read)?)),
        }
    }

    pub async fn sight_async(&self, page: u64) -> Result<Sighting<'_>> {
        match self.sight_found(self.pages.look_up(page)) {
            Some(sighting) => Ok(sighting),
            None => Ok(Sighting::under(&self.read_async(page, Intent::Read).await?)),
        }
    }

    #[inline(always)]
    fn sight_found<'a>(&self, found: Option<Found<'a>>) -> Option<Sighting<'a>> {
        let found = found.filter(|found| !found.state().has(UNTRACKED))?;
        Sighting::of(found).inspect(|_| self.note_hit(found, Use::Read))
    }

    /// Waits for readers, but gives up at a writer.
    pub fn latch_if_current<'a>(&'a self, sighting: &Sighting<'a>) -> Option<WriteLatch<'a>> {
        self.respect_dirty_limit(sighting.page().key.page());
        (self.latch_while_found(|| sighting.find_again()))
            .filter(|latch| sighting.vouches_for(latch))
            .inspect(|latch| (self.cache.recorder).note_access(latch.page().key, Use::Upgrade))
    }
}
