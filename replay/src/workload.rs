//! Built-in workloads. Each is written out as a trace, and read back like any other.

use std::io::{self, Read, Write};

use clap::{ValueEnum, value_parser};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use replay::trace::{Options, Trace};

use crate::failure::Result;

/// YCSB's skew, which most published cache figures use.
const ZIPF_EXPONENT: f64 = 0.99;
/// A prime above any page count, so that multiplying by it permutes the pages. It keeps popular
/// pages from being neighbours.
const SCATTER: u64 = 2_654_435_761;
/// `shift` visits this many working sets. Each is a sixteenth of the pages, and so fits the
/// default cache.
const SHIFTS: u64 = 16;
/// In `mixed`, a scan reads 32 pages at a time, once in 64 requests: a third of all accesses.
const SCAN_REQUEST_PAGES: u64 = 32;
const SCAN_PERIOD_REQUESTS: u64 = 64;
/// Of the other requests in `mixed`, this share are writes, half of them to part of a page.
const WRITE_SHARE: f64 = 0.2;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Workload {
    Zipf,
    Loop,
    Shift,
    Scan,
    Mixed,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "With --workload")]
pub struct Shape {
    /// The pages that the workload ranges over
    #[arg(
        long,
        value_name = "N",
        default_value = "65536",
        conflicts_with = "trace"
    )]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 31))]
    pages: u64,
    /// The requests to make [default: four for each page; one for scan]
    #[arg(long, value_name = "N", conflicts_with = "trace")]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 40))]
    requests: Option<u64>,
    /// The same seed gives the same requests
    #[arg(long, value_name = "N", default_value = "1", conflicts_with = "trace")]
    seed: u64,
}

impl Workload {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn generate(self, shape: &Shape, options: &Options) -> Result<Trace> {
        let passes = if self == Workload::Scan { 1 } else { 4 };
        let generator = Generator {
            workload: self,
            pages: shape.pages,
            requests: shape.requests.unwrap_or(passes * shape.pages),
            page_bytes: options.page_bytes,
            random: Xoshiro256PlusPlus::seed_from_u64(shape.seed),
            zipf: Zipf::new(shape.pages as f64, ZIPF_EXPONENT).expect("there is at least one page"),
            made: 0,
            text: io::Cursor::new(b"version,time,op,size,lbn\n".to_vec()),
        };
        Ok(Trace::from_reader(&self.name(), generator, options)?)
    }
}

/// Yields the requests as CloudPhysics CSV, the plainest format that has writes.
struct Generator {
    workload: Workload,
    pages: u64,
    requests: u64,
    page_bytes: u64,
    random: Xoshiro256PlusPlus,
    zipf: Zipf<f64>,
    made: u64,
    text: io::Cursor<Vec<u8>>,
}

impl Generator {
    /// Whether the next request writes, its first page, and its length in bytes.
    fn next_request(&mut self) -> (bool, u64, u64) {
        let page = match self.workload {
            Workload::Zipf => self.popular_page(),
            Workload::Loop => self.made % self.pages,
            Workload::Scan => self.made,
            Workload::Shift => {
                let set_pages = self.pages.div_ceil(SHIFTS);
                let set = self.made * SHIFTS / self.requests;
                let member = self.random.random_range(0..set_pages);
                self.scatter(set * set_pages + member)
            }
            Workload::Mixed => return self.next_mixed_request(),
        };
        (false, page, self.page_bytes)
    }

    fn next_mixed_request(&mut self) -> (bool, u64, u64) {
        if self.made.is_multiple_of(SCAN_PERIOD_REQUESTS) {
            let page = self.made / SCAN_PERIOD_REQUESTS * SCAN_REQUEST_PAGES % self.pages;
            let pages = SCAN_REQUEST_PAGES.min(self.pages - page);
            return (false, page, pages * self.page_bytes);
        }
        let is_write = self.random.random_bool(WRITE_SHARE);
        let is_partial = is_write && self.random.random();
        let bytes = if is_partial { 512 } else { self.page_bytes };
        (is_write, self.popular_page(), bytes)
    }

    fn popular_page(&mut self) -> u64 {
        let rank = self.random.sample(self.zipf) as u64;
        self.scatter(rank)
    }

    fn scatter(&self, number: u64) -> u64 {
        number * SCATTER % self.pages
    }
}

impl Read for Generator {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.text.position() == self.text.get_ref().len() as u64 {
            let mut text = Vec::new();
            while text.len() < buffer.len() && self.made < self.requests {
                let (is_write, page, bytes) = self.next_request();
                let scsi_code = if is_write { "2a" } else { "28" };
                let sector = page * (self.page_bytes / 512);
                writeln!(text, "1,0,{scsi_code},{bytes},{sector}")?;
                self.made += 1;
            }
            self.text = io::Cursor::new(text);
        }
        self.text.read(buffer)
    }
}
