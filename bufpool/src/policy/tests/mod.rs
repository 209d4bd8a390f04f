//! Tests that drive the policies through the pool's own interface.

mod advice;
mod collapses;
mod contract;
mod driver;
mod hit_ratios;
mod names;
#[cfg(feature = "baselines")]
mod selector;
mod stride;
mod writes;

use super::Policy;

fn policy(text: &str) -> Policy {
    text.parse().unwrap()
}

/// Every policy in this build, and every option that changes which code runs.
fn every_policy() -> Vec<Policy> {
    let mut names = Policy::names();
    names.extend([
        "chameleon:climb:sketch:no-forecast:seed=9",
        "chameleon:no-shadows:no-doorkeeper:no-basin:no-skip-decay",
        "chameleon:no-blend:no-groups:no-warmth:no-watchdog:write-weight=2.5:size-advice",
    ]);
    if cfg!(feature = "baselines") {
        names.extend([
            "auto:lru+lfu+arc:epoch=7:early",
            "auto:lru+chameleon+sieve:cold:epoch=7",
            "auto:clock+lirs+random:warm:epoch=7",
        ]);
    }
    names.into_iter().map(policy).collect()
}

/// Draws pages below `pages`, page n with a chance of about 1 / (n + 1), scattered so that
/// popularity and position are unrelated.
fn zipf(pages: u64, seed: u64) -> impl Iterator<Item = u64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || ((pages as f64 + 1.0).powf(rng.f64()) as u64 - 1) * 7919 % pages)
}
