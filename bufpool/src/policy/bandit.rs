//! Chooses among arms by how their shadow caches do.

use super::ArmStats;

/// Scores halve in this many turnovers of the cache. Whether keeping a page paid off shows only
/// several turnovers later.
const SCORE_HALF_LIFE: f64 = 16.0;
/// The lead that a switch needs, in hits for each frame of a shadow.
const SWITCH_PRICE: f64 = 0.02;
/// The arms see the same accesses, so their differences are surer than separate posteriors say.
const DRAW_SPREAD: f64 = 0.1;

/// An arm's recent record. Both figures are discounted, so that old accesses fade.
///
/// Only contested accesses count: those that hit in one shadow and missed in another.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// Accesses that this arm hit and another missed.
    pub hits: f64,
    /// Accesses that this arm missed and another hit.
    pub misses: f64,
}

/// Picks the arm that a pool follows. Every arm is scored all the time, followed or not.
#[cfg(feature = "baselines")]
pub trait Bandit: Send {
    /// Gives the index of the arm to follow in the next epoch. `current` is followed now, and each
    /// shadow has `shadow_frames` frames. An index out of range changes nothing.
    ///
    /// It runs under the policy's lock, so it must not use the pool.
    fn choose(&mut self, scores: &[Score], current: usize, shadow_frames: usize) -> usize;
}

/// Thompson sampling, with a price on switching.
pub(super) struct Thompson(fastrand::Rng);

impl Thompson {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    /// Stays on `current`, or switches to an arm that is `allowed`.
    pub fn pick(
        &mut self,
        scores: &[Score],
        current: usize,
        shadow_frames: usize,
        allowed: impl Fn(usize) -> bool,
    ) -> usize {
        let mut best = (current, f64::MIN);
        for (arm, &score) in scores.iter().enumerate() {
            let price = if arm == current { 0.0 } else { SWITCH_PRICE };
            let value = self.draw_hits(score) - price * shadow_frames as f64;
            if value > best.1 && (arm == current || allowed(arm)) {
                best = (arm, value);
            }
        }
        best.0
    }

    /// Draws from the arm's Beta posterior, taken as normal and scaled to a count of hits.
    fn draw_hits(&mut self, score: Score) -> f64 {
        let (wins, losses) = (score.hits + 1.0, score.misses + 1.0);
        let deviation = (wins * losses / (wins + losses + 1.0)).sqrt();
        // Three uniform draws have about a normal sum, with no tail to cause a wild switch.
        let normal = 2.0 * (self.0.f64() + self.0.f64() + self.0.f64()) - 3.0;
        wins + normal * deviation * DRAW_SPREAD
    }
}

#[cfg(feature = "baselines")]
impl Bandit for Thompson {
    fn choose(&mut self, scores: &[Score], current: usize, shadow_frames: usize) -> usize {
        self.pick(scores, current, shadow_frames, |_| true)
    }
}

/// Keeps every arm's score.
pub(super) struct Scoreboard {
    scores: Vec<Score>,
    /// Accesses that every arm hit, and that every arm missed.
    agreed: Score,
}

impl Scoreboard {
    pub const MAX_ARMS: usize = u32::BITS as usize;

    pub fn new(arms: usize) -> Self {
        debug_assert!(arms <= Self::MAX_ARMS);
        Self {
            scores: vec![Score::default(); arms],
            agreed: Score::default(),
        }
    }

    /// Notes a cost of `weight` reads. Bit n of `spared` tells whether arm n avoided it.
    pub fn record(&mut self, spared: u32, weight: f64) {
        if spared == 0 {
            self.agreed.misses += weight;
        } else if spared.count_ones() as usize == self.scores.len() {
            self.agreed.hits += weight;
        } else {
            for (arm, score) in self.scores.iter_mut().enumerate() {
                let saved = f64::from(spared >> arm & 1) * weight;
                score.hits += saved;
                score.misses += weight - saved;
            }
        }
    }

    /// Takes hits from an arm.
    pub fn charge(&mut self, arm: usize, hits: f64) {
        let score = &mut self.scores[arm];
        let hits = hits.min(score.hits);
        score.hits -= hits;
        score.misses += hits;
    }

    /// Forgives each arm what it is behind the best by more than `most`.
    pub fn limit_leads(&mut self, most: f64) {
        let least = self
            .scores
            .iter()
            .map(|score| score.hits)
            .fold(0.0, f64::max)
            - most;
        for arm in 0..self.scores.len() {
            self.charge(arm, (self.scores[arm].hits - least).min(0.0));
        }
    }

    pub fn fade(&mut self, turnovers: f64) {
        let factor = (-turnovers / SCORE_HALF_LIFE).exp2();
        for score in self.scores.iter_mut().chain([&mut self.agreed]) {
            score.hits *= factor;
            score.misses *= factor;
        }
    }

    pub fn scores(&self) -> &[Score] {
        &self.scores
    }

    pub fn stats(&self, names: impl Iterator<Item = String>) -> Vec<ArmStats> {
        let stats = |(name, score): (String, &Score)| {
            let hits = score.hits + self.agreed.hits;
            let accesses = hits + score.misses + self.agreed.misses;
            ArmStats {
                name,
                score: hits / accesses.max(f64::MIN_POSITIVE),
            }
        };
        names.zip(&self.scores).map(stats).collect()
    }
}
