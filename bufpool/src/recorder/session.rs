//! One recording, and the thread that writes it.

use std::io::{self, BufWriter, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::format::{self, Entry, Event, Use};
use super::ring::{self, Ring};
use crate::error::{Error, Result};
use crate::ids::PageKey;
use crate::lane::Lane;

/// A thread wakes the writer while most of its ring is still free.
const ENTRIES_PER_WAKE: usize = ring::ENTRIES / 16;
/// The most of a quiet pool's recording that is lost with its process.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
const OUTPUT_BUFFER_BYTES: usize = 256 << 10;

pub(crate) struct Session {
    started: Instant,
    rings: Box<[OnceLock<Ring>]>,
    /// With their times, in order.
    events: Mutex<Vec<(u64, Event)>>,
    written: AtomicU64,
    dropped: CachePadded<AtomicU64>,
    /// More that were dropped, which the writer moves to that count.
    turned_away: Arc<AtomicU64>,
    failure: OnceLock<Error>,
    is_ending: AtomicBool,
    writer: OnceLock<Thread>,
    running: Mutex<Option<JoinHandle<()>>>,
}

impl Session {
    pub(super) fn start(
        output: Box<dyn Write + Send>,
        page_size: usize,
        turned_away: Arc<AtomicU64>,
    ) -> Result<Arc<Self>> {
        let session = Arc::new(Self {
            started: Instant::now(),
            rings: (0..Lane::COUNT).map(|_| OnceLock::new()).collect(),
            events: Mutex::default(),
            written: AtomicU64::new(0),
            dropped: CachePadded::default(),
            turned_away,
            failure: OnceLock::new(),
            is_ending: AtomicBool::new(false),
            writer: OnceLock::new(),
            running: Mutex::default(),
        });
        let shared = session.clone();
        let running = thread::Builder::new()
            .name("bufpool-record".into())
            .spawn(move || shared.run(output, page_size))
            .map_err(|error| Error::io("cannot start a thread for the recording", error))?;
        session.writer.get_or_init(|| running.thread().clone());
        *session.running.lock() = Some(running);
        Ok(session)
    }

    /// The accesses that were written and those that were dropped, unless the output has failed.
    pub fn counts(&self) -> Result<(u64, u64)> {
        match self.failure.get() {
            Some(error) => Err(error.clone()),
            None => Ok((self.written.load(Relaxed), self.dropped.load(Relaxed))),
        }
    }

    fn rings(&self) -> impl Iterator<Item = &Ring> {
        self.rings.iter().filter_map(OnceLock::get)
    }

    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    /// For one thread of each lane at a time.
    pub(super) fn push(&self, lane: Lane, key: PageKey, kind: Use) {
        let entry = Entry::access(self.now_ns(), key, kind);
        match self.rings[lane.index()].get_or_init(Ring::new).push(entry) {
            Some(pushed) if pushed.is_multiple_of(ENTRIES_PER_WAKE) => self.wake_writer(),
            Some(_) => {}
            None => _ = self.dropped.fetch_add(entry.is_access().into(), Relaxed),
        }
    }

    pub(super) fn note(&self, event: Event) {
        if self.failure.get().is_none() {
            let mut events = self.events.lock();
            events.push((self.now_ns(), event));
        }
    }

    pub(super) fn finish(&self) {
        self.is_ending.store(true, Release);
        self.wake_writer();
        if let Some(running) = self.running.lock().take() {
            // The thread catches its own panic.
            let _ = running.join();
        }
    }

    fn wake_writer(&self) {
        if let Some(writer) = self.writer.get() {
            writer.unpark();
        }
    }

    fn run(&self, output: Box<dyn Write + Send>, page_size: usize) {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let mut output = BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, output);
            let outcome = self.write_all(&mut output, page_size);
            // Dropped whole, it would try again with what has failed.
            drop(output.into_parts());
            outcome
        }));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(io::Error::other("its output panicked")))
        {
            let _ = (self.failure).set(Error::io("cannot write the recording", error));
        }
    }

    fn write_all(&self, output: &mut impl Write, page_size: usize) -> io::Result<()> {
        format::write_header(page_size, output)?;
        let (mut entries, mut reported_drops) = (Vec::new(), 0);
        loop {
            let is_last = self.is_ending.load(Acquire);
            // All rings are cut at one time, so that no later batch goes back before it.
            let (now_ns, events) = {
                let mut events = self.events.lock();
                (self.now_ns(), std::mem::take(&mut *events))
            };
            entries.clear();
            for ring in self.rings() {
                ring.drain(now_ns, &mut entries);
            }
            entries.sort_by_key(|entry| entry.time_ns());
            write_in_order(&entries, events, output)?;

            let turned_away = self.turned_away.swap(0, Relaxed);
            let drops = self.dropped.fetch_add(turned_away, Relaxed) + turned_away;
            if drops > reported_drops {
                Event::Dropped(drops - reported_drops).write(now_ns, output)?;
                reported_drops = drops;
            }
            if is_last {
                Event::End.write(now_ns, output)?;
            }
            output.flush()?;
            let accesses = entries.iter().filter(|entry| entry.is_access()).count();
            self.written.fetch_add(accesses as u64, Relaxed);
            if is_last {
                return Ok(());
            }
            // The output may park this thread too, and so use up a wake that was meant for here.
            let is_filling = |ring: &Ring| ring.len() >= ENTRIES_PER_WAKE;
            if !self.is_ending.load(Acquire) && !self.rings().any(is_filling) {
                thread::park_timeout(LONGEST_SLEEP);
            }
        }
    }
}

fn write_in_order(
    mut entries: &[Entry],
    events: Vec<(u64, Event)>,
    output: &mut impl Write,
) -> io::Result<()> {
    for (time_ns, event) in events {
        let earlier = entries.partition_point(|entry| entry.time_ns() < time_ns);
        (entries[..earlier].iter()).try_for_each(|entry| entry.write(output))?;
        event.write(time_ns, output)?;
        entries = &entries[earlier..];
    }
    entries.iter().try_for_each(|entry| entry.write(output))
}
