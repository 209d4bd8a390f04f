//! Reads the output of bcc's biosnoop, in its Python and its libbpf form.
//!
//! ```text
//! TIME COMM PID DISK T SECTOR BYTES [P] [QUE(ms)] LAT(ms)
//! ```
//!
//! A process's name may hold spaces and a disk's may be missing, so rows are read from the right.

use super::{Parser, Sample, contains, fields, number, number_after};
use crate::trace::Error;
use crate::trace::block::{self, Flags, Io};
use crate::trace::error::quote;
use crate::trace::record::{BYTE, Fault, SECTOR_BYTES};
use crate::trace::recorder::Recorder;

const UNNAMED_DISK: &[u8] = b"?";

#[derive(Default)]
struct Biosnoop {
    lost: u64,
}

pub(super) fn recognise(sample: &Sample) -> bool {
    // With no header, as after `grep`, most lines must be rows.
    let names_disk = |io: Io| io.volume != UNNAMED_DISK;
    sample.texts().any(is_header)
        || (sample.texts().filter_map(row).any(names_disk) && sample.is_mostly(is_own))
}

pub(super) fn start(
    file: &str,
    sample: &mut Sample,
    recorder: &mut Recorder,
) -> Result<Box<dyn Parser>, Error> {
    sample.drop_titles(file, is_own, recorder);
    Ok(Box::new(Biosnoop::default()))
}

fn is_header(line: &[u8]) -> bool {
    let names = ["COMM", "PID", "DISK", "T", "SECTOR", "BYTES"].map(str::as_bytes);
    fields::words(line).skip(1).take(names.len()).eq(names)
}

fn is_own(line: &[u8]) -> bool {
    row(line).is_some() || is_remark(line)
}

fn is_remark(line: &[u8]) -> bool {
    is_header(line) || line.trim_ascii() == b"^C" || lost(line).is_some()
}

/// From `Possibly lost 7 samples` or `lost 7 events on CPU #1`.
fn lost(line: &[u8]) -> Option<u64> {
    number_after(line, "lost").filter(|_| contains(line, "samples") || contains(line, "events"))
}

fn row(line: &[u8]) -> Option<Io<'_>> {
    let (time, rest) = fields::first_word(line.strip_prefix(b"^C").unwrap_or(line))?;
    let mut words = fields::words(rest).rev().peekable();
    let is_latency = |word: &&[u8]| word.contains(&b'.') && number::resembles_number(word);
    words.next_if(is_latency)?;
    words.next_if(is_latency);
    // Random or sequential.
    words.next_if(|word| matches!(*word, b"R" | b"S"));
    let bytes = number::digits(words.next()?)?;
    let sector = match words.next()? {
        b"-1" => u64::MAX,
        word => number::whole(word).ok()?,
    };
    let flags = words.next().filter(|word| Flags::resemble(word))?;
    let disk = words.next_if(|word| number::digits(word).is_none());
    let _pid = number::digits(words.next()?)?;
    // The rest are commands for the device itself, such as an inquiry.
    let moves_sectors = sector != u64::MAX && bytes.is_multiple_of(SECTOR_BYTES);
    Some(Io {
        volume: disk.unwrap_or(UNNAMED_DISK),
        flags: Flags::parse(flags),
        sector,
        length: (if moves_sectors { bytes } else { 0 }, BYTE),
        time_ns: Some(number::seconds_or_time_of_day(time).filter(|_| time.contains(&b'.'))?),
    })
}

impl Parser for Biosnoop {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        if let Some(io) = row(line) {
            return io.record(recorder, block::NO_SECTORS);
        }
        if !is_remark(line) {
            let found = quote(line);
            return Err(format!(
                "expected a biosnoop row (time, process, pid, disk, type, sector, bytes, \
                 latency), found {found}"
            )
            .into());
        }
        self.lost = self.lost.saturating_add(lost(line).unwrap_or(0));
        Ok(())
    }

    fn finish(&self, file: &str, recorder: &mut Recorder) {
        recorder.warn_of_losses(file, self.lost);
    }
}
