//! Turns records into requests, and keeps the account.

use super::clock::Clock;
use super::spool::Spool;
use super::{Error, Op, Options, Request, Summary, Trace};

pub(super) struct Recorder<'a> {
    pub options: &'a Options,
    pub summary: Summary,
    spool: Spool,
    pub clock: Clock,
}

impl<'a> Recorder<'a> {
    pub fn new(options: &'a Options) -> Result<Self, Error> {
        options.check()?;
        Ok(Recorder {
            options,
            summary: Summary::default(),
            spool: Spool::new()?,
            clock: Clock::default(),
        })
    }

    pub fn record(
        &mut self,
        op: Op,
        start: u128,
        bytes: u128,
        time_ns: Option<u128>,
    ) -> Result<(), Error> {
        let page_bytes = u128::from(self.options.page_bytes);
        let end = start + bytes;
        match op {
            Op::Write => self.summary.writes += 1,
            _ => self.summary.reads += 1,
        }
        let time_ns = time_ns.map(|time_ns| self.clock.advance(time_ns));
        self.summary.duration_ns = time_ns.map(|_| self.clock.elapsed_ns());
        self.spool.push(&Request {
            op,
            volume: 0,
            first_page: (start / page_bytes) as u64,
            pages: (end.div_ceil(page_bytes) - start / page_bytes) as u64,
            head_gap_bytes: (start % page_bytes) as u32,
            tail_gap_bytes: (end.next_multiple_of(page_bytes) - end) as u32,
            time_ns,
        })
    }

    pub fn finish(mut self) -> Result<Trace, Error> {
        self.spool.flush()?;
        self.summary.volumes.push("0".into());
        Ok(Trace {
            spool: self.spool,
            summary: self.summary,
        })
    }
}
