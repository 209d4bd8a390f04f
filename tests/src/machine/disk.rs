//! The disk's queue, which decides when and how each request ends.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::MARK;
use super::link::{Order, Status, Weather};
use super::medium::{Medium, Sectors};

pub enum Command {
    Read { offset_bytes: u64, len_bytes: usize },
    Write(Sectors),
    Flush,
}

/// Takes the bytes read, if any, or `None` for a failure.
pub type Answer = Box<dyn FnOnce(Option<&[u8]>) + Send>;

struct Request {
    command: Command,
    answer: Answer,
    weather: Weather,
    is_marked_write: bool,
    /// A flush covers only the writes that had ended when it arrived.
    earlier_writes: u64,
}

pub struct Disk {
    state: Mutex<State>,
    queue_changed: Condvar,
}

struct State {
    medium: Medium,
    random: Rng,
    weather: Weather,
    /// By the time that each is due, and its number in order of arrival.
    queue: BTreeMap<(Instant, u64), Request>,
    arrivals: u64,
    events_until_cut: Option<u64>,
    status: Status,
}

fn is_marked(bytes: &[u8]) -> bool {
    bytes.as_chunks().0.contains(&MARK)
}

fn holds_marked_data(write: &Sectors) -> bool {
    /// The padding in XFS's log records is stale memory, which may have held a test's data.
    const XFS_LOG_MAGIC: [u8; 4] = 0xfeed_babe_u32.to_be_bytes();
    let mut sectors = write.0.iter().map(|(_, sector)| sector).peekable();
    let is_log = sectors
        .peek()
        .is_some_and(|first| first.starts_with(&XFS_LOG_MAGIC));
    !is_log && sectors.any(|sector| is_marked(sector))
}

impl Disk {
    pub fn new(seed: u64, contents: &Sectors) -> Self {
        let state = State {
            medium: Medium::new(contents),
            random: Rng::with_seed(seed),
            weather: Weather::default(),
            queue: BTreeMap::new(),
            arrivals: 0,
            events_until_cut: None,
            status: Status {
                has_power: true,
                ..Status::default()
            },
        };
        Self {
            state: Mutex::new(state),
            queue_changed: Condvar::new(),
        }
    }

    pub fn submit(&self, command: Command, answer: Answer) {
        let mut state = self.state.lock().unwrap();
        state.enqueue(command, answer);
        if state.finish_due().is_some() {
            self.queue_changed.notify_one();
        }
    }

    /// Answers delayed requests as they fall due.
    pub fn run(&self) -> ! {
        let mut state = self.state.lock().unwrap();
        loop {
            state = match state.finish_due() {
                Some(rest) => self.queue_changed.wait_timeout(state, rest).unwrap().0,
                None => self.queue_changed.wait(state).unwrap(),
            };
        }
    }

    pub fn obey(&self, order: Order) -> Status {
        let mut state = self.state.lock().unwrap();
        match order {
            Order::Report => {}
            Order::SetWeather(weather) => state.weather = weather,
            Order::CutAfter(events) => {
                state.events_until_cut = Some(events);
                state.count_events(0);
                state.finish_due();
            }
            Order::PowerOn => {
                state.medium.power_on();
                state.weather = Weather::default();
                state.events_until_cut = None;
                state.status.has_power = true;
            }
        }
        let marked = state.queue.values().filter(|queued| queued.is_marked_write);
        Status {
            in_flight: state.queue.len() as u64,
            marked_writes_in_flight: marked.count() as u64,
            ..state.status
        }
    }
}

impl State {
    fn enqueue(&mut self, command: Command, answer: Answer) {
        let is_read = matches!(command, Command::Read { .. });
        let is_marked_write = matches!(&command, Command::Write(write) if holds_marked_data(write));
        // Most are quick and a few slow, which reorders more than an even spread in the same time.
        let mut delay = (self.weather.longest_delay).mul_f64(self.random.f64().powi(4));
        if is_marked_write {
            delay += self.weather.marked_write_delay;
        }
        self.arrivals += 1;
        let request = Request {
            command,
            answer,
            weather: self.weather,
            is_marked_write,
            earlier_writes: self.medium.writes(),
        };
        let place = (Instant::now() + delay, self.arrivals);
        self.queue.insert(place, request);
        self.count_events((!is_read).into());
    }

    /// Returns the time until the next request is due.
    fn finish_due(&mut self) -> Option<Duration> {
        loop {
            let first = self.queue.first_entry()?;
            let rest = first.key().0.saturating_duration_since(Instant::now());
            if self.status.has_power && !rest.is_zero() {
                return Some(rest);
            }
            let ((_, number), request) = first.remove_entry();
            self.finish(number, request);
        }
    }

    fn finish(&mut self, number: u64, request: Request) {
        let overtakes = self.queue.iter().any(|(&(_, other), queued)| {
            other < number && matches!(queued.command, Command::Write(_))
        });
        let weather = request.weather;
        let mut bytes = Vec::new();
        let failed;
        match request.command {
            Command::Read {
                offset_bytes,
                len_bytes,
            } => {
                bytes = self.medium.read(offset_bytes, len_bytes);
                failed = is_marked(&bytes) && self.fails(weather.marked_read_failures);
                self.status.overtaking_reads += u64::from(overtakes);
            }
            Command::Write(mut write) => {
                failed = self.fails(weather.failures)
                    || request.is_marked_write && self.fails(weather.marked_write_failures);
                if failed {
                    write = write.interrupted(&mut self.random);
                }
                self.medium.write(write);
                self.status.overtaking_writes += u64::from(overtakes);
                self.count_events(1);
            }
            Command::Flush => {
                failed = self.fails(weather.failures);
                if self.status.has_power && !failed {
                    self.medium.flush(request.earlier_writes);
                }
                self.count_events(1);
            }
        }
        (request.answer)((!failed).then_some(&bytes));
    }

    fn fails(&mut self, share: f64) -> bool {
        let fails = self.status.has_power && self.random.f64() < share;
        self.status.failures += u64::from(fails);
        fails
    }

    fn count_events(&mut self, events: u64) {
        self.events_until_cut = self
            .events_until_cut
            .map(|left| left.saturating_sub(events));
        if self.events_until_cut == Some(0) && self.status.has_power {
            self.cut_power();
        }
    }

    fn cut_power(&mut self) {
        self.status.has_power = false;
        let unfinished = self
            .queue
            .values()
            .filter_map(|queued| match &queued.command {
                Command::Write(write) => Some(write),
                _ => None,
            });
        // Losing everything is the best test of a missing flush, and chance alone seldom does it.
        let loses_all = self.random.u8(..4) == 0;
        self.medium.cut_power(unfinished, |write| {
            let kept = if loses_all {
                Sectors::default()
            } else {
                write.interrupted(&mut self.random)
            };
            self.status.dropped_writes += u64::from(kept.0.is_empty());
            self.status.torn_writes += u64::from((1..write.0.len()).contains(&kept.0.len()));
            kept
        });
    }
}
