//! The pool under faults: seeded runs against a model, and one test for each promise.

mod simulation;
mod support;
