//! ARC (Megiddo and Modha): ghost hits move the line between pages used once and more often.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{History, Lists};

const ONCE: usize = 0;
const AGAIN: usize = 1;

#[derive(Default)]
pub(super) struct Arc {
    lists: Lists<2>,
    /// What each list evicted.
    ghosts: [History; 2],
    /// The frames that `ONCE` should have.
    target: f64,
    frames: usize,
}

impl Serial for Arc {
    fn hit(&mut self, frame: FrameId, _: PageKey) {
        self.lists.push(AGAIN, frame);
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        let [once, again] = [ONCE, AGAIN].map(|list| self.ghosts[list].len() as f64);
        let step = if self.ghosts[ONCE].take(key).is_some() {
            Some((again / once).max(1.0))
        } else {
            self.ghosts[AGAIN]
                .take(key)
                .map(|()| -(once / again).max(1.0))
        };
        self.target = (self.target + step.unwrap_or(0.0)).clamp(0.0, self.frames as f64);
        self.lists
            .push(if step.is_some() { AGAIN } else { ONCE }, frame);

        self.ghosts[ONCE].truncate(self.frames.saturating_sub(self.lists.len(ONCE)));
        self.ghosts[AGAIN].truncate(self.frames - self.ghosts[ONCE].len());
    }

    fn evict(&mut self, incoming: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let once = self.lists.len(ONCE) as f64;
        let over =
            once > self.target || once == self.target && self.ghosts[AGAIN].contains(incoming);
        let (list, victim, key) = self
            .lists
            .claim_preferring(if over { ONCE } else { AGAIN }, claim)?;
        // One over, since `incoming` may be the oldest ghost. Its insertion trims them.
        self.ghosts[list].push(key, (), self.frames + 1);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.lists.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
    }
}
