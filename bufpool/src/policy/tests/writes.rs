//! Dirty pages: how they are counted, and what they are worth.

use super::{every_policy, policy, zipf};
use crate::ids::{FrameId, PageKey};
use crate::policy::{Access, AnyReplacer, Policy, Replacer, Simulator};

/// Misses and page writes, when a third of the pages are written at each use.
fn costs(policy: &Policy, with_writes: bool) -> (u64, u64) {
    let mut cache = Simulator::new(policy, 500).unwrap();
    let hit = |page: &u64| match with_writes && page.is_multiple_of(3) {
        true => cache.write(*page),
        false => cache.access(*page),
    };
    let hits = zipf(10_000, 1).take(100_000).filter(hit).count() as u64;
    cache.flush();
    (100_000 - hits, cache.page_writes())
}

#[test]
fn a_dirty_page_is_written_once_unless_it_is_dropped() {
    for policy in every_policy() {
        let mut cache = Simulator::new(&policy, 10).unwrap();
        assert!(!cache.write(0) && cache.write(0) && !cache.write(1) && !cache.access(2));
        cache.remove(1);
        assert_eq!(cache.page_writes(), 0, "{policy}");
        cache.flush();
        cache.flush();
        assert_eq!(cache.page_writes(), 1, "{policy}");
        (100..200).for_each(|page| _ = cache.write(page));
        assert!(cache.page_writes() >= 91, "{policy}");
        cache.flush();
        assert_eq!(cache.page_writes(), 101, "{policy}");
    }
}

#[test]
fn a_higher_weight_trades_misses_for_writes() {
    let mut names = vec!["chameleon"];
    if cfg!(feature = "baselines") {
        names.extend(["watt", "auto:watt+random"]);
    }
    for name in names {
        let [none, usual, high] =
            [0.0, 1.0, 8.0].map(|weight| costs(&policy(name).write_weight(weight), true));
        let all = format!("{name}: {none:?}, {usual:?}, {high:?}");
        assert!(
            usual.1 < none.1 * 97 / 100 && high.1 < usual.1 * 97 / 100,
            "{all}"
        );
        assert!(high.0 > usual.0, "{all}");
    }
}

#[test]
fn at_no_weight_writes_cost_no_hits() {
    let policy = Policy::default().write_weight(0.0);
    let [(with, _), (without, _)] = [true, false].map(|writes| costs(&policy, writes));
    assert!(with < without * 101 / 100, "{with} against {without}");
}

#[test]
fn a_weight_out_of_range_is_refused() {
    for weight in [-1.0, 101.0, f32::NAN] {
        let error = Simulator::new(&Policy::default().write_weight(weight), 10).unwrap_err();
        assert!(error.to_string().contains("write weight"), "{error}");
    }
}

#[test]
fn a_commit_that_fits_stays_until_its_flush() {
    // After Zipf reads the pool follows another arm than it starts on, and has hot pages.
    for reads in [0, 100_000] {
        let mut cache = Simulator::new(&Policy::default(), 1024).unwrap();
        zipf(5000, 1)
            .take(reads)
            .for_each(|page| _ = cache.access(page));
        let mut written_early = 0;
        for commit in 100..160 {
            let before = cache.page_writes();
            (0..375).for_each(|step| _ = cache.write(commit * 375 + step * 149 % 375));
            // Pages that were popular give way only once a shadow has shown that they should.
            if reads == 0 || commit >= 120 {
                written_early += cache.page_writes() - before;
            }
            cache.flush();
        }
        assert!(written_early < 100, "{written_early} after {reads} reads");
    }
}

#[test]
fn a_page_in_demand_is_not_cold() {
    let replacer = AnyReplacer::new(&Policy::default(), 100, 100).unwrap();
    let write = |frame, page| replacer.written(frame, Access::plain(PageKey(page)));
    let (busy, mut newest) = (FrameId(0), FrameId(0));
    for page in 0..1000 {
        let access = Access::plain(PageKey(page));
        newest = match page {
            ..100 => FrameId(page as u32),
            _ => {
                replacer
                    .evict(access, &mut |frame| Some(PageKey(frame.0.into())))
                    .unwrap()
                    .frame
            }
        };
        replacer.insert(newest, access, 1);
        write(newest, page);
        replacer.hit(busy, Access::plain(PageKey(0)));
        write(busy, 0);
    }
    assert!(replacer.is_cold(newest) && !replacer.is_cold(busy));
}
