//! Reads block traces, drives a pool or a policy with them, and reports.

pub mod trace;
