//! `auto`: when it switches, and what each handover does.

use super::driver::Driver;
use super::policy;
use crate::policy::{Bandit, Handover, Replacer, Score, Selector, Simulator};

struct Always(usize);

impl Bandit for Always {
    fn choose(&mut self, _: &[Score], _: usize, _: usize) -> usize {
        self.0
    }
}

fn driver(arm: usize, configure: impl Fn(Selector) -> Selector) -> Driver {
    let selector = Selector::new([policy("lru"), policy("lfu")])
        .unwrap()
        .bandit(move |_| Always(arm));
    Driver::new(&configure(selector).into(), 10, 10)
}

#[test]
fn leaves_a_policy_that_fails() {
    for handover in ["cold", "warm", "gradual"] {
        let mut cache = Simulator::new(&policy(&format!("auto:lru+lirs:{handover}")), 500).unwrap();
        let hits = (0..1000)
            .cycle()
            .take(20_000)
            .filter(|&page| cache.access(page))
            .count();
        assert_eq!(cache.stats().tuning.as_deref(), Some("lirs"));
        assert!(hits > 8000, "{handover}: {hits}");
    }
}

#[test]
fn waits_for_a_full_pool_unless_asked() {
    for early in [false, true] {
        let mut driver = driver(1, |selector| {
            selector.epoch_accesses(4).switch_before_full(early)
        });
        let switched_at = (1..20).find(|&page| {
            driver.access(page);
            driver.replacer.stats().switches == 1
        });
        assert_eq!(switched_at, Some(if early { 4 } else { 12 }));
    }
}

#[test]
fn a_choice_out_of_range_changes_nothing() {
    let mut driver = driver(2, |selector| selector.epoch_accesses(1));
    (0..50).for_each(|page| _ = driver.access(page));
    assert_eq!(driver.replacer.stats().switches, 0);
}

#[test]
fn handovers_differ_in_what_they_keep() {
    let survivors = |handover| {
        let mut driver = driver(1, |selector| selector.epoch_accesses(10).handover(handover));
        // LFU takes over after page 9. Only if it already knows page 0 is this that page's second use.
        for page in (0..10).chain([0]).chain(100..109) {
            driver.access(page);
        }
        let before: Vec<_> = (0..10).filter(|&page| driver.is_resident(page)).collect();
        driver.access(109);
        (before, driver.is_resident(0))
    };
    assert_eq!(survivors(Handover::Cold), (vec![0], false));
    assert_eq!(survivors(Handover::Warm), (vec![0], true));
    assert_eq!(survivors(Handover::Gradual), (vec![6, 7], false));
}
