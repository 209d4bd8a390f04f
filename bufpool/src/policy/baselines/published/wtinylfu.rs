//! W-TinyLFU (Einziger, Friedman and Manes): a sketch judges who may enter a segmented LRU.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;
use crate::policy::PolicyStats;
use crate::policy::baselines::Serial;
use crate::policy::baselines::structures::{Lists, PerFrame, Sketch};
use crate::policy::climber::Climber;

const WINDOW: usize = 0;
const PROBATION: usize = 1;
/// At most four fifths of the main area.
const PROTECTED: usize = 2;
const FIXED_WINDOW_SHARE: f32 = 0.01;

pub(super) struct WTinyLfu {
    lists: Lists<3>,
    keys: PerFrame<u64>,
    sketch: Sketch,
    climber: Option<Climber>,
    frames: usize,
}

impl WTinyLfu {
    pub fn new(frames: usize, adaptive: bool) -> Self {
        Self {
            lists: Lists::default(),
            keys: PerFrame::default(),
            sketch: Sketch::new(frames),
            climber: adaptive.then(Climber::default),
            frames,
        }
    }

    fn window_share(&self) -> f32 {
        self.climber
            .as_ref()
            .map_or(FIXED_WINDOW_SHARE, Climber::window_share)
    }

    fn window_frames(&self) -> usize {
        ((self.frames as f32 * self.window_share()) as usize).max(1)
    }

    fn count(&mut self, key: PageKey, hit: bool) {
        self.sketch.add(key);
        if let Some(climber) = &mut self.climber {
            climber.observe(hit, self.frames);
        }
    }

    fn estimate(&self, frame: FrameId) -> u8 {
        self.sketch.estimate(PageKey(self.keys.get(frame)))
    }

    fn main_len(&self) -> usize {
        self.lists.len(PROBATION) + self.lists.len(PROTECTED)
    }

    fn demote_oldest(&mut self, list: usize) {
        if let Some(frame) = self.lists.oldest(list) {
            self.lists.push(PROBATION, frame);
        }
    }
}

impl Serial for WTinyLfu {
    fn hit(&mut self, frame: FrameId, key: PageKey) {
        self.count(key, true);
        let in_window = self.lists.list_of(frame) == Some(WINDOW);
        self.lists
            .push(if in_window { WINDOW } else { PROTECTED }, frame);
        while self.lists.len(PROTECTED) > (self.frames - self.window_frames()) * 4 / 5 {
            self.demote_oldest(PROTECTED);
        }
    }

    fn insert(&mut self, frame: FrameId, key: PageKey) {
        self.count(key, false);
        self.keys.set(frame, key.0);
        self.lists.push(WINDOW, frame);
        let window = self.window_frames();
        while self.lists.len(WINDOW) > window && self.main_len() + window < self.frames {
            self.demote_oldest(WINDOW);
        }
    }

    fn evict(&mut self, _: PageKey, claim: Claim<'_>) -> Option<FrameId> {
        let main_is_over = self.main_len() + self.window_frames() > self.frames;
        let admitted = !main_is_over
            && match (self.lists.oldest(WINDOW), self.lists.oldest(PROBATION)) {
                (Some(candidate), Some(victim)) => self.estimate(candidate) > self.estimate(victim),
                _ => false,
            };
        let first = if main_is_over || admitted {
            PROBATION
        } else {
            WINDOW
        };
        let (list, victim, _) = self.lists.claim_preferring(first, claim)?;
        if admitted && list != WINDOW {
            self.demote_oldest(WINDOW);
        }
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.lists.remove(frame);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
        self.sketch = Sketch::new(frames);
    }

    fn stats(&self) -> PolicyStats {
        PolicyStats {
            window_share: Some(self.window_share().into()),
            ..PolicyStats::default()
        }
    }
}
