//! The memory that policies take. It has a binary of its own because it counts every allocation.
#![cfg(not(shuttle))]

use allocation_counter::measure;
use bufpool::policy::{Policy, Simulator};

fn bytes_held(run: impl FnOnce()) -> i64 {
    measure(run).bytes_current
}

#[test]
fn endless_new_keys_take_no_more_memory() {
    const FRAMES: usize = 200;
    let mut names = Policy::names();
    names.push("chameleon:climb:sketch");
    if cfg!(feature = "baselines") {
        names.push("auto:lru+lirs+lfu");
    }
    for name in names {
        let mut cache = Simulator::new(&name.parse().unwrap(), FRAMES).unwrap();
        let mut run = |pages: std::ops::Range<u64>| {
            for page in pages {
                cache.access(page);
                match page % 8 {
                    0 => cache.remove(page),
                    1 => _ = cache.access(page / 2),
                    2 => _ = cache.access(page),
                    _ => {}
                }
            }
        };
        run(0..20_000);
        // Under a byte for each new key: a queue or a table may still double once.
        let growth = bytes_held(|| run(20_000..100_000));
        assert!(growth < 40_000, "{name} grew by {growth} bytes");
    }
}

#[test]
fn chameleon_takes_at_most_40_bytes_a_frame() {
    const FRAMES: usize = 1_000_000;
    let mut cache = None;
    let empty = bytes_held(|| cache = Simulator::new(&Policy::default(), FRAMES).ok());
    // Less the simulator's own page map, which is all that an empty LRU simulator holds.
    let mut lru = None;
    let empty = empty - bytes_held(|| lru = Simulator::new(&"lru".parse().unwrap(), FRAMES).ok());
    // The window is still empty. At its widest it has 4 bytes for a fifth of the frames, in a queue
    // that may be half empty.
    let bytes_per_frame = empty as f64 / FRAMES as f64 + 4.0 / 5.0 * 2.0;
    println!("{bytes_per_frame:.1} bytes a frame");
    assert!((34.0..=40.0).contains(&bytes_per_frame));
}
