//! Writers whose nth step is known, so that a recovered tree can be checked key by key.
//!
//! A writer's steps are logged in order. So the tree must be as after some number of them, and that
//! number must take in every step that was committed.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use bufpool::sim::Disk;
use bufpool::{Pace, PoolBuilder};
use bufpool_tests::seeds::{for_each_seed, number_from_env};
use bufpool_tests::victim::Victim;
use fastrand::Rng;

use crate::engine::Tree;
use crate::engine::node::Key;
use crate::{THREADS, builder, stamp_of, value};

const USUAL_KILLS: u64 = 40;
/// Then a new tree starts, so that kills also meet small trees and the root's splits.
const CRASHES_PER_TREE: u64 = 20;
const FRAMES: usize = 24;
const KEYS_PER_THREAD: u64 = 500;
/// A report has the committed steps of every writer, in this many bits each.
const REPORT_BITS: u64 = 16;

type Counts = [u64; THREADS as usize];

fn open(builder: PoolBuilder, folder: &Path) -> io::Result<Tree> {
    Tree::open(&builder.clone().build()?, &builder.build()?, folder)
}

/// The key of a writer's nth step, and whether it is put rather than removed.
fn step(thread: u64, nth: u64) -> (Key, bool) {
    let mut random = Rng::with_seed(nth * THREADS + thread);
    let key = random.u64(..KEYS_PER_THREAD) * THREADS + thread;
    (key, random.u8(..8) > 0)
}

/// Works until it fails, or has made `most` steps.
fn write(
    tree: &Tree,
    thread: u64,
    from: u64,
    most: u64,
    committed: impl Fn(u64),
) -> io::Result<()> {
    let mut random = Rng::with_seed(from ^ thread << 32);
    for nth in from..most {
        match step(thread, nth) {
            (key, true) => tree.put(key, &value(key, nth))?,
            (key, false) => _ = tree.remove(key)?,
        }
        match random.u8(..100) {
            0..8 => tree.commit().map(|()| committed(nth + 1))?,
            8 => tree.checkpoint(Pace::new().depth(4))?,
            _ => {}
        }
    }
    Ok(())
}

/// Returns the fewest steps of each writer, from those committed on, that give what the tree has.
fn audit(tree: &Tree, committed: Counts) -> Counts {
    let entries = tree.range(0..=Key::MAX).map(Result::unwrap);
    let found: Vec<_> = entries.map(|(key, it)| (key, stamp_of(key, &it))).collect();
    assert!(found.is_sorted_by(|left, right| left.0 < right.0));
    for &(key, stamp) in &found {
        assert_eq!(tree.get(key).unwrap(), Some(value(key, stamp)));
    }
    std::array::from_fn(|index| {
        let thread = index as u64;
        let own = found.iter().filter(|(key, _)| key % THREADS == thread);
        let own: BTreeMap<Key, u64> = own.copied().collect();
        let mut model = BTreeMap::new();
        for nth in 0..committed[index] + 10_000 {
            if nth >= committed[index] && model == own {
                return nth;
            }
            match step(thread, nth) {
                (key, true) => model.insert(key, nth),
                (key, false) => model.remove(&key),
            };
        }
        panic!(
            "writer {thread} committed {} steps, and some are lost",
            committed[index]
        );
    })
}

fn pack(counts: Counts) -> u64 {
    (counts.iter().rev()).fold(0, |packed, count| packed << REPORT_BITS | count)
}

fn unpack(packed: u64) -> Counts {
    std::array::from_fn(|index| packed >> (index as u64 * REPORT_BITS) & ((1 << REPORT_BITS) - 1))
}

fn work_until_killed(folder: &Path, start: Counts) -> ! {
    // Before the tree is open too, so that some kills come during recovery.
    Victim::report(pack(start));
    let tree = &open(builder(FRAMES), folder).unwrap();
    let counts = &std::sync::Mutex::new(start);
    thread::scope(|scope| {
        for (thread, from) in (0..).zip(start) {
            let report = move |count| {
                let mut counts = counts.lock().unwrap();
                counts[thread as usize] = count;
                Victim::report(pack(*counts));
            };
            scope.spawn(move || write(tree, thread, from, (1 << REPORT_BITS) - 1, report).unwrap());
        }
    });
    panic!("nobody killed the child");
}

/// `BUFPOOL_KILLS` sets how many.
#[test]
fn kills_lose_no_committed_key() {
    if let Some((folder, start)) = Victim::orders() {
        work_until_killed(&folder, unpack(start));
    }
    let kills = number_from_env("BUFPOOL_KILLS").unwrap_or(USUAL_KILLS);
    let (mut random, mut most_pages) = (Rng::with_seed(1), 0);
    for _ in 0..kills.div_ceil(CRASHES_PER_TREE) {
        let (folder, mut counts) = (tempfile::tempdir().unwrap(), Counts::default());
        for _ in 0..CRASHES_PER_TREE {
            let mut victim = Victim::spawn(folder.path(), pack(counts));
            victim.await_reports(random.choice([0, 4, 12]).unwrap());
            let committed = unpack(victim.kill_at_random(&mut random));
            // A copy, so that the next child has the recovery to do.
            let copy = tempfile::tempdir().unwrap();
            for entry in folder.path().read_dir().unwrap().map(Result::unwrap) {
                std::fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
            }
            let tree = open(builder(1024), copy.path()).unwrap();
            counts = audit(&tree, committed);
            most_pages = most_pages.max(tree.page_count());
        }
    }
    println!("{kills} kills; the largest tree had {most_pages} pages");
    assert!(most_pages > 2 * FRAMES as u64);
}

#[test]
fn power_cuts_lose_no_committed_key() {
    let (mut cuts_in_recovery, mut pages_repaired, mut steps) = (0, 0, 0);
    let ran_enough = for_each_seed(25, |seed| {
        let (disk, mut random) = (Disk::new(seed), Rng::with_seed(seed));
        let builder = builder(FRAMES).simulated_disk(disk.clone());
        let committed: [AtomicU64; THREADS as usize] = Default::default();
        for _ in 0..CRASHES_PER_TREE {
            if random.u8(..4) == 0 {
                let cuts = disk.power_cuts();
                disk.power_cut_after(random.u64(..40));
                drop(open(builder.clone(), Path::new("")));
                cuts_in_recovery += disk.power_cuts() - cuts;
                disk.clear_faults();
            }
            let [pool, log_pool] = [(); 2].map(|()| builder.clone().build().unwrap());
            let tree = &Tree::open(&pool, &log_pool, Path::new("")).unwrap();
            pages_repaired += pool.stats().pages_repaired;
            let counts = audit(tree, committed.each_ref().map(|count| count.load(SeqCst)));
            let cuts = disk.power_cuts();
            disk.power_cut_after(random.u64(..600));
            thread::scope(|scope| {
                for (thread, (from, committed)) in (0..).zip(counts.into_iter().zip(&committed)) {
                    committed.store(from, SeqCst);
                    let disk = &disk;
                    scope.spawn(move || {
                        let report = |count| committed.store(count, SeqCst);
                        let outcome = write(tree, thread, from, u64::MAX, report);
                        assert!(disk.power_cuts() > cuts, "{outcome:?}");
                    });
                }
            });
        }
        steps += committed
            .iter()
            .map(|count| count.load(SeqCst))
            .sum::<u64>();
    });
    println!("{steps} steps, {cuts_in_recovery} cuts in recovery, {pages_repaired} pages repaired");
    assert!(!ran_enough || (steps > 0 && cuts_in_recovery > 0 && pages_repaired > 0));
}
