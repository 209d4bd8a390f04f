//! The pool's public interface, against real files.

mod arguments;
mod concurrency;
mod eviction;
mod frame_order;
mod gauges;
mod guards;
mod look_ahead;
mod model;
mod pins;
mod recording;
mod waiting;
