//! Streams, prefetching and read-ahead.

use bufpool::sim::Disk;
use bufpool::{FileOptions, Pool};
use bufpool_tests::{Fixture, engines, word};
use fastrand::Rng;
use futures::executor::block_on;

#[test]
fn a_stream_merges_adjacent_misses_and_counts_them_as_misses() {
    for engine in engines() {
        let fixture = Fixture::numbered(
            Pool::builder().frames(256).engine(engine).read_ahead(false),
            100,
        );
        drop(fixture.file.read(20).unwrap());
        assert!(
            fixture
                .file
                .stream(0..40)
                .map(|page| word(&page.unwrap()))
                .eq(0..40)
        );
        let stats = fixture.pool.stats();
        assert_eq!(
            (
                stats.device_reads,
                stats.misses,
                stats.hits,
                stats.prefetch_hits
            ),
            (3, 40, 1, 0)
        );
    }
}

#[test]
fn a_stream_keeps_any_order_and_goes_on_after_an_error() {
    let fixture = Fixture::numbered(Pool::builder().frames(16), 100);
    let mut random = Rng::with_seed(1);
    let pages: Vec<u64> = (0..500)
        .map(|_| random.u64(..105))
        .chain([u64::MAX, 3])
        .collect();
    let expected: Vec<_> = pages
        .iter()
        .map(|&page| (page < 100).then_some(page))
        .collect();
    let seen: Vec<_> = fixture
        .file
        .stream(pages.clone())
        .map(|page| page.ok().map(|page| word(&page)))
        .collect();
    assert_eq!(seen, expected);

    let mut stream = fixture.file.stream(pages);
    let seen: Vec<_> = std::iter::from_fn(|| block_on(stream.next_async()))
        .map(|page| page.ok().map(|page| word(&page)))
        .collect();
    assert_eq!(seen, expected);
}

#[test]
fn a_streams_iterator_may_use_the_pool() {
    let fixture = Fixture::numbered(Pool::builder().frames(64), 100);
    let file = &fixture.file;
    let pages = (0..99).map(|page| word(&file.read(page).unwrap()) + 1);
    assert!(
        file.stream(pages)
            .map(|page| word(&page.unwrap()))
            .eq(1..100)
    );
}

#[test]
fn prefetched_pages_count_apart_from_hits() {
    let fixture = Fixture::numbered(Pool::builder().frames(64).read_ahead(false), 400);
    fixture.file.prefetch(0..10).unwrap();
    for page in [0, 1, 2, 2] {
        assert_eq!(word(&fixture.file.read(page).unwrap()), page);
    }
    let stats = fixture.pool.stats();
    assert_eq!((stats.device_reads, stats.prefetched_pages), (1, 10));
    assert_eq!((stats.prefetch_hits, stats.hits, stats.misses), (3, 1, 0));

    (100..400).for_each(|page| drop(fixture.file.read(page).unwrap()));
    assert_eq!(fixture.pool.stats().wasted_prefetches, 7);
}

#[test]
fn read_ahead_follows_scans_in_any_direction_and_stride() {
    let scans: [(&str, Vec<u64>); 4] = [
        ("forwards", (0..3000).collect()),
        ("backwards", (0..3000).rev().collect()),
        ("strided", (0..3000).step_by(3).collect()),
        (
            "interleaved",
            (0..750)
                .flat_map(|step| [step, 750 + step, 2249 - step, 2250 + step])
                .collect(),
        ),
    ];
    for (name, pages) in scans {
        let fixture = Fixture::numbered(Pool::builder().frames(1024), 3000);
        for &page in &pages {
            assert_eq!(word(&fixture.file.read(page).unwrap()), page);
        }
        let stats = fixture.pool.stats();
        assert!(
            stats.misses < pages.len() as u64 / 10 && stats.hits == 0,
            "{name}: {stats:?}"
        );
    }
}

#[test]
fn read_ahead_backs_off_when_runs_end_early() {
    let fixture = Fixture::numbered(Pool::builder().frames(512).page_size(4096), 8000);
    let mut random = Rng::with_seed(2);
    let mut short_runs = |count: usize| {
        let before = fixture.pool.stats().prefetched_pages;
        for _ in 0..count {
            let start = random.u64(..7990);
            (start..start + 5).for_each(|page| drop(fixture.file.read(page).unwrap()));
        }
        fixture.pool.stats().prefetched_pages - before
    };
    let at_first = short_runs(200);
    let later = short_runs(200);
    assert!(
        later * 4 <= at_first && later < 100,
        "{at_first} pages guessed, and then {later}"
    );
}

#[test]
fn prefetches_that_nobody_uses_leave_the_working_set_alone() {
    for engine in engines() {
        let fixture = Fixture::numbered(
            Pool::builder().frames(256).engine(engine).read_ahead(false),
            2000,
        );
        let file = &fixture.file;
        (0..100).for_each(|page| drop(file.read(page).unwrap()));
        for start in (200..1900).step_by(16) {
            file.prefetch(start..start + 16).unwrap();
        }
        assert!((0..100).all(|page| file.is_resident(page)));
    }
}

#[test]
fn a_prefetched_page_becomes_resident_with_no_read_of_it() {
    for engine in engines() {
        let fixture = Fixture::numbered(Pool::builder().frames(64).engine(engine), 10);
        fixture.file.prefetch([7]).unwrap();
        while !fixture.file.is_resident(7) {
            std::thread::yield_now();
        }
        assert_eq!(word(&fixture.file.read_if_resident(7).unwrap().unwrap()), 7);
    }
}

/// The hit ratio, in percent, of Zipf reads that alternate with the pages of `scans`.
fn zipf_hit_ratio(scans: &[Scan]) -> f64 {
    const FRAMES: u64 = 2048;
    const WORKING_SET: u64 = 8 * FRAMES;
    const SCAN_PAGES: u64 = 10 * FRAMES;
    let builder = Pool::builder().frames(FRAMES as usize).page_size(512);
    let pool = builder.simulated_disk(Disk::new(1)).build().unwrap();
    let file = pool.open("data", FileOptions::new().create(true)).unwrap();
    file.set_page_count(WORKING_SET + 16 * SCAN_PAGES).unwrap();

    let mut random = Rng::with_seed(3);
    let mut zipf_is_hit = || {
        // A uniform logarithm gives Zipf's law. The odd factor scatters the popular pages.
        let rank = (WORKING_SET as f64).powf(random.f64()) as u64;
        let before = pool.thread_stats().hits;
        drop(file.read(rank * 7919 % WORKING_SET).unwrap());
        pool.thread_stats().hits - before
    };
    (0..5 * SCAN_PAGES).for_each(|_| _ = zipf_is_hit());
    let mut hits = 0;
    for step in 0..SCAN_PAGES {
        for (region, scan) in (0..).zip(scans) {
            let middle = WORKING_SET + (4 * region + 1) * SCAN_PAGES;
            drop(file.read(scan(middle, step)).unwrap());
        }
        hits += zipf_is_hit() + zipf_is_hit();
    }
    50.0 * hits as f64 / SCAN_PAGES as f64
}

type Scan = fn(u64, u64) -> u64;

#[test]
fn scans_with_read_ahead_cost_a_working_set_under_a_point() {
    let forwards: Scan = |start, step| start + step;
    let backwards: Scan = |start, step| start - step;
    let strided: Scan = |start, step| start + 3 * step;
    let alone = zipf_hit_ratio(&[]);
    for scans in [
        &[forwards][..],
        &[backwards],
        &[strided],
        &[forwards, backwards, strided, forwards],
    ] {
        let beside = zipf_hit_ratio(scans);
        println!("{beside:.2} beside {} scans, {alone:.2} alone", scans.len());
        assert!(beside > alone - 1.0);
    }
}
