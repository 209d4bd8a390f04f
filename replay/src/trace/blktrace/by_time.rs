//! Sorts more events than memory holds: sorted runs go to a temporary file, and are then merged.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::Event;

/// 8 MiB of memory, which keeps a billion events to a few thousand runs.
const RUN_EVENTS: usize = 1 << 18;
/// Read from a run at once: 7 KiB, so that those thousands of buffers stay small too.
const BATCH_EVENTS: u64 = 256;
const EVENT_BYTES: usize = 28;

#[derive(Default)]
pub(super) struct ByTime {
    unwritten: Vec<Event>,
    file: Option<File>,
    /// Counted in events.
    runs: Vec<Range<u64>>,
}

/// Events of one time come in the order in which they were pushed.
pub(super) struct Sorted {
    file: Option<File>,
    runs: Vec<Run>,
    /// The time of each run's next event, and the run's index.
    fronts: BinaryHeap<Reverse<(u64, usize)>>,
}

struct Run {
    unread: Range<u64>,
    /// The next event is the last.
    batch: Vec<Event>,
}

impl ByTime {
    pub fn len(&self) -> u64 {
        self.written() + self.unwritten.len() as u64
    }

    fn written(&self) -> u64 {
        self.runs.last().map_or(0, |run| run.end)
    }

    pub fn push(&mut self, event: Event) -> io::Result<()> {
        self.unwritten.push(event);
        if self.unwritten.len() < RUN_EVENTS {
            return Ok(());
        }
        self.runs.push(self.written()..self.len());
        self.unwritten.sort_by_key(|event| event.time_ns);
        let mut output = BufWriter::new(match &self.file {
            Some(file) => file,
            None => &*self.file.insert(tempfile::tempfile()?),
        });
        for event in self.unwritten.drain(..) {
            output.write_all(&event.to_bytes())?;
        }
        output.flush()
    }

    pub fn into_sorted(mut self) -> io::Result<Sorted> {
        self.unwritten.sort_by_key(|event| event.time_ns);
        self.unwritten.reverse();
        let written = self.runs.into_iter().map(|run| (run, Vec::new()));
        let runs = written.chain([(0..0, self.unwritten)]);
        let mut sorted = Sorted {
            file: self.file,
            runs: runs.map(|(unread, batch)| Run { unread, batch }).collect(),
            fronts: BinaryHeap::new(),
        };
        (0..sorted.runs.len()).try_for_each(|index| sorted.line_up(index))?;
        Ok(sorted)
    }
}

impl Sorted {
    pub fn next(&mut self) -> io::Result<Option<Event>> {
        let Some(Reverse((_, index))) = self.fronts.pop() else {
            return Ok(None);
        };
        let event = self.runs[index].batch.pop();
        self.line_up(index)?;
        Ok(event)
    }

    /// Enters a run's next event, if it has one, among the fronts.
    fn line_up(&mut self, index: usize) -> io::Result<()> {
        let Run { unread, batch } = &mut self.runs[index];
        if let Some(file) = self.file.as_ref().filter(|_| batch.is_empty()) {
            let events = BATCH_EVENTS.min(unread.end - unread.start);
            let mut bytes = vec![0; events as usize * EVENT_BYTES];
            file.read_exact_at(&mut bytes, unread.start * EVENT_BYTES as u64)?;
            unread.start += events;
            batch.extend(bytes.as_chunks().0.iter().rev().map(Event::from_bytes));
        }
        let front = batch.last().map(|event| Reverse((event.time_ns, index)));
        self.fronts.extend(front);
        Ok(())
    }
}

impl Event {
    fn to_bytes(self) -> [u8; EVENT_BYTES] {
        let mut bytes = [0; EVENT_BYTES];
        bytes[..8].copy_from_slice(&self.time_ns.to_ne_bytes());
        bytes[8..16].copy_from_slice(&self.sector.to_ne_bytes());
        let words = [self.bytes, self.action, self.device].map(u32::to_ne_bytes);
        bytes[16..].copy_from_slice(words.as_flattened());
        bytes
    }

    fn from_bytes(bytes: &[u8; EVENT_BYTES]) -> Event {
        let (long, short) = (bytes.as_chunks().0, bytes[16..].as_chunks().0);
        Event {
            time_ns: u64::from_ne_bytes(long[0]),
            sector: u64::from_ne_bytes(long[1]),
            bytes: u32::from_ne_bytes(short[0]),
            action: u32::from_ne_bytes(short[1]),
            device: u32::from_ne_bytes(short[2]),
        }
    }
}
