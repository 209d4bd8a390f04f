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

    pub(super) fn unreadable(file: &str, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                Error::in_file(file, format!("the file is cut off ({error})"))
            }
            _ => Error::in_file(
                file,
                format!("cannot be read: {}", printable(&error.to_string())),
            ),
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

/// A piece of the input, made short and safe to print on a terminal.
pub(super) fn quote(text: &[u8]) -> String {
    const MAX_BYTES: usize = 100;
    if text.is_empty() {
        return "nothing".into();
    }
    let shown = String::from_utf8_lossy(&text[..text.len().min(MAX_BYTES)]);
    let more = if text.len() > MAX_BYTES { "..." } else { "" };
    format!("`{}{more}`", printable(&shown))
}

/// The text with its control characters escaped.
pub(super) fn printable(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}
