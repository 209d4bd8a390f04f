//! What a test and its disk's process say to each other.

use std::io::{self, Read, Write};
use std::time::Duration;

/// How the disk treats requests. The default is prompt and faultless.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    /// Each request takes a seeded time up to this, so that later ones overtake it.
    pub longest_delay: Duration,
    /// Writes that hold the [`MARK`](super::MARK) take this much longer.
    pub marked_write_delay: Duration,
    /// The share of writes holding the mark that fail. A failed write may have landed in part.
    pub marked_write_failures: f64,
    /// The share of reads holding the mark that fail.
    pub marked_read_failures: f64,
    /// The share of all writes and flushes that fail. The file system may then need a restart.
    pub failures: f64,
}

/// The disk's state, and counts which show that a test's faults struck.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    /// False from a cut until the restart.
    pub has_power: bool,
    /// Requests that have arrived and are not answered.
    pub in_flight: u64,
    /// The writes among them that hold the mark.
    pub marked_writes_in_flight: u64,
    /// Reads that were answered before a write that had arrived earlier.
    pub overtaking_reads: u64,
    /// Writes that were.
    pub overtaking_writes: u64,
    /// Requests that were made to fail.
    pub failures: u64,
    /// Writes that a cut dropped.
    pub dropped_writes: u64,
    /// Writes of which a cut kept some sectors.
    pub torn_writes: u64,
}

/// Each is answered with a [`Status`].
pub enum Order {
    Report,
    SetWeather(Weather),
    CutAfter(u64),
    PowerOn,
}

pub fn send<const N: usize>(mut to: impl Write, words: [u64; N]) -> io::Result<()> {
    to.write_all(words.map(u64::to_le_bytes).as_flattened())
}

pub fn receive<const N: usize>(mut from: impl Read) -> io::Result<[u64; N]> {
    let mut words = [[0; 8]; N];
    from.read_exact(words.as_flattened_mut())?;
    Ok(words.map(u64::from_le_bytes))
}

impl Order {
    pub fn to_words(&self) -> [u64; 6] {
        match *self {
            Self::Report => [0; 6],
            Self::SetWeather(weather) => [
                1,
                weather.longest_delay.as_nanos() as u64,
                weather.marked_write_delay.as_nanos() as u64,
                weather.marked_write_failures.to_bits(),
                weather.marked_read_failures.to_bits(),
                weather.failures.to_bits(),
            ],
            Self::CutAfter(events) => [2, events, 0, 0, 0, 0],
            Self::PowerOn => [3, 0, 0, 0, 0, 0],
        }
    }

    pub fn from_words(words: [u64; 6]) -> Self {
        match words[0] {
            0 => Self::Report,
            1 => Self::SetWeather(Weather {
                longest_delay: Duration::from_nanos(words[1]),
                marked_write_delay: Duration::from_nanos(words[2]),
                marked_write_failures: f64::from_bits(words[3]),
                marked_read_failures: f64::from_bits(words[4]),
                failures: f64::from_bits(words[5]),
            }),
            2 => Self::CutAfter(words[1]),
            3 => Self::PowerOn,
            other => unreachable!("there is no order {other}"),
        }
    }
}

impl Status {
    pub(super) fn to_words(self) -> [u64; 8] {
        [
            self.has_power.into(),
            self.in_flight,
            self.marked_writes_in_flight,
            self.overtaking_reads,
            self.overtaking_writes,
            self.failures,
            self.dropped_writes,
            self.torn_writes,
        ]
    }

    pub(super) fn from_words(words: [u64; 8]) -> Self {
        Self {
            has_power: words[0] != 0,
            in_flight: words[1],
            marked_writes_in_flight: words[2],
            overtaking_reads: words[3],
            overtaking_writes: words[4],
            failures: words[5],
            dropped_writes: words[6],
            torn_writes: words[7],
        }
    }
}
