//! Where pages lie in memory, on which the speed of large reads depends.

use std::collections::HashMap;

use bufpool::sim::Disk;
use bufpool::{File, FileOptions, Pool};
use bufpool_tests::{set_word, word};
use fastrand::Rng;

const PAGE: usize = 512;
const RUN: u64 = 8;

fn numbered(frames: usize, pages: u64) -> (Pool, File) {
    let disk = Disk::new(1);
    let builder = Pool::builder().frames(frames).page_size(PAGE);
    let builder = builder.read_ahead(false).simulated_disk(disk.clone());
    let pool = builder.build().unwrap();
    let file = pool.open("data", FileOptions::new().create(true)).unwrap();
    file.set_page_count(pages).unwrap();
    file.flush().unwrap();
    let mut bytes = vec![0; pages as usize * PAGE];
    for (number, page) in (0..).zip(bytes.chunks_mut(PAGE)) {
        set_word(page, number);
        set_word(&mut page[PAGE - 8..], number);
    }
    disk.damage("data", 0, &bytes).unwrap();
    (pool, file)
}

fn skewed(random: &mut Rng, below: u64) -> u64 {
    (random.f64().powi(2) * below as f64) as u64
}

#[test]
fn a_run_gets_adjacent_frames_after_many_turnovers() {
    // The larger pool has two shards.
    for frames in [4096, 32_768] {
        let pages = frames as u64 * 8;
        let (pool, file) = numbered(frames, pages);
        let mut random = Rng::with_seed(1);
        let (mut pairs, mut adjacent) = (0, 0);
        while pool.stats().misses < frames as u64 * 12 {
            let first = skewed(&mut random, pages / RUN) * RUN;
            let run = first..first + RUN;
            let is_counted = pool.thread_stats().misses > frames as u64 * 10
                && !run.clone().any(|page| file.is_resident(page));
            let addresses = run.clone().zip(file.stream(run)).map(|(number, page)| {
                let page = page.unwrap();
                assert_eq!((word(&page), word(&page[PAGE - 8..])), (number, number));
                page.as_ptr().addr()
            });
            for pair in addresses.collect::<Vec<_>>().windows(2) {
                pairs += u64::from(is_counted);
                adjacent += u64::from(is_counted && pair[0] + PAGE == pair[1]);
            }
        }
        assert!(
            pairs > 1000 && adjacent * 2 > pairs,
            "{adjacent} of {pairs}"
        );
    }
}

#[test]
fn random_reads_move_hardly_any_pages() {
    const PAGES: u64 = 100_000;
    let (pool, file) = numbered(1024, PAGES);
    let mut random = Rng::with_seed(1);
    // Scattered, so that popular pages do not make runs by chance.
    let mut by_rank: Vec<u64> = (0..PAGES).collect();
    random.shuffle(&mut by_rank);
    let (mut addresses, mut moves) = (HashMap::new(), 0);
    for _ in 0..50_000 {
        let page = by_rank[skewed(&mut random, 8192) as usize];
        let was_resident = file.is_resident(page);
        let address = file.read(page).unwrap().as_ptr();
        let before = addresses.insert(page, address);
        moves += u64::from(was_resident && before != Some(address));
    }
    let stats = pool.stats();
    assert!(
        stats.hits > 10_000 && moves * 1000 < stats.misses,
        "{moves} moves"
    );
}

#[test]
fn files_whose_buckets_overlap_still_fill_the_pool() {
    let (pool, large) = numbered(1000, 800);
    let small = pool.open("small", FileOptions::new().create(true)).unwrap();
    small.set_page_count(200).unwrap();
    for page in 0..200 {
        set_word(&mut small.write(page).unwrap(), !page);
    }
    for _ in 0..2 {
        assert!((0..800).all(|page| word(&large.read(page).unwrap()) == page));
        assert!((0..200).all(|page| word(&small.read(page).unwrap()) == !page));
    }
    assert_eq!((pool.stats().misses, pool.stats().evictions), (1000, 0));
}
