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
use crate::policy::{Access, Claim, Policy, PolicyStats, Simulator};
use member::Member;
use residents::Residents;

struct Auto {
    options: Selector,
    /// The policies to choose among, with the seed and the write weight of `auto` itself.
    members: Vec<Policy>,
    write_weight: f64,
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
        policy: &Policy,
        frames: usize,
        max_frames: usize,
    ) -> Box<dyn Serial> {
        let like_auto = |member: &Policy| {
            member
                .clone()
                .seed(policy.seed)
                .write_weight(policy.write_weight)
        };
        let members: Vec<_> = self.policies.iter().map(like_auto).collect();
        let mut auto = Auto {
            options: self.clone(),
            write_weight: policy.write_weight.into(),
            frames,
            max_frames,
            sampling: Sampling::new(frames),
            shadows: Vec::new(),
            board: Scoreboard::new(self.policies.len()),
            bandit: self.make_bandit(policy.seed),
            epoch_accesses: 0,
            current: 0,
            member: Member::new(&members[0], frames, max_frames),
            members,
            residents: Residents::default(),
            has_filled: false,
            switches: 0,
        };
        auto.restart_shadows();
        Box::new(auto)
    }
}

impl Auto {
    fn restart_shadows(&mut self) {
        self.sampling = Sampling::new(self.frames);
        let shadow = |member| {
            Simulator::new(member, self.sampling.shadow_frames)
                .expect("a shadow is no larger than its pool")
        };
        self.shadows = self.members.iter().map(shadow).collect();
    }

    /// If the page is sampled, gives the answer of shadow n in bit n.
    fn ask_shadows(&mut self, key: PageKey, ask: impl Fn(&mut Simulator) -> bool) -> Option<u32> {
        let answers = self.shadows.iter_mut().rev().map(ask);
        (ticket(mix(key.0)) < self.sampling.threshold)
            .then(|| answers.fold(0, |mask, answer| mask << 1 | u32::from(answer)))
    }

    fn observe(&mut self, key: PageKey) {
        if let Some(hits) = self.ask_shadows(key, |shadow| shadow.access(key.0)) {
            self.board.record(hits, 1.0);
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
        self.member = Member::new(&self.members[chosen], self.frames, self.max_frames);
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

    fn written(&mut self, frame: FrameId, key: PageKey) {
        if !self.residents.is_orphan(frame) {
            self.member.written(frame, key);
        }
        let write = |shadow: &mut Simulator| shadow.set_dirty(Access::plain(key), true);
        if let Some(dirty_already) = self.ask_shadows(key, write) {
            self.board.record(dirty_already, self.write_weight);
        }
    }

    fn cleaned(&mut self, frame: FrameId, key: PageKey) {
        if !self.residents.is_orphan(frame) {
            self.member.cleaned(frame, key);
        }
        self.ask_shadows(key, |shadow| shadow.set_dirty(Access::plain(key), false));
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
