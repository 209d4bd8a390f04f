//! Reads the default output of blkparse.
//!
//! One I/O appears as several events, of which only one kind may be counted. The best kind that
//! a file has is not known until its end, so meeting a better one starts the recording again.

use super::{Parser, fields, number};
use crate::trace::Op;
use crate::trace::error::quote;
use crate::trace::record::{Fault, Record, SECOND_NS, SECTOR};
use crate::trace::recorder::{Checkpoint, Recorder};

pub(super) const NAME: &str = "blkparse";

const OTHER_ACTION: &str = "blkparse action that is not counted";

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

/// The later the stage, the more the kernel has merged and reordered what was asked of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Completed,
    Dispatched,
    Queued,
}

pub(super) struct Blkparse {
    start: Checkpoint,
    counted: Stage,
    events: u64,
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

    fn stage(&self) -> Option<Stage> {
        match self.action {
            b"Q" => Some(Stage::Queued),
            b"D" => Some(Stage::Dispatched),
            b"C" => Some(Stage::Completed),
            _ => None,
        }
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

/// The sector and count, if the event has them. The bracket that must follow shows that the
/// line was not cut inside a number.
fn extent<'a>(words: &mut impl Iterator<Item = &'a [u8]>) -> Result<Option<(u64, u64)>, ()> {
    match [words.next(), words.next(), words.next(), words.next()] {
        [
            Some(sector),
            Some(b"+"),
            Some(count),
            Some([b'[' | b'(', ..]),
        ] => {
            let whole = |word| number::whole(word).map_err(drop);
            Ok(Some((whole(sector)?, whole(count)?)))
        }
        [Some([b'[' | b'(', ..]), ..] | [Some([b'0'..=b'9', ..]), Some([b'[' | b'(', ..]), ..] => {
            Ok(None)
        }
        _ => Err(()),
    }
}

impl Blkparse {
    pub fn new(recorder: &Recorder) -> Self {
        Blkparse {
            start: recorder.checkpoint(),
            counted: Stage::Completed,
            events: 0,
            volume: Vec::new(),
        }
    }

    fn record(
        &mut self,
        event: &Event,
        extent: Option<(u64, u64)>,
        recorder: &mut Recorder,
    ) -> Result<(), Fault> {
        self.volume.clear();
        self.volume.extend(
            event
                .device
                .iter()
                .map(|&byte| if byte == b',' { b':' } else { byte }),
        );
        let (sector, count) = extent.unwrap_or_default();
        let record = |op| Record {
            op,
            volume: &self.volume,
            offset: (sector, SECTOR),
            length: (count, SECTOR),
            time_ns: Some(event.time_ns),
        };
        let ops = [(b'D', Op::Trim), (b'W', Op::Write), (b'R', Op::Read)];
        let op = ops
            .into_iter()
            .find(|(flag, _)| count > 0 && event.flags.contains(flag));
        // A leading F flushes the device first. A later F asks only that this write be durable.
        let flushes = event.flags.starts_with(b"F");
        match op {
            Some((_, op)) => {
                if flushes {
                    recorder.record(record(Op::Sync))?;
                }
                recorder.record(record(op))
            }
            None if flushes => recorder.record(record(Op::Sync)),
            None => {
                recorder.skip("blkparse event with no sectors", 1);
                Ok(())
            }
        }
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
        match event.stage().filter(|&stage| stage >= self.counted) {
            Some(stage) => {
                let extent = extent(&mut words)
                    .map_err(|()| expected("`sector + count [process]` after the flags"))?;
                if stage > self.counted {
                    self.counted = stage;
                    recorder.roll_back(&self.start);
                    recorder.skip(OTHER_ACTION, self.events);
                }
                self.record(&event, extent, recorder)?;
            }
            None => recorder.skip(OTHER_ACTION, 1),
        }
        self.events += 1;
        Ok(())
    }

    fn is_settled(&self) -> bool {
        self.counted == Stage::Queued
    }
}
