//! Four threads whose keys are interleaved, so that they share every leaf, each with its own map.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::thread;

use bufpool::{FileOptions, Pace};
use fastrand::Rng;

use crate::engine::Tree;
use crate::engine::node::Key;
use crate::{THREADS, builder, stamp_of, value};

const FRAMES: usize = 64;
const KEYS_PER_THREAD: u64 = 4000;
const STEPS: u64 = 8000;

fn scan(tree: &Tree, keys: RangeInclusive<Key>) -> Vec<(Key, u64)> {
    let entries = tree.range(keys.clone()).map(Result::unwrap);
    let found: Vec<_> = entries.map(|(key, it)| (key, stamp_of(key, &it))).collect();
    assert!(found.is_sorted_by(|left, right| left.0 < right.0));
    assert!(found.iter().all(|(key, _)| keys.contains(key)));
    found
}

fn work(tree: &Tree, thread: u64) -> BTreeMap<Key, u64> {
    let (mut random, mut model) = (Rng::with_seed(thread), BTreeMap::new());
    for stamp in 0..STEPS {
        let key = random.u64(..KEYS_PER_THREAD) * THREADS + thread;
        match random.u16(..1000) {
            0..600 => {
                tree.put(key, &value(key, stamp)).unwrap();
                model.insert(key, stamp);
            }
            600..700 => assert_eq!(tree.remove(key).unwrap(), model.remove(&key).is_some()),
            700..960 => {
                let found = tree.get(key).unwrap().map(|it| stamp_of(key, &it));
                assert_eq!(found.as_ref(), model.get(&key), "key {key}");
            }
            960..996 => {
                let keys = key..=key + random.u64(..400);
                let found = scan(tree, keys.clone());
                let own = found.iter().filter(|(key, _)| key % THREADS == thread);
                assert!(own.map(|(key, stamp)| (key, stamp)).eq(model.range(keys)));
            }
            996..999 => tree.commit().unwrap(),
            _ => tree.checkpoint(Pace::new()).unwrap(),
        }
    }
    model
}

#[test]
fn the_tree_agrees_with_a_map_on_a_pool_a_tenth_of_its_size() {
    let folder = tempfile::tempdir().unwrap();
    let [pool, log_pool] = [FRAMES, 16].map(|frames| builder(frames).build().unwrap());
    // Nothing tears here, and double-write's syncs would take most of the time.
    let options = FileOptions::new().checksums(true);
    let open = || Tree::open_with(&pool, &log_pool, folder.path(), options.clone()).unwrap();
    let tree = open();
    let model: BTreeMap<Key, u64> = thread::scope(|scope| {
        let tree = &tree;
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || work(tree, thread)));
        (threads.into_iter().flat_map(|it| it.join().unwrap())).collect()
    });
    let model = Vec::from_iter(model);
    println!("{} keys in {} pages", model.len(), tree.page_count());
    assert!(tree.page_count() >= 10 * FRAMES as u64);
    assert_eq!(scan(&tree, 0..=Key::MAX), model);
    tree.close().unwrap();

    let (tree, before) = (open(), pool.stats());
    assert_eq!(scan(&tree, 0..=Key::MAX), model);
    let after = pool.stats();
    assert!(after.prefetch_hits - before.prefetch_hits > after.misses - before.misses);
}

#[test]
fn rising_keys_fill_their_nodes_and_the_extreme_keys_work() {
    let folder = tempfile::tempdir().unwrap();
    let [pool, log_pool] = [512, 16].map(|frames| builder(frames).build().unwrap());
    let tree = Tree::open(&pool, &log_pool, folder.path()).unwrap();
    let keys = || (0..3000).chain([Key::MAX]);
    keys().for_each(|key| tree.put(key, &value(key, 1)).unwrap());
    assert!(
        scan(&tree, 0..=Key::MAX)
            .into_iter()
            .eq(keys().map(|key| (key, 1)))
    );
    // A leaf has room for 15.
    assert!(tree.page_count() < 3000 / 13);
}
