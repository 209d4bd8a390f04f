//! Why the command stopped, which decides its exit status.

use std::io;
use std::path::Path;
use std::process::ExitCode;

use replay::trace;

pub const EXIT_FAILED: u8 = 1;

pub type Result<T> = std::result::Result<T, Failure>;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// I/O or verification failed, or memory ran out.
    #[error("{0}")]
    Run(String),
    /// The command line or the trace is at fault.
    #[error("{0}")]
    Usage(String),
}

impl Failure {
    pub fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Failure::Run(_) => EXIT_FAILED,
            Failure::Usage(_) => 2,
        })
    }
}

impl From<trace::Error> for Failure {
    fn from(error: trace::Error) -> Failure {
        match error {
            trace::Error::Spool(_) => Failure::Run(error.to_string()),
            _ => Failure::Usage(error.to_string()),
        }
    }
}

impl From<bufpool::policy::PolicyError> for Failure {
    fn from(error: bufpool::policy::PolicyError) -> Failure {
        Failure::Usage(error.to_string())
    }
}

impl From<bufpool::Error> for Failure {
    fn from(error: bufpool::Error) -> Failure {
        match error.kind() {
            bufpool::ErrorKind::InvalidArgument => Failure::Usage(error.to_string()),
            _ => Failure::Run(error.to_string()),
        }
    }
}

/// Adds to an I/O error what was being done, and to which file.
pub trait Context<T> {
    fn context(self, verb: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> Context<T> for std::result::Result<T, E> {
    fn context(self, verb: &str, path: &Path) -> Result<T> {
        self.map_err(|error| {
            let (path, error) = (path.display(), error.into());
            Failure::Run(format!("cannot {verb} {path}: {error}"))
        })
    }
}
