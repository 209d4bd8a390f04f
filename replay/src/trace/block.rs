//! What the recorders of Linux's block layer share: its flags, and the stages of one I/O.

use super::Op;
use super::record::{Fault, Record, SECTOR, Unit};
use super::recorder::{Checkpoint, Recorder};

pub(super) const NOT_COUNTED: &str = "event of a kind that is not counted";
pub(super) const NO_SECTORS: &str = "event that reads or writes no sectors";

/// Where an I/O was seen, from the least telling stage to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// Only some I/Os pass these first three, depending on the device and its scheduler.
    #[default]
    Allocated,
    BioCompleted,
    Inserted,
    /// All pass the next four, but merged and reordered.
    Done,
    Completed,
    Started,
    Dispatched,
    /// What was asked of the kernel.
    Queued,
}

impl Stage {
    /// The stage of one of blktrace's actions, if it is ever counted.
    pub fn of_letter(action: &[u8]) -> Option<Stage> {
        match action {
            b"Q" => Some(Stage::Queued),
            b"D" => Some(Stage::Dispatched),
            b"C" => Some(Stage::Completed),
            _ => None,
        }
    }
}

/// Counts the events of one stage only. The best stage that a file has is not known until its
/// end, so meeting a better one starts the recording again.
pub(super) struct OneStage {
    start: Checkpoint,
    counted: Stage,
    events: u64,
    skip_reason: &'static str,
}

impl OneStage {
    pub fn new(recorder: &Recorder, skip_reason: &'static str) -> Self {
        OneStage {
            start: recorder.checkpoint(),
            counted: Stage::default(),
            events: 0,
            skip_reason,
        }
    }

    pub fn counts(&self, stage: Stage) -> bool {
        stage >= self.counted
    }

    pub fn pass_over(&mut self, recorder: &mut Recorder) {
        recorder.skip(self.skip_reason, 1);
        self.events += 1;
    }

    /// Runs `record` for an event of a stage that [`counts`](Self::counts).
    pub fn count(
        &mut self,
        stage: Stage,
        recorder: &mut Recorder,
        record: impl FnOnce(&mut Recorder) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if stage > self.counted {
            self.counted = stage;
            recorder.roll_back(&self.start);
            recorder.skip(self.skip_reason, self.events);
        }
        record(recorder)?;
        self.events += 1;
        Ok(())
    }

    pub fn is_settled(&self) -> bool {
        self.counted == Stage::Queued
    }
}

#[derive(Clone, Copy)]
pub(super) struct Flags {
    /// The device is flushed first.
    pub flushes: bool,
    pub op: Option<Op>,
}

impl Flags {
    /// Reads the letters that the kernel calls `rwbs`, such as `RA` or `FWFS`.
    pub fn parse(letters: &[u8]) -> Flags {
        let ops = [(b'D', Op::Trim), (b'W', Op::Write), (b'R', Op::Read)];
        // `ZR` resets a zone.
        let is_set = |(letter, _): &(u8, Op)| letters.contains(letter) && letters[0] != b'Z';
        Flags {
            // A later F asks only that this write be durable.
            flushes: letters.starts_with(b"F"),
            op: ops.into_iter().find(is_set).map(|(_, op)| op),
        }
    }

    pub fn resemble(word: &[u8]) -> bool {
        matches!(word, [b'R' | b'W' | b'D' | b'F' | b'N' | b'Z', rest @ ..]
            if rest.len() < 8 && rest.iter().all(u8::is_ascii_uppercase))
    }
}

pub(super) struct Io<'a> {
    pub volume: &'a [u8],
    pub flags: Flags,
    pub sector: u64,
    pub length: (u64, Unit),
    pub time_ns: Option<u128>,
}

impl Io<'_> {
    /// Records a sync, a transfer or both. With neither, it is skipped for this reason.
    pub fn record(&self, recorder: &mut Recorder, skip_reason: &'static str) -> Result<(), Fault> {
        let record = |op| Record {
            op,
            volume: self.volume,
            offset: (self.sector, SECTOR),
            length: self.length,
            time_ns: self.time_ns,
        };
        if self.flags.flushes {
            recorder.record(record(Op::Sync))?;
        }
        match self.flags.op.filter(|_| self.length.0 > 0) {
            Some(op) => recorder.record(record(op))?,
            None if self.flags.flushes => {}
            None => recorder.skip(skip_reason, 1),
        }
        Ok(())
    }
}

/// A device's number, as the kernel keeps it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Device(pub u32);

impl Device {
    const MINOR_BITS: u32 = 20;

    /// From `major,minor`.
    pub fn parse(word: &[u8]) -> Option<Device> {
        let (major, minor) = str::from_utf8(word).ok()?.split_once(',')?;
        let (major, minor): (u32, u32) = (major.parse().ok()?, minor.parse().ok()?);
        let number = major.checked_mul(1 << Self::MINOR_BITS)?;
        (minor >> Self::MINOR_BITS == 0).then_some(Device(number | minor))
    }
}

impl std::fmt::Display for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let minor = self.0 & ((1 << Self::MINOR_BITS) - 1);
        write!(f, "{}:{minor}", self.0 >> Self::MINOR_BITS)
    }
}
