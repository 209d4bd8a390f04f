//! Turns the records of every format into page requests, and keeps the account.

use super::clock::Clock;
use super::record::{Fault, Record, Unit};
use super::spool::Spool;
use super::volumes::Volumes;
use super::{Error, Op, Options, Request, Summary, Trace};

/// Real reads and writes stop at some tens of MiB. A larger one is a wrong unit or a wrong
/// column, and replaying it page by page would look like a hang.
const MAX_TRANSFER_BYTES: u128 = 1 << 30;
/// Making a file system can discard a whole device in a few requests.
pub(super) const MAX_TRIM_BYTES: u128 = 1 << 40;
/// An archive of many files could otherwise bury the results in warnings.
const MAX_WARNINGS: usize = 10;

const MALFORMED: &str = "malformed";

pub(super) struct Recorder<'a> {
    pub options: &'a Options,
    summary: Summary,
    /// That of the file being read.
    format: &'static str,
    formats: Vec<&'static str>,
    volumes: Volumes<'a>,
    clock: Clock,
    all_timed: bool,
    any_in_blocks: bool,
    spool: Spool,
}

/// A point in the recording to come back to.
pub(super) struct Checkpoint {
    summary: Summary,
    volumes: usize,
    clock: Clock,
    spool_bytes: u64,
}

impl<'a> Recorder<'a> {
    pub fn new(options: &'a Options) -> Result<Self, Error> {
        options.check()?;
        Ok(Recorder {
            options,
            summary: Summary {
                page_bytes: options.page_bytes,
                ..Summary::default()
            },
            format: "",
            formats: Vec::new(),
            volumes: Volumes::new(&options.volumes),
            clock: Clock::default(),
            all_timed: true,
            any_in_blocks: false,
            spool: Spool::default(),
        })
    }

    /// Announces a file, whose times follow on from those of the one before.
    pub fn start_file(&mut self, format: &'static str) {
        if !self.formats.contains(&format) {
            self.formats.push(format);
        }
        self.format = format;
        self.clock.forget_origin();
    }

    /// Takes up a file's own page size, unless the user or an earlier file has settled it.
    pub fn offer_page_size(&mut self, page_bytes: u64) {
        if self.options.prefer_stated_page_size && self.requests() == 0 {
            self.summary.page_bytes = page_bytes;
        }
    }

    pub fn format(&self) -> &'static str {
        self.format
    }

    pub fn has_volume(&self, name: &[u8]) -> bool {
        self.volumes.contains(name)
    }

    /// How many have been kept so far.
    pub fn requests(&self) -> u64 {
        self.summary.requests()
    }

    /// Whether the limit has been reached. From then on, records are ignored.
    pub fn is_full(&self) -> bool {
        self.options.limit == Some(self.summary.requests())
    }

    pub fn record(&mut self, record: Record) -> Result<(), Fault> {
        if self.is_full() {
            return Ok(());
        }
        let mut request = Request {
            op: record.op,
            volume: 0,
            first_page: 0,
            pages: 0,
            head_gap_bytes: 0,
            tail_gap_bytes: 0,
            time_ns: None,
        };
        if record.op != Op::Sync {
            if record.length.0 == 0 {
                self.skip("zero length", 1);
                return Ok(());
            }
            self.place(&record, &mut request)?;
        }
        let Some(volume) = self.volumes.number(record.volume)? else {
            self.skip("other volume", 1);
            return Ok(());
        };
        request.volume = volume;
        request.time_ns = record.time_ns.map(|time_ns| self.clock.advance(time_ns));
        self.all_timed &= record.time_ns.is_some();
        self.any_in_blocks |= record.offset.1 == Unit::Block || record.length.1 == Unit::Block;
        *match record.op {
            Op::Read => &mut self.summary.reads,
            Op::Write => &mut self.summary.writes,
            Op::Sync => &mut self.summary.syncs,
            Op::Trim => &mut self.summary.trims,
        } += 1;
        Ok(self.spool.push(&request)?)
    }

    /// Finds the pages that the record's bytes touch.
    fn place(&self, record: &Record, request: &mut Request) -> Result<(), String> {
        let (start, length) = (self.bytes(record.offset), self.bytes(record.length));
        let (most, words) = match record.op {
            Op::Trim => (MAX_TRIM_BYTES, "a trim of at most 1 TiB"),
            _ => (MAX_TRANSFER_BYTES, "a request of at most 1 GiB"),
        };
        if length > most {
            return Err(format!("expected {words}, found one of {length} bytes"));
        }
        let last = start + length - 1;
        let page_shift = self.summary.page_bytes.trailing_zeros();
        // Block and page numbers may be hashes that use all 64 bits. Byte addresses are real.
        let (highest, unit) = match record.offset.1 {
            Unit::Bytes(_) => (last, "byte"),
            Unit::Block | Unit::Page => (last >> page_shift, "page"),
        };
        if highest > u64::MAX.into() {
            return Err(format!(
                "expected a request that ends below {unit} 2^64, found one that reaches {highest}"
            ));
        }
        let within_page = u128::from(self.summary.page_bytes - 1);
        request.first_page = (start >> page_shift) as u64;
        request.pages = (last >> page_shift) as u64 - request.first_page + 1;
        request.head_gap_bytes = (start & within_page) as u32;
        request.tail_gap_bytes = (!last & within_page) as u32;
        Ok(())
    }

    fn bytes(&self, (count, unit): (u64, Unit)) -> u128 {
        let unit_bytes = match unit {
            Unit::Bytes(bytes) => bytes,
            Unit::Block => self.options.block_bytes.unwrap_or(self.summary.page_bytes),
            Unit::Page => self.summary.page_bytes,
        };
        u128::from(count) * u128::from(unit_bytes)
    }

    pub fn skip(&mut self, reason: &'static str, records: u64) {
        if records > 0 && !self.is_full() {
            *self.summary.skip_reasons.entry(reason).or_default() += records;
        }
    }

    /// Stops at a fault or counts it, as the options say. `locate` adds the place to a message.
    #[cold]
    pub fn tolerate(
        &mut self,
        fault: Fault,
        locate: impl FnOnce(String) -> Error,
    ) -> Result<(), Error> {
        match fault {
            Fault::Fatal(error) => Err(*error),
            Fault::Malformed(_) if self.is_full() => Ok(()),
            Fault::Malformed(message) if self.options.skip_bad => {
                if !self.summary.skip_reasons.contains_key(MALFORMED) {
                    self.warn(format!(
                        "skipping malformed records, first {}",
                        locate(message)
                    ));
                }
                self.skip(MALFORMED, 1);
                Ok(())
            }
            Fault::Malformed(message) => Err(locate(message)),
        }
    }

    pub fn warn(&mut self, warning: String) {
        let warnings = &mut self.summary.warnings;
        if warnings.len() < MAX_WARNINGS {
            warnings.push(warning);
        } else if warnings.len() == MAX_WARNINGS {
            warnings.push("further warnings about the trace are not shown".into());
        }
    }

    /// Passes on a recording tool's own report of what it missed.
    pub fn warn_of_losses(&mut self, file: &str, events: u64) {
        if events > 0 {
            self.warn(format!(
                "{file}: the trace has gaps, as its recorder lost {events} events"
            ));
        }
    }

    /// For a format that shows only at its end whether its times meant anything.
    pub fn disown_times(&mut self) {
        self.all_timed = false;
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            summary: self.summary.clone(),
            volumes: self.volumes.len(),
            clock: self.clock,
            spool_bytes: self.spool.len_bytes(),
        }
    }

    /// Forgets all records since the checkpoint, except that malformed ones stay counted.
    pub fn roll_back(&mut self, checkpoint: &Checkpoint) {
        let undone = std::mem::replace(&mut self.summary, checkpoint.summary.clone());
        self.summary.warnings = undone.warnings;
        self.summary
            .skip_reasons
            .extend(undone.skip_reasons.get_key_value(MALFORMED));
        self.volumes.truncate(checkpoint.volumes);
        self.clock = checkpoint.clock;
        self.spool.truncate(checkpoint.spool_bytes);
    }

    pub fn finish(mut self) -> Result<Trace, Error> {
        if !self.is_full() {
            self.volumes.check_filter()?;
        }
        if self.summary.requests() == 0 {
            let skips = self.summary.skip_reasons.iter();
            let skips = skips.map(|(reason, records)| format!("; skipped {records}: {reason}"));
            let warnings = self
                .summary
                .warnings
                .iter()
                .map(|warning| format!("; {warning}"));
            let causes: String = skips.chain(warnings).collect();
            return Err(Error::Options(format!(
                "the trace holds no requests{causes}"
            )));
        }
        if self.options.block_bytes.is_some() && !self.any_in_blocks {
            self.warn("--block-size has no effect, because this trace states its own units".into());
        }

        let summary = Summary {
            format: self.formats.join("+"),
            volumes: self.volumes.into_names(),
            duration_ns: self.all_timed.then(|| self.clock.elapsed_ns()),
            ..self.summary
        };
        Ok(Trace {
            spool: self.spool,
            summary,
        })
    }
}
