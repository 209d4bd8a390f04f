//! Feeds arbitrary bytes to the trace readers. `docs/traces.md` says how to run it.
//!
//! The first byte holds switches and the second picks a format. With the `COLUMNS` switch, a line
//! for `--columns` follows. The rest is the file.

#![no_main]

extern crate self as replay;

#[path = "../../replay/tests/trace_reading/invariants.rs"]
mod invariants;
#[allow(dead_code, unused_imports)]
#[path = "../../replay/src/trace/mod.rs"]
mod trace;

use libfuzzer_sys::fuzz_target;
use trace::{Format, Options, Trace};

const SKIP_BAD: u8 = 1 << 0;
const SECTOR_BLOCKS: u8 = 1 << 1;
const SMALL_LIMIT: u8 = 1 << 2;
const ONE_VOLUME: u8 = 1 << 3;
const COLUMNS: u8 = 1 << 4;
const SPACES: u8 = 1 << 5;

/// A few compressed bytes can rightly hold millions of requests, which would pass for a hang.
const LIMIT: u64 = 20_000;

fuzz_target!(|data: &[u8]| {
    let [switches, format, rest @ ..] = data else {
        return;
    };
    let is_on = |switch: u8| switches & switch != 0;
    let mut file = rest;
    let mut options = Options::default();
    options.skip_bad = is_on(SKIP_BAD);
    options.block_bytes = is_on(SECTOR_BLOCKS).then_some(512);
    options.limit = Some(if is_on(SMALL_LIMIT) { 3 } else { LIMIT });
    options
        .volumes
        .extend(is_on(ONE_VOLUME).then(|| "0".into()));
    options.delimiter = is_on(SPACES).then(|| "space".parse().unwrap());
    if is_on(COLUMNS) {
        let mut parts = rest.splitn(2, |&byte| byte == b'\n');
        let spec = String::from_utf8_lossy(parts.next().unwrap_or_default());
        options.columns = spec.parse().ok();
        file = parts.next().unwrap_or_default();
    } else {
        let name = Format::names().nth(usize::from(*format));
        options.format = name.map(|name| name.parse().unwrap());
    }
    invariants::check(Trace::from_reader("input", file, &options), &options);
});
