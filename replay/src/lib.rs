//! The trace readers of the `replay` command, for programs that want the same requests.

#![forbid(unsafe_code)]

pub mod trace;
