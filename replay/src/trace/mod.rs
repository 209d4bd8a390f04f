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

mod binary;
mod clock;
mod container;
mod error;
mod format;
mod options;
mod record;
mod recorder;
mod request;
mod scsi;
mod spool;
mod summary;
mod text;
mod volumes;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub use error::Error;
pub use format::Format;
pub use options::Options;
pub use request::{Op, Request};
pub use spool::Requests;
pub use summary::Summary;
pub use text::Columns;

use recorder::Recorder;
use spool::Spool;

/// A trace that has been read and checked, and can be walked any number of times.
#[derive(Debug)]
pub struct Trace {
    spool: Spool,
    summary: Summary,
}

impl Trace {
    /// Reads the files one after another as a single trace. `-` is standard input.
    pub fn read(paths: &[impl AsRef<Path>], options: &Options) -> Result<Trace, Error> {
        let mut recorder = Recorder::new(options)?;
        for path in paths.iter().map(AsRef::as_ref) {
            if path == Path::new("-") {
                container::read("standard input", &mut io::stdin().lock(), &mut recorder)?;
            } else {
                let name = path.display().to_string();
                let mut file = File::open(path).map_err(|error| Error::in_file(&name, error))?;
                container::read(&name, &mut file, &mut recorder)?;
            }
        }
        recorder.finish()
    }

    /// Reads a trace from any stream. Errors call it `name`.
    pub fn from_reader(
        name: &str,
        mut input: impl Read,
        options: &Options,
    ) -> Result<Trace, Error> {
        let mut recorder = Recorder::new(options)?;
        container::read(name, &mut input, &mut recorder)?;
        recorder.finish()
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
