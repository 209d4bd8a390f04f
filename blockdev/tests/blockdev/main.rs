//! Tests of the public API, on every engine.

mod cache;
mod concurrency;
mod devices;
mod layers;
mod locks;
mod machines;
mod mounts;
mod simulated;
mod support;
mod temporary;
mod transfers;
