//! The text that recording tools print. Each tool has a parser of its own.

mod biosnoop;
mod blkparse;
mod blkreplay;
mod fio;
mod fio_latency;
mod strace;
mod tracepoints;

use super::sample::Sample;
use super::{Parser, fields, number};
use crate::trace::Error;
use crate::trace::recorder::Recorder;

pub(super) struct Tool {
    pub name: &'static str,
    /// Whether the first lines can only be this tool's.
    pub recognise: fn(&Sample) -> bool,
    pub start: Start,
}

/// Makes a file's parser, and takes out of the sample what stands above the tool's own lines.
type Start = fn(&str, &mut Sample, &mut Recorder) -> Result<Box<dyn Parser>, Error>;

/// In the order in which they are tried.
pub(super) static TOOLS: [Tool; 8] = [
    Tool {
        name: fio::NAME,
        recognise: |sample| sample.texts().any(fio::is_header),
        start: |_, _, _| Ok(Box::new(fio::Fio::default())),
    },
    Tool {
        name: "blkparse",
        recognise: |sample| sample.texts().any(blkparse::is_event),
        start: |_, sample, recorder| {
            sample.drop_preamble();
            Ok(Box::new(blkparse::Blkparse::new(recorder)))
        },
    },
    Tool {
        name: "strace",
        recognise: strace::recognise,
        start: strace::start,
    },
    Tool {
        name: "perf",
        recognise: tracepoints::recognise_perf,
        start: tracepoints::start,
    },
    Tool {
        name: "ftrace",
        recognise: tracepoints::recognise_ftrace,
        start: tracepoints::start,
    },
    Tool {
        name: "biosnoop",
        recognise: biosnoop::recognise,
        start: biosnoop::start,
    },
    Tool {
        name: "blkreplay",
        recognise: blkreplay::recognise,
        start: blkreplay::start,
    },
    Tool {
        name: "fio-lat",
        recognise: fio_latency::recognise,
        start: fio_latency::start,
    },
];

fn whole(field: &[u8], what: &str) -> Result<u64, String> {
    number::whole(field).map_err(|flaw| format!("expected {what}, {}", flaw.explain(field)))
}

fn contains(line: &[u8], text: &str) -> bool {
    memchr::memmem::find(line, text.as_bytes()).is_some()
}

/// The number right after this word.
fn number_after(line: &[u8], word: &str) -> Option<u64> {
    let mut words = fields::words(line).skip_while(|other| *other != word.as_bytes());
    number::digits(words.nth(1)?)
}
