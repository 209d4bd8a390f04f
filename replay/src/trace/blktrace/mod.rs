//! Reads blktrace's binary records, as `linux/blktrace_api.h` lays them out.
//!
//! Each processor's events go to a file of their own, or in batches to one pipe. So events are
//! gathered until another format or the end of the trace comes, and only then put in order.

mod by_time;
pub(super) mod siblings;

use std::io::{self, BufRead, BufReader, Read};

use super::block::{self, Device, Flags, Io, Stage};
use super::record::BYTE;
use super::recorder::Recorder;
use super::{Error, Op};
use by_time::ByTime;

pub(super) const NAME: &str = "blktrace";

/// The version follows it, in the low byte.
const MAGIC: u32 = 0x0065_6174;
const MAX_RECORD_BYTES: usize = 64;

/// An action has what happened in its low byte, and these categories from bit 16.
const WRITE: u32 = 1 << 17;
const FLUSH: u32 = 1 << 18;
const PASSTHROUGH: u32 = 1 << 25;
const NOTIFY: u32 = 1 << 26;
const DISCARD: u32 = 1 << 29;

/// How a file's records are laid out. It is the byte order of the machine that was traced.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Layout {
    is_big_endian: bool,
    version: u8,
}

#[derive(Clone, Copy)]
struct Event {
    time_ns: u64,
    sector: u64,
    bytes: u32,
    action: u32,
    device: u32,
}

pub(super) fn recognise(head: &[u8]) -> bool {
    Layout::of(head).is_some_and(|layout| layout.record_bytes().is_some())
}

impl Layout {
    fn of(record: &[u8]) -> Option<Layout> {
        let magic = *record.first_chunk()?;
        let orders = [
            (false, u32::from_le_bytes(magic)),
            (true, u32::from_be_bytes(magic)),
        ];
        let (is_big_endian, magic) = orders.into_iter().find(|(_, magic)| magic >> 8 == MAGIC)?;
        Some(Layout {
            is_big_endian,
            version: magic as u8,
        })
    }

    fn record_bytes(self) -> Option<usize> {
        match self.version {
            7 => Some(48),
            8 => Some(MAX_RECORD_BYTES),
            _ => None,
        }
    }

    /// The event, its processor, and how many bytes of payload follow the record.
    fn decode(self, record: &[u8]) -> (Event, u64, u64) {
        let field = |at: usize, bytes: usize| {
            let bytes = record[at..at + bytes].iter();
            let push = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
            match self.is_big_endian {
                true => bytes.fold(0, push),
                false => bytes.rev().fold(0, push),
            }
        };
        // Version 8 widens the action, which moves all that follows.
        let (action, device_at) = match self.version {
            7 => (field(28, 4), 36),
            _ => (field(32, 8), 40),
        };
        let event = Event {
            time_ns: field(8, 8),
            sector: field(16, 8),
            bytes: field(24, 4) as u32,
            action: action as u32,
            device: field(device_at, 4) as u32,
        };
        (event, field(device_at + 4, 4), field(device_at + 10, 2))
    }
}

impl Event {
    fn stage(&self) -> Option<Stage> {
        match self.action as u8 {
            1 => Some(Stage::Queued),
            7 => Some(Stage::Dispatched),
            8 => Some(Stage::Completed),
            _ => None,
        }
    }

    fn flags(&self) -> Flags {
        let has = |category| self.action & category != 0;
        Flags {
            flushes: has(FLUSH),
            op: match () {
                () if has(PASSTHROUGH) => None,
                () if has(DISCARD) => Some(Op::Trim),
                () if has(WRITE) => Some(Op::Write),
                () => Some(Op::Read),
            },
        }
    }
}

/// The events of the blktrace files that have been read but not yet recorded.
#[derive(Default)]
pub(super) struct Gathered {
    files: Vec<String>,
    /// Those of the best stage so far.
    events: ByTime,
    stage: Stage,
    all_events: u64,
    first_processor: Option<u64>,
    has_other_processors: bool,
}

impl Gathered {
    pub fn files(&self) -> usize {
        self.files.len()
    }

    pub fn read(&mut self, name: &str, input: &mut dyn Read) -> Result<(), Error> {
        self.files.push(name.into());
        let mut input = BufReader::new(input);
        let mut record = [0; MAX_RECORD_BYTES];
        for number in 1u64.. {
            let at = || format!("{name}: record {number}");
            let unreadable = |error| Error::unreadable(&at(), error);
            if input.fill_buf().map_err(unreadable)?.is_empty() {
                break;
            }
            input.read_exact(&mut record[..4]).map_err(unreadable)?;
            let layout = Layout::of(&record);
            let Some((layout, bytes)) = layout.zip(layout.and_then(Layout::record_bytes)) else {
                let message = "expected blktrace's magic number, with version 7 or 8";
                return Err(Error::in_file(&at(), message));
            };
            input
                .read_exact(&mut record[4..bytes])
                .map_err(unreadable)?;
            let (event, processor, payload_bytes) = layout.decode(&record);
            let payload = io::copy(&mut (&mut input).take(payload_bytes), &mut io::sink());
            if payload.map_err(unreadable)? < payload_bytes {
                return Err(unreadable(io::ErrorKind::UnexpectedEof.into()));
            }
            // A notice names a process, or gives the time of day.
            if event.action & NOTIFY == 0 {
                self.add(event, processor).map_err(Error::Spool)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, event: Event, processor: u64) -> io::Result<()> {
        self.all_events += 1;
        self.has_other_processors |= *self.first_processor.get_or_insert(processor) != processor;
        let Some(stage) = event.stage().filter(|&stage| stage >= self.stage) else {
            return Ok(());
        };
        if stage > self.stage {
            (self.stage, self.events) = (stage, ByTime::default());
        }
        self.events.push(event)
    }

    /// Records all that was gathered, in order of time. `was_warned` is of missing siblings.
    pub fn record(self, was_warned: bool, recorder: &mut Recorder) -> Result<(), Error> {
        let Some(name) = self.files.first() else {
            return Ok(());
        };
        if let Some(processor) = self.first_processor
            && !(was_warned || self.has_other_processors || self.files.len() > 1)
        {
            recorder.warn(format!(
                "{name}: all events are from processor {processor}; if blktrace wrote a file for \
                 other processors too, give them all"
            ));
        }
        recorder.start_file(NAME);
        recorder.skip(block::NOT_COUNTED, self.all_events - self.events.len());
        let mut events = self.events.into_sorted().map_err(Error::Spool)?;
        let (mut device, mut volume) = (None, String::new());
        while !recorder.is_full()
            && let Some(event) = events.next().map_err(Error::Spool)?
        {
            if device.replace(event.device) != Some(event.device) {
                volume = Device(event.device).to_string();
            }
            let io = Io {
                volume: volume.as_bytes(),
                flags: event.flags(),
                sector: event.sector,
                length: (event.bytes.into(), BYTE),
                time_ns: Some(event.time_ns.into()),
            };
            if let Err(fault) = io.record(recorder, block::NO_SECTORS) {
                let time_ns = event.time_ns;
                recorder.tolerate(fault, |message| {
                    Error::in_file(name, format!("the event at {time_ns} ns: {message}"))
                })?;
            }
        }
        Ok(())
    }
}
