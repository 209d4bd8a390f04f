//! Saving which pages are resident, and reading them back after a restart.

use std::path::Path;

use super::File;
use crate::error::{ErrorKind, Result};

/// Pages in flight while loading: deep enough to keep a disk busy on scattered pages.
const LOAD_DEPTH: usize = 512;

/// The outcome of [`File::warm_start`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub enum WarmStart {
    /// The list was good.
    #[non_exhaustive]
    Loaded {
        /// How many of its pages are now resident.
        pages: usize,
    },
    /// The list was missing, stale or damaged, and nothing was read.
    #[non_exhaustive]
    Ignored {
        /// Which, in words.
        reason: String,
    },
}

impl File {
    /// Saves the numbers of this file's resident pages to `list`, for [`warm_start`](Self::warm_start),
    /// and returns how many there are. Replaces an earlier list, but no other kind of file.
    pub fn save_warm_list(&self, list: impl AsRef<Path>) -> Result<usize> {
        self.store().check_usable()?;
        let pages = self.cached.warm_pages();
        self.store().save_warm_list(list.as_ref(), &pages)?;
        Ok(pages.len())
    }

    /// Reads the pages of a saved list, in sorted and merged batches, as far as the pool has room
    /// for them. They count as misses. A page that fails its checksum is left out.
    pub fn warm_start(&self, list: impl AsRef<Path>) -> Result<WarmStart> {
        self.store().check_usable()?;
        let list = list.as_ref();
        let mut listed = match self.store().load_warm_list(list) {
            Ok(pages) => pages,
            Err(reason) => {
                return Ok(WarmStart::Ignored {
                    reason: format!("{}: {reason}", list.display()),
                });
            }
        };
        let mut room = self.cached.free_frames();
        listed.retain(|&page| {
            self.is_resident(page) || room.checked_sub(1).map(|left| room = left).is_some()
        });
        let mut pages = 0;
        for page in self.stream(listed).depth(LOAD_DEPTH) {
            match page {
                Ok(_) => pages += 1,
                Err(error) if error.kind() == ErrorKind::Corrupt => {}
                Err(error) => return Err(error),
            }
        }
        Ok(WarmStart::Loaded { pages })
    }
}
