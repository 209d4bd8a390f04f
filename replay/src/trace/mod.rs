//! Reads block traces in any of the formats that `docs/traces.md` describes.
//!
//! A trace is parsed once, so that a bad line is found before anything runs, and kept as compact
//! records in an unlinked temporary file. Any number of threads can then walk it, each in
//! constant memory.
//!
//! ```
//! use replay::trace::{Options, Trace};
//!
//! let text = "version,time,op,size,lbn\n1,0,2a,4096,1\n";
//! let trace = Trace::from_reader("example", text.as_bytes(), &Options::default())?;
//! assert_eq!(trace.summary().format, "cloudphysics");
//! for request in trace.requests() {
//!     assert_eq!(request?.pages, 2); // 4 KiB from sector 1 straddle two pages
//! }
//! # Ok::<(), replay::trace::Error>(())
//! ```

mod archive;
mod binary;
mod blktrace;
mod block;
mod clock;
mod container;
mod error;
mod foreign;
mod format;
mod options;
mod pool;
mod record;
mod recorder;
mod request;
mod scsi;
mod spool;
mod summary;
mod text;
mod volumes;

use std::io::Read;
use std::path::Path;

pub use error::Error;
pub use format::Format;
pub use options::Options;
pub use request::{Op, Request};
pub use spool::Requests;
pub use summary::Summary;
pub use text::{Columns, Delimiter};

use container::Reader;
use spool::Spool;

/// A trace that has been read and checked, and can be walked any number of times.
#[derive(Debug)]
pub struct Trace {
    spool: Spool,
    summary: Summary,
}

impl Trace {
    /// Reads the files one after another as a single trace. `-` is standard input.
    /// blktrace's binary files that follow each other are merged by time.
    pub fn read(paths: &[impl AsRef<Path>], options: &Options) -> Result<Trace, Error> {
        let mut reader = Reader::new(options)?;
        reader.read_paths(paths.iter().map(AsRef::as_ref))?;
        reader.finish()
    }

    /// Reads a trace from any stream. Errors call it `name`.
    pub fn from_reader(
        name: &str,
        mut input: impl Read,
        options: &Options,
    ) -> Result<Trace, Error> {
        let mut reader = Reader::new(options)?;
        reader.read_layer(name, &mut input, 0)?;
        reader.finish()
    }

    /// What the trace holds, and what was left out of it.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Starts a pass over the requests. Passes are independent, and may run in parallel.
    pub fn requests(&self) -> Requests<'_> {
        self.spool.requests(self.summary.duration_ns.is_some())
    }
}
