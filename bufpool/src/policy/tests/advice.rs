//! Estimates of the miss ratio at other sizes.

use super::driver::Driver;
use super::{policy, zipf};
use crate::policy::{Policy, Replacer, Simulator};

fn miss_ratio(cache: &mut Simulator, pages: u64) -> f64 {
    let hit = |page: u64| match page.is_multiple_of(5) {
        true => cache.write(page),
        false => cache.access(page),
    };
    zipf(pages, 1)
        .take(200_000)
        .map(hit)
        .filter(|hit| !hit)
        .count() as f64
        / 200_000.0
}

#[test]
fn estimates_are_within_two_points_of_a_simulation() {
    // The smaller file fits, so the pool itself soon has no misses to go by.
    for (name, pages) in [("chameleon", 40_000), ("chameleon", 1900), ("lru", 40_000)] {
        let mut cache = Simulator::new(&policy(name).size_advice(true), 2000).unwrap();
        miss_ratio(&mut cache, pages);
        let advice = cache.stats().size_advice;
        assert!(advice.iter().map(|size| size.frames).eq([1000, 4000, 8000]));
        for size in advice {
            let truth = miss_ratio(
                &mut Simulator::new(&policy(name), size.frames).unwrap(),
                pages,
            );
            assert!(
                (size.miss_ratio() - truth).abs() < 0.02,
                "{name}: {size:?} against {truth}"
            );
        }
    }
}

#[test]
fn there_is_no_advice_unless_it_was_asked_for() {
    let cache = Simulator::new(&Policy::default(), 10).unwrap();
    assert_eq!(cache.stats().size_advice, []);
}

#[test]
fn advice_starts_afresh_at_a_new_size() {
    let mut driver = Driver::new(&Policy::default().size_advice(true), 10, 100);
    (0..100).for_each(|page| _ = driver.access(page));
    assert_eq!(driver.replacer.stats().size_advice[0].miss_ratio(), 1.0);
    driver.resize(100);
    let half = driver.replacer.stats().size_advice[0];
    assert_eq!((half.frames, half.accesses), (50, 0));
}
