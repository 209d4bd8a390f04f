//! The pool under faults: seeded runs against a model, and one test for each promise.

mod appends;
mod checkpoints;
mod checksums;
mod double_write;
mod failures;
mod formats;
mod holds;
mod isolation;
mod simulation;
mod support;
mod temporary;
mod threads;
mod warm_start;
mod write_ahead;
