//! The names of the formats.

use std::fmt;
use std::str::FromStr;

use super::{Error, binary, blktrace, pool, text};

/// A trace format, parsed from one of [`Format::names`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format(&'static str);

impl Format {
    /// The name of every format.
    pub fn names() -> impl Iterator<Item = &'static str> {
        text::names()
            .chain(binary::names())
            .chain([blktrace::NAME, pool::NAME])
    }

    pub(super) fn name(self) -> &'static str {
        self.0
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Format, Error> {
        let known = Format::names().find(|known| known.eq_ignore_ascii_case(name));
        known.map(Format).ok_or_else(|| {
            let names = Format::names().collect::<Vec<_>>().join(", ");
            Error::Options(format!("unknown format `{name}`; the formats are {names}"))
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}
