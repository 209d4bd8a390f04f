//! Tests of the public API, on every engine.

mod concurrency;
mod devices;
mod machines;
mod sandbox;
mod simulated;
mod support;
mod transfers;
