//! Reads the kernel's block events as `perf script`, ftrace and `trace-cmd report` print them.
//!
//! What stands before an event's name varies with each tool's options, and a process may have any
//! name. So only the time is taken from there. What follows the name is the kernel's own text:
//!
//! ```text
//! major,minor flags [bytes] [(command)] sector + count [priority] [process or error]
//! ```

use std::io::Write;

use super::{Parser, Sample, contains, fields, number, number_after};
use crate::trace::Error;
use crate::trace::block::{self, Device, Flags, Io, OneStage, Stage};
use crate::trace::error::quote;
use crate::trace::record::{Fault, SECOND_NS, SECTOR};
use crate::trace::recorder::Recorder;

const STAGES: [(&str, Stage); 8] = [
    ("block_bio_queue:", Stage::Queued),
    ("block_rq_issue:", Stage::Dispatched),
    ("block_io_start:", Stage::Started),
    ("block_rq_complete:", Stage::Completed),
    ("block_io_done:", Stage::Done),
    ("block_rq_insert:", Stage::Inserted),
    ("block_bio_complete:", Stage::BioCompleted),
    ("block_getrq:", Stage::Allocated),
];
const REMAP: &str = "block_bio_remap:";
/// More pairs of stacked devices than a machine has, to bound the search among them.
const MAX_REMAPS: usize = 64;

/// How trace-cmd's remarks begin, and the frames of ftrace's stack traces.
const REMARKS: [&str; 6] = ["cpus=", "version =", "CPU ", "CPU:", "=>", "<stack trace>"];

struct Tracepoints {
    stages: OneStage,
    lost: u64,
    volume: Vec<u8>,
    /// Devices that pass I/O on, each with the one below it.
    remaps: Vec<(Device, Device)>,
}

struct Event<'a> {
    time_ns: Option<u128>,
    /// With its colon, and as perf has it, its group.
    name: &'a [u8],
    details: &'a [u8],
}

struct Details<'a> {
    device: Device,
    flags: &'a [u8],
    sector: u64,
    count: u64,
}

pub(super) fn recognise_perf(sample: &Sample) -> bool {
    let has_group = |event: Event| event.name.iter().filter(|&&byte| byte == b':').count() > 1;
    recognise_ftrace(sample) && sample.texts().filter_map(Event::parse).any(has_group)
}

pub(super) fn recognise_ftrace(sample: &Sample) -> bool {
    let events = || sample.texts().filter_map(Event::parse);
    // Other events may crowd the block events out of the first lines.
    events().any(|event| event.counted().is_some())
        || (events().any(|event| event.time_ns.is_some() && event.name.ends_with(b":"))
            && sample.is_mostly(is_own))
}

pub(super) fn start(
    file: &str,
    sample: &mut Sample,
    recorder: &mut Recorder,
) -> Result<Box<dyn Parser>, Error> {
    sample.drop_titles(file, is_own, recorder);
    let overwritten = sample.comments.iter().find_map(|line| overwritten(line));
    Ok(Box::new(Tracepoints {
        stages: OneStage::new(recorder, block::NOT_COUNTED),
        lost: overwritten.unwrap_or(0),
        volume: Vec::new(),
        remaps: Vec::new(),
    }))
}

fn is_own(line: &[u8]) -> bool {
    Event::parse(line).is_some() || is_remark(line)
}

fn is_remark(line: &[u8]) -> bool {
    // `perf record -g` adds a call chain: an address, a symbol and a file on each line.
    let is_address = |word| number::hexadecimal(word).is_some();
    let line = line.trim_ascii();
    (fields::words(line).next().is_some_and(is_address) && line.ends_with(b")"))
        || (REMARKS.iter()).any(|remark| line.starts_with(remark.as_bytes()))
}

/// From ftrace's `entries-in-buffer/entries-written: 100/250`.
fn overwritten(comment: &[u8]) -> Option<u64> {
    let (_, counts) = str::from_utf8(comment).ok()?.split_once("-written:")?;
    let (kept, written) = counts.split_whitespace().next()?.split_once('/')?;
    written.parse::<u64>().ok()?.checked_sub(kept.parse().ok()?)
}

/// The events that a line reports as lost, in any of the three tools' words.
fn lost(line: &[u8]) -> Option<u64> {
    if !line.starts_with(b"CPU:") {
        return contains(line, "PERF_RECORD_LOST").then(|| number_after(line, "lost").unwrap_or(1));
    }
    let mut words = line.split(|byte| b" []".contains(byte));
    contains(line, "EVENTS").then(|| words.find_map(number::digits).unwrap_or(1))
}

impl<'a> Event<'a> {
    fn parse(line: &'a [u8]) -> Option<Event<'a>> {
        let mut event = Event {
            time_ns: None,
            name: b"",
            details: line,
        };
        let mut is_stamped = false;
        while let Some((word, rest)) = fields::first_word(event.details) {
            // ftrace's `blk` tracer names no event, and goes on with the device.
            if is_stamped && Device::parse(word).is_some() {
                return Some(event);
            }
            event.details = rest;
            let Some(label) = word.strip_suffix(b":") else {
                continue;
            };
            if number::resembles_number(label) {
                is_stamped = true;
                // A clock that counts cycles or events prints no fraction.
                let time = number::time(label, SECOND_NS).ok();
                event.time_ns = time.filter(|_| label.contains(&b'.')).map(|time| time.ns);
            } else if is_stamped || label.starts_with(b"block:") || label.starts_with(b"block_") {
                // The kernel's names are in lower case, so anything else has been changed.
                event.name = word;
                return Some(event).filter(|_| !word[0].is_ascii_uppercase());
            }
        }
        // The function tracer has a time, and no event.
        Some(event).filter(|event| event.time_ns.is_some() && contains(line, " <-"))
    }

    fn is_called(&self, name: &str) -> bool {
        self.name.strip_prefix(b"block:").unwrap_or(self.name) == name.as_bytes()
    }

    /// Its stage and its details, if it is of a kind that can be counted.
    fn counted(&self) -> Option<(Stage, Option<Details<'a>>)> {
        if self.name.is_empty() {
            let (device, rest) = fields::first_word(self.details)?;
            let (action, rest) = fields::first_word(rest)?;
            return Some((Stage::of_letter(action)?, Details::printed(device, rest)));
        }
        let &(_, stage) = STAGES.iter().find(|(name, _)| self.is_called(name))?;
        let printed = fields::first_word(self.details)
            .and_then(|(device, rest)| Details::printed(device, rest));
        Some((stage, printed.or_else(|| Details::raw(self.details))))
    }

    /// From `8,0 W 2056 + 8 <- (253,0) 8`.
    fn remap(&self) -> Option<(Device, Device)> {
        let mut words = fields::words(self.details);
        let below = Device::parse(words.next()?)?;
        let above = words.find_map(|word| word.strip_prefix(b"(")?.strip_suffix(b")"))?;
        Some((Device::parse(above)?, below))
    }
}

impl<'a> Details<'a> {
    fn printed(device: &[u8], rest: &'a [u8]) -> Option<Details<'a>> {
        let (flags, rest) = fields::first_word(rest)?;
        // The bracket shows that the line was not cut inside a number.
        let extent = &rest[..memchr::memchr(b'[', rest)?];
        let (sector, count) = match memchr::memchr(b'+', extent) {
            Some(plus) => (
                number::whole(fields::words(&extent[..plus]).next_back()?).ok()?,
                number::whole(fields::words(&extent[plus + 1..]).next()?).ok()?,
            ),
            // The `blk` tracer prints no extent for a flush, nor for a raw command.
            None if fields::words(extent).count() <= 1 || extent.contains(&b'(') => (0, 0),
            None => return None,
        };
        Some(Details {
            device: Device::parse(device)?,
            flags: Some(flags).filter(|flags| Flags::resemble(flags))?,
            sector,
            count,
        })
    }

    /// The fields by name, as with `trace-cmd report -R`, or when a tool cannot follow the
    /// kernel's format.
    fn raw(details: &'a [u8]) -> Option<Details<'a>> {
        let field =
            |name: &str| fields::words(details).find_map(|word| word.strip_prefix(name.as_bytes()));
        let whole = |name| number::whole(field(name)?).ok();
        Some(Details {
            device: Device(whole("dev=")?.try_into().ok()?),
            flags: field("rwbs=").filter(|flags| Flags::resemble(flags))?,
            sector: whole("sector=")?,
            count: whole("nr_sector=")?,
        })
    }
}

impl Parser for Tracepoints {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        let expected = |what: &str| Fault::from(format!("expected {what}, found {}", quote(line)));
        let Some(event) = Event::parse(line) else {
            match lost(line) {
                Some(events) => self.lost = self.lost.saturating_add(events),
                None if is_remark(line) => {}
                None => return Err(expected("an event, as in `1.5: block_rq_issue: ...`")),
            }
            return Ok(());
        };
        let counted = event.counted();
        let Some((stage, details)) = counted.filter(|&(stage, _)| self.stages.counts(stage)) else {
            if event.is_called(REMAP)
                && let Some(remap) = event.remap()
                && self.remaps.len() < MAX_REMAPS
                && !self.remaps.contains(&remap)
            {
                self.remaps.push(remap);
            }
            self.stages.pass_over(recorder);
            return Ok(());
        };
        let details = details.ok_or_else(|| {
            expected("`major,minor flags ... sector + count [process]` after the event's name")
        })?;
        self.volume.clear();
        // Writing to a vector cannot fail.
        drop(write!(self.volume, "{}", details.device));
        let io = Io {
            volume: &self.volume,
            flags: Flags::parse(details.flags),
            sector: details.sector,
            length: (details.count, SECTOR),
            time_ns: event.time_ns,
        };
        self.stages.count(stage, recorder, |recorder| {
            io.record(recorder, block::NO_SECTORS)
        })
    }

    fn is_settled(&self) -> bool {
        self.stages.is_settled()
    }

    fn finish(&self, file: &str, recorder: &mut Recorder) {
        recorder.warn_of_losses(file, self.lost);
        let is_counted = |device: &Device| recorder.has_volume(device.to_string().as_bytes());
        let mut remaps = self.remaps.iter().filter(|(above, below)| above != below);
        if let Some((above, below)) = remaps.find(|(a, b)| is_counted(a) && is_counted(b)) {
            recorder.warn(format!(
                "{file}: device {above} lies on {below}, so its I/O is counted on both; \
                 choose one with --volume"
            ));
        }
    }
}
