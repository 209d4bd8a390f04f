//! The example B+tree, beside a `BTreeMap` and through crashes.

mod agreement;
mod crashes;
#[path = "../../../bufpool/examples/btree/engine/mod.rs"]
mod engine;

use bufpool::{Pool, PoolBuilder};

use engine::node::{Key, VALUE_BYTES, Value};

const THREADS: u64 = 4;

/// Small pages, so that a small tree is deep and splits often.
fn builder(frames: usize) -> PoolBuilder {
    Pool::builder().page_size(1024).frames(frames)
}

/// A value that tells which key it is for, and which write made it.
fn value(key: Key, stamp: u64) -> Value {
    let words = [key, stamp, !key, !stamp, key, stamp, key ^ stamp];
    const { assert!(VALUE_BYTES == 7 * 8) };
    (words.map(u64::to_le_bytes).as_flattened().try_into()).unwrap()
}

fn stamp_of(key: Key, found: &Value) -> u64 {
    let stamp = bufpool_tests::word(&found[8..]);
    assert_eq!(*found, value(key, stamp), "key {key} has a torn value");
    stamp
}
