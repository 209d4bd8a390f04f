//! Reads the output of blkparse, with or without the process at the end of each event.

use super::{Parser, fields, number};
use crate::trace::block::{Flags, Io, OneStage, Stage};
use crate::trace::error::quote;
use crate::trace::record::{Fault, SECOND_NS, SECTOR};
use crate::trace::recorder::Recorder;

/// How the lines of blkparse's own remarks and statistics begin.
const REMARKS: [&str; 12] = [
    "Input file",
    "Trace started",
    "Read",
    "Write",
    "PC ",
    "IO unplugs",
    "Allocation wait",
    "Dispatch wait",
    "Completion wait",
    "Throughput",
    "Events",
    "Skips",
];

pub(super) struct Blkparse {
    stages: OneStage,
    /// Once events have been seen to end in brackets, one without them was cut.
    has_brackets: bool,
    volume: Vec<u8>,
}

/// The part of a line that all events share.
struct Event<'a> {
    device: &'a [u8],
    time_ns: u128,
    action: &'a [u8],
    flags: &'a [u8],
}

impl<'a> Event<'a> {
    fn parse(words: &mut impl Iterator<Item = &'a [u8]>) -> Option<Event<'a>> {
        let is_digits = |word: &&[u8]| !word.is_empty() && word.iter().all(u8::is_ascii_digit);
        let is_letters = |word: &&[u8]| word.iter().all(u8::is_ascii_alphabetic);
        let device = words.next()?;
        let comma = memchr::memchr(b',', device)?;
        if !is_digits(&&device[..comma]) || !is_digits(&&device[comma + 1..]) {
            return None;
        }
        let _cpu = words.next().filter(is_digits)?;
        let _sequence = words.next().filter(is_digits)?;
        // The seconds are printed as a signed 32-bit number, so a stray time can be negative.
        let ([b'-', time @ ..] | time) = words.next()?;
        let time_ns = number::time(time, SECOND_NS).ok()?.ns;
        let _pid = words.next().filter(is_digits)?;
        let action = words.next().filter(is_letters)?;
        let flags = words.next().filter(is_letters)?;
        Some(Event {
            device,
            time_ns,
            action,
            flags,
        })
    }
}

pub(super) fn is_event(line: &[u8]) -> bool {
    Event::parse(&mut fields::words(line)).is_some()
}

fn is_remark(line: &[u8]) -> bool {
    let line = line.trim_ascii();
    // Such as `CPU0 (8,16):`, or with `-s` a process and its id.
    let is_heading = (line.ends_with(b"):") || line.ends_with(b")"))
        && memchr::memmem::find(line, b" (").is_some();
    is_heading
        || REMARKS
            .iter()
            .any(|remark| line.starts_with(remark.as_bytes()))
}

impl Blkparse {
    pub fn new(recorder: &Recorder) -> Self {
        Blkparse {
            stages: OneStage::new(recorder, "blkparse action that is not counted"),
            has_brackets: false,
            volume: Vec::new(),
        }
    }

    /// The sector and count, which are zero if the event has none.
    fn extent<'a>(&mut self, words: &mut impl Iterator<Item = &'a [u8]>) -> Option<(u64, u64)> {
        let is_bracket = |word: Option<&[u8]>| matches!(word, Some([b'[' | b'(', ..]));
        let (extent, after) = match [words.next(), words.next(), words.next(), words.next()] {
            [Some(sector), Some(b"+"), Some(count), after] => (
                (number::whole(sector).ok()?, number::whole(count).ok()?),
                after,
            ),
            [Some([b'0'..=b'9', ..]), after, ..] | [after, ..]
                if after.is_none() || is_bracket(after) =>
            {
                ((0, 0), after)
            }
            _ => return None,
        };
        self.has_brackets |= is_bracket(after);
        (is_bracket(after) || !self.has_brackets).then_some(extent)
    }
}

impl Parser for Blkparse {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        let expected = |what: &str| Fault::from(format!("expected {what}, found {}", quote(line)));
        let mut words = fields::words(line);
        let Some(event) = Event::parse(&mut words) else {
            if is_remark(line) {
                return Ok(());
            }
            return Err(expected(
                "a blkparse event (major,minor, CPU, sequence, time, pid, action, flags)",
            ));
        };
        let stage = Stage::of_letter(event.action);
        let Some(stage) = stage.filter(|&stage| self.stages.counts(stage)) else {
            self.stages.pass_over(recorder);
            return Ok(());
        };
        let (sector, count) = self
            .extent(&mut words)
            .ok_or_else(|| expected("`sector + count [process]` after the flags"))?;
        let colon = |&byte| if byte == b',' { b':' } else { byte };
        self.volume.clear();
        self.volume.extend(event.device.iter().map(colon));
        let io = Io {
            volume: &self.volume,
            flags: Flags::parse(event.flags),
            sector,
            length: (count, SECTOR),
            time_ns: Some(event.time_ns),
        };
        self.stages.count(stage, recorder, |recorder| {
            io.record(recorder, "blkparse event with no sectors")
        })
    }

    fn is_settled(&self) -> bool {
        self.stages.is_settled()
    }
}
