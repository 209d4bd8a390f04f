//! How hard an incremental checkpoint may work the device.

use std::num::NonZeroU32;

use crate::error::{Error, Result};
use crate::store::MOST_PAGES_PER_BATCH;

/// Limits on the writes of [`Pool::checkpoint_before`](crate::Pool::checkpoint_before).
///
/// Reads queue behind the writes that are in flight, so it is the depth that bounds their delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Pace {
    pages_per_second: Option<u32>,
    depth: Option<usize>,
}

impl Pace {
    /// As fast as a flush.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most pages to write in a second, spread evenly over it.
    pub fn pages_per_second(mut self, pages: u32) -> Self {
        self.pages_per_second = Some(pages);
        self
    }

    /// The most pages to have in flight at once.
    pub fn depth(mut self, pages: usize) -> Self {
        self.depth = Some(pages);
        self
    }

    /// The depth and the rate.
    pub(super) fn checked(self) -> Result<(usize, Option<NonZeroU32>)> {
        if self.depth == Some(0) || self.pages_per_second == Some(0) {
            return Err(Error::invalid(
                "a checkpoint's depth and pages a second must be at least 1",
            ));
        }
        let rate = self.pages_per_second.and_then(NonZeroU32::new);
        Ok((self.depth.unwrap_or(MOST_PAGES_PER_BATCH), rate))
    }
}
