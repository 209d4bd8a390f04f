//! `auto`: runs several whole policies as shadows, and lets the best one run the pool.

mod member;
mod options;
mod residents;

pub use options::{Handover, Selector};

use super::Serial;
use crate::ids::{FrameId, PageKey};
use crate::policy::bandit::{Bandit, Scoreboard};
use crate::policy::hash::mix;
use crate::policy::sampling::{Sampling, ticket};
use crate::policy::{Claim, Policy, PolicyStats, Simulator};
use member::Member;
use residents::Residents;

struct Auto {
    options: Selector,
    seed: u64,
    frames: usize,
    max_frames: usize,
    sampling: Sampling,
    shadows: Vec<Simulator>,
    board: Scoreboard,
    bandit: Box<dyn Bandit>,
    epoch_accesses: u64,
    current: usize,
    member: Member,
    residents: Residents,
    has_filled: bool,
    switches: u64,
}

impl Selector {
    pub(in crate::policy) fn build(
        &self,
        seed: u64,
        frames: usize,
        max_frames: usize,
    ) -> Box<dyn Serial> {
        let mut auto = Auto {
            options: self.clone(),
            seed,
            frames,
            max_frames,
            sampling: Sampling::new(frames),
            shadows: Vec::new(),
            board: Scoreboard::new(self.policies.len()),
            bandit: self.make_bandit(seed),
            epoch_accesses: 0,
            current: 0,
            member: Member::new(&self.member(0, seed), frames, max_frames),
            residents: Residents::default(),
            has_filled: false,
            switches: 0,
        };
        auto.restart_shadows();
        Box::new(auto)
    }

    fn member(&self, index: usize, seed: u64) -> Policy {
        self.policies[index].clone().seed(seed)
    }
}

impl Auto {
    fn restart_shadows(&mut self) {
        self.sampling = Sampling::new(self.frames);
        let shadow = |index| {
            Simulator::new(
                &self.options.member(index, self.seed),
                self.sampling.shadow_frames,
            )
            .expect("a shadow is no larger than its pool")
        };
        self.shadows = (0..self.options.policies.len()).map(shadow).collect();
    }

    fn observe(&mut self, key: PageKey) {
        if ticket(mix(key.0)) < self.sampling.threshold {
            let hits = self
                .shadows
                .iter_mut()
                .rev()
                .map(|shadow| u32::from(shadow.access(key.0)));
            self.board.record(hits.fold(0, |mask, hit| mask << 1 | hit));
        }
        self.epoch_accesses += 1;
        let epoch = self
            .options
            .epoch_accesses
            .unwrap_or((self.frames as u64 / 2).max(100));
        if self.epoch_accesses < epoch {
            return;
        }
        self.epoch_accesses = 0;
        if self.has_filled || self.options.switch_before_full {
            let chosen = self.bandit.choose(
                self.board.scores(),
                self.current,
                self.sampling.shadow_frames,
            );
            if chosen != self.current && chosen < self.shadows.len() {
                self.switch_to(chosen);
            }
        }
        self.board.fade(epoch as f64 / self.frames as f64);
    }

    fn switch_to(&mut self, chosen: usize) {
        self.current = chosen;
        self.switches += 1;
        self.member = Member::new(
            &self.options.member(chosen, self.seed),
            self.frames,
            self.max_frames,
        );
        self.residents.orphan_all();
        if self.options.handover == Handover::Warm {
            while let Some(frame) = self.residents.oldest_orphan() {
                self.adopt(frame, self.residents.key(frame));
            }
        }
    }

    fn adopt(&mut self, frame: FrameId, key: PageKey) {
        self.residents.touch(frame, key);
        self.member.insert(frame, key);
    }
}

impl Serial for Auto {
    fn hit(&mut self, frame: FrameId, key: PageKey) {
        if self.residents.is_orphan(frame) {
            self.adopt(frame, key);
        } else {
            self.residents.touch(frame, key);
            self.member.hit(frame, key);
        }
        self.observe(key);
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        if self.options.handover == Handover::Gradual
            && let Some(orphan) = self.residents.newest_orphan()
        {
            self.adopt(orphan, self.residents.key(orphan));
        }
        self.adopt(frame, key);
        self.has_filled |= self.residents.len() >= self.frames;
        self.observe(key);
    }

    fn evict(&mut self, incoming: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        self.has_filled = true;
        let orphan = self
            .residents
            .orphans()
            .find(|&frame| claim(frame).is_some());
        let victim = orphan.or_else(|| self.member.evict(incoming, claim))?;
        self.residents.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        if !self.residents.is_orphan(frame) {
            self.member.remove(frame);
        }
        self.residents.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
        self.member.resize(frames);
        self.restart_shadows();
    }

    fn stats(&self) -> PolicyStats {
        let policies = &self.options.policies;
        PolicyStats {
            tuning: Some(policies[self.current].to_string()),
            switches: self.switches,
            arms: self.board.stats(policies.iter().map(Policy::to_string)),
            ..self.member.stats()
        }
    }
}
