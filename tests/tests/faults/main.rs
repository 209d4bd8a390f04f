//! The pool under faults: seeded runs against a model, and one test for each promise.

mod checksums;
mod double_write;
mod failures;
mod formats;
mod simulation;
mod support;
mod threads;
mod warm_start;
mod write_ahead;
