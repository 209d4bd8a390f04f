//! The trace as every run sees it: laid out in one file, timed, and split from its warm-up.

use std::ops::RangeInclusive;

use replay::trace::{Op, Request, Requests, Summary, Trace};

use crate::args::{Args, Contender};
use crate::failure::{Failure, Result};
use crate::layout::{Footprint, Layout, LayoutKind};
use crate::progress::warn;

pub struct Plan {
    trace: Trace,
    pub layout: Layout,
    layout_kind: LayoutKind,
    pace: Option<Pace>,
    pub page_bytes: u64,
    pub accesses: u64,
    pub distinct_pages: u64,
    pub warmup_requests: u64,
    pub warmup_accesses: u64,
}

#[derive(Clone, Copy)]
enum Pace {
    RequestsPerSecond(f64),
    TimesTraceSpeed(f64),
}

/// One run to make.
pub struct Case<'a> {
    pub contender: &'a Contender,
    pub frames: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Access(Access),
    Sync,
    Trim {
        first_page: u64,
        pages: u64,
    },
    /// The warm-up is over. Every pass has this step once, at the start if there is no warm-up.
    Measure,
}

/// A read or a write, in pages of the file.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub is_write: bool,
    /// Its volume, as the policy is told of it.
    pub group: u16,
    pub first_page: u64,
    pub pages: u64,
    pub head_gap_bytes: u32,
    pub tail_gap_bytes: u32,
    /// When it should start, counted from [`Step::Measure`]. The warm-up is never paced.
    pub due_ns: Option<u64>,
}

impl Access {
    pub fn last_page(&self) -> u64 {
        self.first_page + (self.pages - 1)
    }

    pub fn page_range(&self) -> RangeInclusive<u64> {
        self.first_page..=self.last_page()
    }
}

impl Plan {
    pub fn new(trace: Trace, args: &Args) -> Result<Plan> {
        let summary = trace.summary();
        if args.device.speed.is_some() && summary.duration_ns.is_none() {
            return Err(Failure::Usage(
                "--speed needs a trace with times, and this one has none; use --rate".into(),
            ));
        }
        let warmup_requests = args.warmup.of(summary.requests());
        let mut footprint = Footprint::default();
        let (mut accesses, mut warmup_accesses) = (0, 0);
        for (request, index) in trace.requests().zip(0..) {
            let request = request?;
            if matches!(request.op, Op::Read | Op::Write) {
                let last_page = request.first_page + (request.pages - 1);
                footprint.add(request.volume, request.first_page, last_page);
                accesses += request.pages;
                if index < warmup_requests {
                    warmup_accesses = accesses;
                }
            }
        }
        if accesses == 0 {
            return Err(Failure::Usage("the trace has no reads or writes".into()));
        }
        if warmup_accesses == accesses {
            return Err(Failure::Usage(format!(
                "a warm-up of {warmup_requests} requests leaves nothing to measure: the trace has {}",
                summary.requests()
            )));
        }
        let by_rate = args.device.rate.map(Pace::RequestsPerSecond);
        Ok(Plan {
            layout: Layout::new(args.layout, &footprint)?,
            layout_kind: args.layout,
            pace: by_rate.or(args.device.speed.map(Pace::TimesTraceSpeed)),
            page_bytes: summary.page_bytes,
            distinct_pages: footprint.pages(),
            trace,
            accesses,
            warmup_requests,
            warmup_accesses,
        })
    }

    pub fn summary(&self) -> &Summary {
        self.trace.summary()
    }

    pub fn is_paced(&self) -> bool {
        self.pace.is_some()
    }

    /// The size of a file that holds every page.
    pub fn file_bytes(&self) -> Result<u64> {
        let bytes = (u128::from(self.layout.last_page) + 1) * u128::from(self.page_bytes);
        (bytes < 1 << 62).then_some(bytes as u64).ok_or_else(|| {
            let advice = self.ways_to_shrink();
            Failure::Usage(format!("the trace's offsets are beyond any file; {advice}"))
        })
    }

    /// What the user can do about a file that is too large.
    pub fn ways_to_shrink(&self) -> &'static str {
        match self.layout_kind {
            LayoutKind::Packed => "--limit makes it smaller",
            LayoutKind::Identity => "--layout packed and --limit make it smaller",
        }
    }

    /// Every policy at every size, policy by policy.
    pub fn cases<'a>(&self, args: &'a Args) -> Result<Vec<Case<'a>>> {
        let mut sizes = Vec::new();
        for size in args.cache.iter().flat_map(|list| &list.sizes) {
            let frames = size.frames(self.distinct_pages, self.page_bytes);
            if frames == 0 {
                warn("a cache size comes to less than one page; using one frame");
            }
            let threads = args.device.threads;
            if args.dev.is_some() && frames.max(1) < threads.into() {
                return Err(Failure::Usage(format!(
                    "{threads} threads need a frame each, and the cache has {frames}"
                )));
            }
            sizes.push(frames.max(1).try_into().unwrap_or(usize::MAX));
        }
        let at_each_size = |contender| sizes.iter().map(move |&frames| Case { contender, frames });
        Ok(args.policy.iter().flat_map(at_each_size).collect())
    }

    pub fn steps(&self) -> Steps<'_> {
        Steps {
            plan: self,
            requests: self.trace.requests(),
            taken: 0,
            measuring: false,
            origin_ns: None,
        }
    }
}

/// One pass over a plan.
pub struct Steps<'a> {
    plan: &'a Plan,
    requests: Requests<'a>,
    taken: u64,
    measuring: bool,
    /// The trace's time of the first measured access.
    origin_ns: Option<u64>,
}

impl Steps<'_> {
    #[inline]
    fn step(&mut self, request: &Request) -> Step {
        match request.op {
            Op::Read | Op::Write => Step::Access(Access {
                is_write: request.op == Op::Write,
                group: request.volume as u16,
                first_page: self.plan.layout.place(request.volume, request.first_page),
                pages: request.pages,
                head_gap_bytes: request.head_gap_bytes,
                tail_gap_bytes: request.tail_gap_bytes,
                due_ns: self.due_ns(request),
            }),
            Op::Trim => {
                let head = u64::from(request.head_gap_bytes > 0);
                let tail = u64::from(request.tail_gap_bytes > 0);
                let (first_page, pages) = self.plan.layout.place_range(
                    request.volume,
                    request.first_page.saturating_add(head),
                    request.pages.saturating_sub(head + tail),
                );
                Step::Trim { first_page, pages }
            }
            _ => Step::Sync,
        }
    }

    #[inline]
    fn due_ns(&mut self, request: &Request) -> Option<u64> {
        let due_ns = match self.plan.pace.filter(|_| self.measuring)? {
            Pace::RequestsPerSecond(rate) => {
                (self.taken - self.plan.warmup_requests) as f64 * 1e9 / rate
            }
            Pace::TimesTraceSpeed(factor) => {
                let time_ns = request.time_ns?;
                time_ns.saturating_sub(*self.origin_ns.get_or_insert(time_ns)) as f64 / factor
            }
        };
        Some(due_ns as u64)
    }
}

impl Iterator for Steps<'_> {
    type Item = Result<Step>;

    #[inline]
    fn next(&mut self) -> Option<Result<Step>> {
        if !self.measuring && self.taken == self.plan.warmup_requests {
            self.measuring = true;
            return Some(Ok(Step::Measure));
        }
        let step = self.requests.next()?.map(|request| self.step(&request));
        self.taken += 1;
        Some(step.map_err(Failure::from))
    }
}
