//! Runs the `replay` binary as a user would.

mod device;
mod foreign;
mod image;
mod output;
mod recording;
mod sandbox;
mod simulate;
mod usage;
