//! Reads fio's I/O logs, versions 2 and 3.

use super::{Parser, fields, number, whole};
use crate::trace::Op;
use crate::trace::error::quote;
use crate::trace::record::{BYTE, Fault, MICROSECOND_NS, Record};
use crate::trace::recorder::Recorder;

pub(super) const NAME: &str = "fio";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    /// Time passes only in `wait` lines.
    Two,
    /// Every line begins with its time.
    Three,
}

#[derive(Default)]
pub(super) struct Fio {
    version: Option<Version>,
    waited_ns: u128,
}

pub(super) fn is_header(line: &[u8]) -> bool {
    line.starts_with(b"fio version ") && line.trim_ascii_end().ends_with(b" iolog")
}

/// Splits off the last word. Lines are read from the right, since a file name may hold spaces.
fn split_last(text: &[u8]) -> (&[u8], &[u8]) {
    let start = text
        .iter()
        .rposition(u8::is_ascii_whitespace)
        .map_or(0, |blank| blank + 1);
    (text[..start].trim_ascii_end(), &text[start..])
}

impl Parser for Fio {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        let expected = |what: &str| Err(format!("expected {what}, found {}", quote(line)).into());
        let mut rest = line.trim_ascii();
        // fio appends to a log that exists, so a header can come again.
        if self.version.is_none() || is_header(rest) {
            self.version = Some(match rest {
                b"fio version 2 iolog" => Version::Two,
                b"fio version 3 iolog" => Version::Three,
                _ => return expected("`fio version 2 iolog` or `fio version 3 iolog`"),
            });
            recorder.start_file(NAME);
            return Ok(());
        }
        let mut time_ns = self.waited_ns;
        if self.version == Some(Version::Three) {
            let time = fields::words(rest).next().unwrap_or_default();
            time_ns =
                u128::from(whole(time, "a time in microseconds")?) * u128::from(MICROSECOND_NS);
            rest = rest[time.len()..].trim_ascii_start();
        }

        let (mut file, mut action) = split_last(rest);
        let mut extent = None;
        if number::resembles_number(action) {
            let (before_offset, offset) = split_last(file);
            if !number::resembles_number(offset) {
                return expected("a file, an action, an offset and a length");
            }
            extent = Some((
                whole(offset, "an offset in bytes")?,
                whole(action, "a length in bytes")?,
            ));
            (file, action) = split_last(before_offset);
        }
        let op = match (action, extent) {
            _ if file.is_empty() => return expected("a file and an action"),
            (b"read", Some(_)) => Op::Read,
            (b"write", Some(_)) => Op::Write,
            (b"trim", Some(_)) => Op::Trim,
            (b"sync" | b"datasync" | b"sync_file_range", _) => Op::Sync,
            (b"add" | b"open" | b"close", None) => {
                recorder.skip("fio add, open or close", 1);
                return Ok(());
            }
            (b"wait", Some((microseconds, _))) => {
                self.waited_ns += u128::from(microseconds) * u128::from(MICROSECOND_NS);
                recorder.skip("fio wait", 1);
                return Ok(());
            }
            _ => {
                return expected(
                    "a file and then add, open or close; or read, write, trim, sync, datasync or wait with two numbers",
                );
            }
        };
        let (offset, length) = extent.unwrap_or_default();
        recorder.record(Record {
            op,
            volume: file,
            offset: (offset, BYTE),
            length: (length, BYTE),
            time_ns: Some(time_ns),
        })
    }

    fn finish(&self, _file: &str, recorder: &mut Recorder) {
        if self.version == Some(Version::Two) && self.waited_ns == 0 {
            recorder.disown_times();
        }
    }
}
