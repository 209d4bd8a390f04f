//! Reads strace's output. The calls that carry an offset are requests, and each file is a volume.

mod descriptors;
mod line;

use std::collections::HashMap;

use memchr::memmem;

use super::{Parser, Sample, whole};
use crate::trace::error::quote;
use crate::trace::record::{BYTE, Fault, Record};
use crate::trace::recorder::Recorder;
use crate::trace::{Error, Op};
use descriptors::{Descriptors, is_birth};
use line::{Body, Call, Line, Pid, Time};

const NO_OFFSET: &str = "read or write with no offset";

#[derive(Default)]
struct Strace {
    descriptors: Descriptors,
    unfinished: HashMap<Pid, Vec<u8>>,
    /// The thread that is inside a call that makes another. The child may speak before it returns.
    parent: Option<Pid>,
    /// The start of a line that one of strace's own messages broke in two.
    broken: Vec<u8>,
    elapsed_ns: u128,
    in_summary: bool,
    has_bare_descriptors: bool,
    /// The first threads with no birth that used a descriptor, which may or may not be shared.
    strangers: Vec<Pid>,
}

pub(super) fn recognise(sample: &Sample) -> bool {
    let lines = || sample.texts().filter_map(Line::parse);
    lines().any(|line| matches!(line.body, Body::Call(_) | Body::Unfinished(_)))
        && 2 * lines().count() >= sample.texts().take_while(|line| !is_summary(line)).count()
}

pub(super) fn start(
    file: &str,
    sample: &mut Sample,
    recorder: &mut Recorder,
) -> Result<Box<dyn Parser>, Error> {
    sample.drop_titles(file, |line| Line::parse(line).is_some(), recorder);
    Ok(Box::new(Strace::default()))
}

fn is_summary(line: &[u8]) -> bool {
    line.starts_with(b"% time")
}

impl Strace {
    fn time_ns(&mut self, time: Time) -> u128 {
        match time {
            Time::Clock(ns) => ns,
            Time::SinceLastLine(ns) => {
                self.elapsed_ns += ns;
                self.elapsed_ns
            }
        }
    }

    /// strace starts and stops naming threads as they come and go, even within one call.
    fn take_unfinished(&mut self, pid: Pid) -> Option<Vec<u8>> {
        let pid = match pid {
            _ if self.unfinished.contains_key(&pid) => pid,
            Some(_) => None,
            None => *self.unfinished.keys().min()?,
        };
        self.parent.take_if(|parent| *parent == pid);
        self.unfinished.remove(&pid)
    }

    fn take(&mut self, text: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        let expected = || {
            let found = quote(text);
            Fault::from(format!(
                "expected a system call, as in `pread64(3, ...) = 4096`, found {found} \
                 (`strace -o FILE` keeps the program's own output apart)"
            ))
        };
        self.in_summary |= is_summary(text);
        let Some(line) = Line::parse(text) else {
            return self.in_summary.then_some(()).ok_or_else(expected);
        };
        let (pid, time_ns) = (line.pid, line.time.map(|time| self.time_ns(time)));
        if let Some(parent) = self.parent
            && !self.descriptors.saw_birth(pid)
            && !self.unfinished.contains_key(&pid)
            && !matches!(line.body, Body::Resumed(_) | Body::Remark)
            && let Some(call) = self.unfinished.get(&parent)
        {
            self.descriptors.bear(parent, pid, call);
        }
        match line.body {
            Body::Call(call) => return self.record(pid, &call, time_ns, recorder),
            Body::Unfinished(start) => {
                if line::split_name(start).is_some_and(|(name, _)| is_birth(name)) {
                    self.parent = Some(pid);
                }
                self.unfinished.insert(pid, start.into());
            }
            Body::Resumed(rest) => match self.take_unfinished(pid) {
                Some(start) => {
                    let whole = [&start, rest].concat();
                    let call = Call::parse(&whole).ok_or_else(expected)?;
                    return self.record(pid, &call, time_ns, recorder);
                }
                None => recorder.skip("call that began before the trace", 1),
            },
            Body::Exit => self.descriptors.bury(pid),
            Body::Remark => {}
        }
        Ok(())
    }

    fn record(
        &mut self,
        pid: Pid,
        call: &Call,
        time_ns: Option<u128>,
        recorder: &mut Recorder,
    ) -> Result<(), Fault> {
        let mut skip = |reason| {
            recorder.skip(reason, 1);
            Ok(())
        };
        let (op, offset) = match call.name {
            b"pread64" | b"pread" | b"preadv" => (Op::Read, call.argument_from_end(0)),
            b"pwrite64" | b"pwrite" | b"pwritev" => (Op::Write, call.argument_from_end(0)),
            b"preadv2" => (Op::Read, call.argument_from_end(1)),
            b"pwritev2" => (Op::Write, call.argument_from_end(1)),
            b"fsync" | b"fdatasync" => (Op::Sync, &b"0"[..]),
            b"read" | b"write" | b"readv" | b"writev" => return skip(NO_OFFSET),
            b"io_submit" | b"io_uring_enter" => return skip("call for asynchronous I/O"),
            _ => {
                self.descriptors.observe(pid, call);
                return skip("other system call");
            }
        };
        let Some(moved_bytes) = call.result else {
            return skip("call that failed");
        };
        if offset == b"-1" {
            return skip(NO_OFFSET);
        }
        let offset = whole(offset, "an offset in bytes")?;
        recorder.record(Record {
            op,
            volume: &self.file(pid, call)?,
            offset: (offset, BYTE),
            length: (moved_bytes, BYTE),
            time_ns,
        })
    }

    /// The file's path, or failing that, its descriptor.
    fn file(&mut self, pid: Pid, call: &Call) -> Result<Vec<u8>, String> {
        if let Some(path) = call.descriptor_path() {
            return Ok(path);
        }
        let descriptor = call
            .descriptor()
            .ok_or_else(|| format!("expected a descriptor, found {}", quote(call.arguments)))?;
        let is_stranger = pid.is_some() && !self.descriptors.saw_birth(pid);
        if is_stranger && self.strangers.len() < 2 && !self.strangers.contains(&pid) {
            self.strangers.push(pid);
        }
        let path = self.descriptors.path(pid, descriptor);
        self.has_bare_descriptors |= path.is_none();
        Ok(path.map_or_else(|| descriptor.to_string().into(), |path| path.to_vec()))
    }
}

impl Parser for Strace {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        let message = (line.trim_ascii_end().ends_with(b"tached"))
            .then(|| memmem::rfind(line, b"strace: Process "))
            .flatten();
        if let Some(at) = message {
            self.broken.extend(&line[..at]);
            return Ok(());
        }
        if self.broken.is_empty() {
            return self.take(line, recorder);
        }
        let whole = [&std::mem::take(&mut self.broken)[..], b" ", line].concat();
        self.take(&whole, recorder)
    }

    fn finish(&self, file: &str, recorder: &mut Recorder) {
        recorder.skip("call that never returned", self.unfinished.len() as u64);
        let guess = if self.has_bare_descriptors {
            "each descriptor is taken for one file, even if it was reused"
        } else if self.strangers.len() > 1 {
            "all processes are taken to share their descriptors"
        } else {
            return;
        };
        recorder.warn(format!("{file}: {guess}; `strace -y` names the files"));
    }
}
