//! What every policy owes the pool, whatever the workload.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::driver::Driver;
use super::{every_policy, policy, zipf};
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;
use crate::policy::{Access, AnyReplacer, Hint, Policy, Replacer, Simulator};

const MAX_FRAMES: usize = 40;

#[derive(Clone, Debug)]
enum Step {
    Request(Vec<u64>, Hint),
    StaleHit(u32, u64),
    /// Stale too, unless the frame happens to hold the page.
    SetDirty(u32, u64, bool),
    TogglePin(u64),
    Remove(u64),
    Resize(usize),
}

fn step() -> impl Strategy<Value = Step> {
    let page = || prop_oneof![4 => 0..8u64, 4 => 0..80u64, 1 => any::<u64>(), 1 => Just(u64::MAX)];
    let hint = prop_oneof![6 => Just(Hint::Normal), 1 => Just(Hint::Once), 1 => Just(Hint::Keep)];
    prop_oneof![
        20 => (prop::collection::vec(page(), 1..6), hint).prop_map(|(pages, hint)| Step::Request(pages, hint)),
        2 => (0..MAX_FRAMES as u32, page()).prop_map(|(frame, page)| Step::StaleHit(frame, page)),
        6 => (0..MAX_FRAMES as u32, page(), any::<bool>()).prop_map(|(frame, page, dirty)| Step::SetDirty(frame, page, dirty)),
        4 => page().prop_map(Step::TogglePin),
        4 => page().prop_map(Step::Remove),
        1 => frames().prop_map(Step::Resize),
    ]
}

fn frames() -> impl Strategy<Value = usize> {
    prop_oneof![1..=3usize, 1..=MAX_FRAMES]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// The driver does the checking: a victim is tracked, within the capacity and unpinned.
    #[test]
    fn victims_are_tracked_and_unpinned(frames in frames(), steps in prop::collection::vec(step(), 0..400)) {
        for policy in every_policy() {
            let mut driver = Driver::new(&policy, frames, MAX_FRAMES);
            for step in &steps {
                match *step {
                    Step::Request(ref pages, hint) => drop(driver.request(pages, hint)),
                    Step::StaleHit(frame, page) => driver.replacer.hit(FrameId(frame), Access::plain(PageKey(page))),
                    Step::SetDirty(frame, page, true) => driver.replacer.written(FrameId(frame), Access::plain(PageKey(page))),
                    Step::SetDirty(frame, page, false) => driver.replacer.cleaned(FrameId(frame), Access::plain(PageKey(page))),
                    Step::TogglePin(page) => drop(driver.pinned.remove(&page) || driver.pinned.insert(page)),
                    Step::Remove(page) => driver.remove(page),
                    Step::Resize(frames) => driver.resize(frames),
                }
            }
            driver.drain();
        }
    }
}

#[test]
fn a_simulator_holds_exactly_its_frames() {
    for policy in every_policy() {
        for frames in [1, 2, 3, 50] {
            let holds = |page| {
                let mut cache = Simulator::new(&policy, frames).unwrap();
                (0..180).for_each(|n| _ = cache.access(n * n % 7 + n % 53));
                (0..60).for_each(|n| _ = cache.access(n));
                cache.access(page)
            };
            assert_eq!(
                (0..60).filter(|&page| holds(page)).count(),
                frames,
                "{policy}"
            );
        }
    }
}

#[test]
fn one_seed_gives_one_result() {
    let hits = |policy: &Policy| {
        let mut cache = Simulator::new(policy, 200).unwrap();
        zipf(5000, 1)
            .take(10_000)
            .map(|page| cache.access(page))
            .collect::<Vec<_>>()
    };
    for policy in every_policy() {
        assert!(hits(&policy) == hits(&policy), "{policy}");
    }
    assert!(hits(&policy("chameleon")) != hits(&policy("chameleon:seed=1")));
}

#[test]
fn shards_survive_pins_and_resizing() {
    let mut driver = Driver::new(&Policy::default(), 40_000, 70_000);
    driver.pinned.extend(0..2000);
    let mut pages = zipf(1 << 40, 2);
    for frames in [40_000, 70_000, 3, 1, 5000] {
        driver.resize(frames);
        pages
            .by_ref()
            .take(2 * frames + 50)
            .for_each(|page| _ = driver.access(page));
    }
    driver.drain();
}

#[test]
fn a_window_of_refused_pages_is_not_searched_through() {
    const FRAMES: u32 = 10_000;
    // The detector starts with a window of a tenth of the frames, which holds the newest pages.
    let replacer = AnyReplacer::new(&policy("chameleon:no-shadows"), FRAMES as usize, 0).unwrap();
    for frame in 0..FRAMES {
        replacer.insert(FrameId(frame), Access::plain(PageKey(frame.into())), 1);
    }
    let mut offers = 0;
    let victim = replacer.evict(Access::plain(PageKey(u64::MAX)), &mut |frame| {
        offers += 1;
        (frame.0 < FRAMES / 10 * 9).then_some(PageKey(frame.0.into()))
    });
    assert!(victim.is_some() && offers < 20, "{offers} offers");
}

#[test]
fn threads_lose_no_frame() {
    const FRAMES: u32 = 64;
    const BUSY: u64 = u64::MAX;
    for policy in every_policy() {
        let replacer = AnyReplacer::new(&policy, FRAMES as usize, FRAMES as usize).unwrap();
        let pages: Vec<_> = (0..FRAMES.into()).map(AtomicU64::new).collect();
        for frame in 0..FRAMES {
            replacer.insert(FrameId(frame), Access::plain(PageKey(frame.into())), 1);
        }
        let claim = |frame: FrameId| {
            let page = pages[frame.index()].swap(BUSY, SeqCst);
            assert_ne!(page, BUSY, "{policy} offered a frame twice");
            Some(PageKey(page))
        };
        let work = |seed| {
            let access = |page| Access {
                lane: Lane::current(),
                ..Access::plain(PageKey(page))
            };
            for page in zipf(500, seed).take(2000) {
                let frame = FrameId(page as u32 % FRAMES);
                replacer.hit(frame, access(pages[frame.index()].load(SeqCst)));
                let victim = replacer.evict(access(page), &mut { claim }).unwrap().frame;
                pages[victim.index()].store(page, SeqCst);
                replacer.insert(victim, access(page), 1);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
        let drained =
            std::iter::from_fn(|| replacer.evict(Access::plain(PageKey(0)), &mut { claim }));
        assert_eq!(drained.count(), FRAMES as usize, "{policy}");
    }
}
