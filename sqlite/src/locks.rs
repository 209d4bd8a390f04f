//! SQLite's five levels of lock on a database, among the connections of this process.

use crate::error::{Error, Result};

/// The numbers are SQLite's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    #[default]
    None = 0,
    Shared = 1,
    /// Means to write. Readers come and go.
    Reserved = 2,
    /// Waits for the readers to leave, and lets no more in.
    Pending = 3,
    Exclusive = 4,
}

#[derive(Default)]
pub(crate) struct Locks {
    /// Connections at `Shared` or above.
    holders: usize,
    /// The level of the one connection above `Shared`, or `None`.
    writer: Level,
}

impl Locks {
    /// Raises `held`. A writer that readers keep from `Exclusive` fails, and is left at `Pending`.
    pub fn raise(&mut self, held: &mut Level, wanted: Level) -> Result<()> {
        if *held == Level::None && wanted > Level::None {
            if self.writer >= Level::Pending {
                return Err(Error::BUSY);
            }
            self.holders += 1;
            *held = Level::Shared;
        }
        if *held >= wanted {
            return Ok(());
        }
        if *held == Level::Shared && self.has_writer() {
            return Err(Error::BUSY);
        }
        let must_wait = wanted == Level::Exclusive && self.holders > 1;
        *held = if must_wait { Level::Pending } else { wanted };
        self.writer = *held;
        if must_wait { Err(Error::BUSY) } else { Ok(()) }
    }

    pub fn lower(&mut self, held: &mut Level, wanted: Level) {
        if *held <= wanted {
            return;
        }
        if *held > Level::Shared {
            self.writer = if wanted > Level::Shared {
                wanted
            } else {
                Level::None
            };
        }
        if wanted == Level::None {
            self.holders -= 1;
        }
        *held = wanted;
    }

    pub fn has_writer(&self) -> bool {
        self.writer != Level::None
    }
}
