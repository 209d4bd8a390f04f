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
    ///
    /// One that comes straight from `Shared`, to roll back a crash's journal, stays there. Otherwise
    /// the others would take the journal for a live writer's, and read the file without it.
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
        let must_wait = wanted == Level::Exclusive && self.holders > 1;
        if *held == Level::Shared && (self.has_writer() || must_wait) {
            return Err(Error::BUSY);
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recovery_that_is_refused_does_not_pass_for_a_writer() {
        let (mut locks, mut first, mut second) = (Locks::default(), Level::None, Level::None);
        locks.raise(&mut first, Level::Shared).unwrap();
        locks.raise(&mut second, Level::Shared).unwrap();
        assert!(locks.raise(&mut first, Level::Exclusive).is_err());
        assert_eq!((first, locks.has_writer()), (Level::Shared, false));
        locks.lower(&mut first, Level::None);
        locks.raise(&mut second, Level::Exclusive).unwrap();
    }

    #[test]
    fn a_writer_that_waits_for_readers_lets_no_more_in() {
        let (mut locks, [mut writer, mut reader, mut late]) = (Locks::default(), [Level::None; 3]);
        locks.raise(&mut reader, Level::Shared).unwrap();
        locks.raise(&mut writer, Level::Reserved).unwrap();
        assert!(locks.raise(&mut writer, Level::Exclusive).is_err());
        assert!(locks.raise(&mut late, Level::Shared).is_err());
        locks.lower(&mut reader, Level::None);
        locks.raise(&mut writer, Level::Exclusive).unwrap();
    }
}
