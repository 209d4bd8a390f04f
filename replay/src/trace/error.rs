//! Why a trace could not be read.

use std::fmt::Display;
use std::io;

/// Why a trace could not be read. The message is complete, and fit to show as it is.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options are invalid, or leave nothing of the trace.
    #[error("{0}")]
    Options(String),
    /// A file is missing, unreadable, ambiguous or malformed.
    #[error("{file}{}: {message}", line.map(|line| format!(":{line}")).unwrap_or_default())]
    #[non_exhaustive]
    Input {
        /// The file, followed by the member's name if it is an archive.
        file: String,
        /// The line, counted from 1, if the fault lies in one.
        line: Option<u64>,
        /// What was expected, and what was found.
        message: String,
    },
    /// The temporary file that holds the parsed trace failed. The trace is not at fault.
    #[error("cannot keep the parsed trace in a temporary file (TMPDIR says where): {0}")]
    Spool(io::Error),
}

impl Error {
    pub(super) fn in_file(file: &str, message: impl Display) -> Error {
        Error::Input {
            file: file.into(),
            line: None,
            message: message.to_string(),
        }
    }

    pub(super) fn at_line(file: &str, line: u64, message: impl Display) -> Error {
        Error::Input {
            file: file.into(),
            line: Some(line),
            message: message.to_string(),
        }
    }
}
