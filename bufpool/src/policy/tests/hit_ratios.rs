//! Workloads whose right answer is known.

use super::driver::Driver;
use super::{policy, zipf};
use crate::policy::{Hint, Mode, Policy, Simulator};

const FRAMES: u64 = 1000;

fn cache(policy: &Policy) -> Simulator {
    Simulator::new(policy, FRAMES as usize).unwrap()
}

fn percent_hit(cache: &mut Simulator, pages: impl Iterator<Item = u64>) -> f64 {
    let (hits, accesses) = pages.fold((0u32, 0u32), |(hits, all), page| {
        (hits + u32::from(cache.access(page)), all + 1)
    });
    100.0 * f64::from(hits) / f64::from(accesses)
}

fn laps(pages: u64, count: usize) -> impl Iterator<Item = u64> {
    (0..pages).cycle().take(pages as usize * count)
}

/// Each page is used again 100 pages later, and then never.
fn pairs(count: u64) -> impl Iterator<Item = u64> {
    (1 << 20..)
        .take(count as usize)
        .flat_map(|page| [page + 100, page])
}

#[test]
fn lru_agrees_with_a_plain_list() {
    let (mut cache, mut list) = (Simulator::new(&policy("lru"), 30).unwrap(), Vec::new());
    for page in zipf(200, 1).take(5000) {
        assert_eq!(cache.access(page), list.contains(&page));
        list.retain(|&other| other != page);
        list.insert(0, page);
        list.truncate(30);
    }
}

#[test]
fn keeps_as_much_of_a_loop_as_fits() {
    for pages in [FRAMES + 10, 2 * FRAMES, 5 * FRAMES] {
        let best = 100.0 * FRAMES as f64 / pages as f64 * 19.0 / 20.0;
        let ours = percent_hit(&mut cache(&Policy::default()), laps(pages, 20));
        assert!(ours > best - 1.0, "{pages} pages: {ours} of {best}");
    }
}

#[test]
fn follows_a_workload_that_changes() {
    let mut cache = cache(&Policy::default());
    percent_hit(&mut cache, laps(2 * FRAMES, 10));
    assert_eq!(cache.stats().mode, Some(Mode::Scan));
    assert!(percent_hit(&mut cache, pairs(30_000)) > 46.0);
    assert!(percent_hit(&mut cache, laps(2 * FRAMES, 60)) > 45.0);
    let stats = cache.stats();
    assert!(
        stats.switches > 0 && stats.scan_pages_turned_away > 0,
        "{stats:?}"
    );
    let followed = stats
        .arms
        .iter()
        .find(|arm| Some(&arm.name) == stats.tuning.as_ref())
        .unwrap();
    assert!(followed.score > 0.4, "{stats:?}");
}

/// The hit ratio of a Zipf working set while scans of ten times the pool take turns with it.
fn percent_hit_beside_scans(frames: u64, strides: &[i64]) -> f64 {
    let mut cache = Simulator::new(&Policy::default(), frames as usize).unwrap();
    let (accesses, mut hits) = (60 * frames, 0u32);
    for (step, page) in (0..accesses).zip(zipf(10 * frames, 3)) {
        hits += u32::from(cache.access(page));
        for (scan, stride) in (1..).zip(strides) {
            cache
                .access((scan << 32) + ((step % (10 * frames)) as i64 * stride + (1 << 30)) as u64);
        }
    }
    100.0 * f64::from(hits) / accesses as f64
}

#[test]
fn scans_cost_a_working_set_under_a_point() {
    for frames in [FRAMES, 8 * FRAMES] {
        let alone = percent_hit_beside_scans(frames, &[]);
        for strides in [&[1][..], &[-1], &[7], &[1, -1, 7, -300]] {
            let beside = percent_hit_beside_scans(frames, strides);
            println!("{frames} frames, strides {strides:?}: {beside:.2} against {alone:.2}");
            assert!(beside > alone - 1.0);
        }
    }
}

#[test]
fn a_page_is_judged_by_its_surroundings() {
    // Half of the uses go to a pool's worth of adjacent pages, which moves on before most of them
    // have shown it.
    let percent = |name| {
        let mut rng = fastrand::Rng::with_seed(1);
        let pages = (0..80 * FRAMES).map(|step| match step % 2 {
            0 => (100 + step / (4 * FRAMES)) * FRAMES + rng.u64(..FRAMES),
            _ => rng.u64(..100 * FRAMES),
        });
        percent_hit(&mut cache(&policy(name)), pages)
    };
    let (with, without) = (percent("chameleon"), percent("chameleon:no-warmth"));
    assert!(with > without + 1.5, "{with} against {without}");
}

#[test]
fn evictions_ahead_of_insertions_do_not_erode_a_loop() {
    let mut driver = Driver::new(&Policy::default(), 4000, 4000);
    let pages: Vec<_> = (0..8000).collect();
    let mut lap = || {
        pages
            .chunks(64)
            .map(|request| driver.request(request, Hint::Normal))
            .sum::<usize>()
    };
    for hits in std::iter::repeat_with(&mut lap).take(30).skip(1) {
        assert!(hits > 4000 - 2 * 64, "{hits}");
    }
}

#[test]
fn pages_read_once_displace_nothing() {
    let mut driver = Driver::new(&Policy::default(), 100, 100);
    (0..100).for_each(|page| _ = driver.access(page));
    for page in (1000..1050).cycle().take(5000) {
        driver.request(&[page], Hint::Once);
    }
    assert_eq!(
        (0..100).filter(|&page| driver.is_resident(page)).count(),
        99
    );
}

#[test]
fn a_plain_use_saves_a_page_read_once() {
    let mut driver = Driver::new(&Policy::default(), 1000, 1000);
    (0..1000).for_each(|page| _ = driver.access(page));
    driver.request(&[5000, 5001], Hint::Once);
    driver.access(5000);
    driver.access(6000);
    assert!(driver.is_resident(5000) && !driver.is_resident(5001));
}

#[test]
fn kept_pages_outlast_busier_ones_but_are_not_pinned() {
    let survivors = |hint, accesses| {
        let mut driver = Driver::new(&Policy::default(), 100, 100);
        (9000..9010).for_each(|page| _ = driver.request(&[page], hint));
        zipf(1000, 4)
            .take(accesses)
            .for_each(|page| _ = driver.access(page));
        (9000..9010)
            .filter(|&page| driver.is_resident(page))
            .count()
    };
    assert_eq!(survivors(Hint::Normal, 5000), 0);
    assert_eq!(survivors(Hint::Keep, 5000), 10);
    assert_eq!(survivors(Hint::Keep, 50_000), 0);
}

#[test]
#[cfg(feature = "baselines")]
fn baselines_show_their_known_strengths() {
    let on =
        |name, pages: &mut dyn Iterator<Item = u64>| percent_hit(&mut cache(&policy(name)), pages);
    let lru = on("lru", &mut zipf(20_000, 5).take(60_000));
    for name in [
        "clock",
        "clock-sweep",
        "watt",
        "lfu",
        "2q",
        "arc",
        "lirs",
        "sieve",
        "s3fifo",
        "wtinylfu",
        "wtinylfu-adaptive",
        "chameleon-classic",
    ] {
        assert!(on(name, &mut zipf(20_000, 5).take(60_000)) > lru, "{name}");
    }
    assert!(on("random", &mut zipf(20_000, 5).take(60_000)) < lru);
    for name in ["lirs", "s3fifo", "wtinylfu"] {
        assert!(on(name, &mut laps(2 * FRAMES, 20)) > 35.0, "{name}");
    }
    assert!(
        on("wtinylfu-adaptive", &mut pairs(60_000)) > on("wtinylfu", &mut pairs(60_000)) + 10.0
    );
}
