//! Looks for a workload on which Chameleon does much worse than LRU.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::policy;
use crate::policy::{Policy, Simulator};

const MOST_MISSES_OVER_LRU: f64 = 1.05;
/// A shadow must show a better arm before the pool follows it, and that takes about a turnover.
const TURNOVERS_TO_ADAPT: f64 = 1.5;

#[derive(Clone, Copy, Debug)]
enum Shape {
    Zipf,
    /// The newest pages are the most popular.
    GrowingTable,
    DriftingHotSet,
    /// Every ten pools' worth of accesses, a whole new set.
    JumpingHotSet,
    Loop,
}

#[derive(Clone, Copy, Debug)]
struct Phase {
    shape: Shape,
    accesses_per_frame: usize,
    pages_per_frame: f64,
    /// New pages for each access.
    drift: f64,
    write_share: f64,
}

impl Phase {
    fn page(self, step: usize, frames: usize, rng: &mut fastrand::Rng) -> u64 {
        let (pages, moved) = (
            self.pages_per_frame * frames as f64,
            self.drift * step as f64,
        );
        let draw = rng.f64();
        let rank = (4.0 * pages + 1.0).powf(draw) - 1.0;
        (match self.shape {
            Shape::Zipf => rank,
            Shape::GrowingTable => moved + 4.0 * pages - rank,
            Shape::DriftingHotSet => moved + draw * pages,
            Shape::JumpingHotSet => ((step / (10 * frames)) as f64 + draw) * pages,
            Shape::Loop => step as f64 % pages.floor(),
        }) as u64
    }
}

fn phase() -> impl Strategy<Value = Phase> {
    use Shape::*;
    let shape =
        prop::sample::select(&[Zipf, GrowingTable, DriftingHotSet, JumpingHotSet, Loop][..]);
    let write_share = prop_oneof![Just(0.0), 0.0..0.5];
    (
        shape,
        60..150usize,
        -1.0..3.0f64,
        -8.0..-2.0f64,
        write_share,
    )
        .prop_map(
            |(shape, accesses_per_frame, log_pages, log_drift, write_share)| Phase {
                shape,
                accesses_per_frame,
                pages_per_frame: log_pages.exp2(),
                drift: log_drift.exp2(),
                write_share,
            },
        )
}

/// Misses and page writes together, which is what the default write weight minimises.
fn transfers(policy: &Policy, frames: usize, phases: &[Phase]) -> f64 {
    let mut cache = Simulator::new(policy, frames).unwrap();
    let (mut rng, mut misses) = (fastrand::Rng::with_seed(1), 0);
    for (table, phase) in (0..).zip(phases) {
        for step in 0..phase.accesses_per_frame * frames {
            let page = table << 32 | phase.page(step, frames, &mut rng);
            let hit = match rng.f64() < phase.write_share {
                true => cache.write(page),
                false => cache.access(page),
            };
            misses += u64::from(!hit);
        }
    }
    cache.flush();
    (misses + cache.page_writes()) as f64
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, max_shrink_iters: 16, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_workload_costs_much_more_than_under_lru(
        frames in 128..600usize,
        seed in any::<u64>(),
        phases in prop::collection::vec(phase(), 1..4),
    ) {
        let ours = transfers(&Policy::default().seed(seed), frames, &phases);
        let lru = transfers(&policy("lru"), frames, &phases);
        let adapting = TURNOVERS_TO_ADAPT * (frames * phases.len()) as f64;
        prop_assert!(ours <= MOST_MISSES_OVER_LRU * lru + adapting, "{ours} against {lru}");
    }
}
