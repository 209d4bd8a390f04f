//! A stand-in for the pool, which checks the policy's side of the contract on every call.

use std::collections::{HashMap, HashSet};

use crate::ids::{FrameId, PageKey};
use crate::policy::{Access, AnyReplacer, Hint, Policy, Replacer, StrideDetector, Victim};

pub struct Driver {
    pub replacer: AnyReplacer,
    pub pinned: HashSet<u64>,
    strides: StrideDetector,
    resident: HashMap<u64, FrameId>,
    /// The page of each frame that the policy tracks.
    tracked: Vec<Option<u64>>,
    free: Vec<FrameId>,
}

impl Driver {
    pub fn new(policy: &Policy, frames: usize, max_frames: usize) -> Self {
        Self {
            replacer: AnyReplacer::new(policy, frames, max_frames).unwrap(),
            pinned: HashSet::new(),
            strides: StrideDetector::default(),
            resident: HashMap::new(),
            tracked: vec![None; frames],
            free: (0..frames as u32).rev().map(FrameId).collect(),
        }
    }

    pub fn is_resident(&self, page: u64) -> bool {
        self.resident.contains_key(&page)
    }

    pub fn access(&mut self, page: u64) -> bool {
        self.request(&[page], Hint::Normal) == 1
    }

    /// Makes room for all the pages first, and then uses them. Gives the number of hits.
    pub fn request(&mut self, pages: &[u64], hint: Hint) -> usize {
        let access = |page| Access {
            hint,
            ..Access::plain(PageKey(page))
        };
        for &page in pages {
            if !self.is_resident(page)
                && let Some(frame) = self.free.pop().or_else(|| self.evict(access(page)))
            {
                self.resident.insert(page, frame);
            }
        }
        let mut hits = 0;
        for &page in pages {
            let Some(&frame) = self.resident.get(&page) else {
                continue;
            };
            if self.tracked[frame.index()].replace(page).is_some() {
                self.replacer.hit(frame, access(page));
                hits += 1;
            } else {
                self.replacer.insert(
                    frame,
                    access(page),
                    self.strides.observe(PageKey(page)).length,
                );
            }
        }
        hits
    }

    fn evict(&mut self, incoming: Access) -> Option<FrameId> {
        let mut claimed = None;
        let victim = self.replacer.evict(incoming, &mut |frame| {
            assert_eq!(claimed, None, "claimed a second frame");
            let page = self.tracked[frame.index()].expect("offered a frame that is not tracked");
            claimed = (!self.pinned.contains(&page)).then_some(frame);
            claimed.map(|_| PageKey(page))
        });
        assert_eq!(
            victim.map(|victim| victim.frame),
            claimed,
            "the victim is not the frame that was claimed"
        );
        match claimed {
            Some(frame) => drop(
                self.resident
                    .remove(&self.tracked[frame.index()].take().unwrap()),
            ),
            None => assert!(
                self.tracked
                    .iter()
                    .flatten()
                    .all(|page| self.pinned.contains(page)),
                "gave up while a frame was unpinned"
            ),
        }
        let Victim { frame, in_line } = victim?;
        let Some(from) = in_line.filter(|&from| self.replacer.relocate(from, frame)) else {
            return Some(frame);
        };
        let page = self.tracked[from.index()]
            .take()
            .expect("moved a frame that is not tracked");
        self.tracked[frame.index()] = Some(page);
        self.resident.insert(page, frame);
        Some(from)
    }

    pub fn remove(&mut self, page: u64) {
        if let Some(frame) = self.resident.remove(&page) {
            self.tracked[frame.index()] = None;
            self.replacer.remove(frame);
            self.free.push(frame);
        }
    }

    pub fn resize(&mut self, frames: usize) {
        let retiring: Vec<_> = self
            .tracked
            .iter()
            .skip(frames)
            .flatten()
            .copied()
            .collect();
        retiring.into_iter().for_each(|page| self.remove(page));
        self.free.retain(|frame| frame.index() < frames);
        self.free
            .extend((self.tracked.len()..frames).map(|index| FrameId(index as u32)));
        self.tracked.resize(frames, None);
        self.replacer.resize(frames);
    }

    /// Evicts until the policy has nothing left, which fails if it has lost track of a frame.
    pub fn drain(&mut self) {
        self.pinned.clear();
        while let Some(frame) = self.evict(Access::plain(PageKey(0))) {
            self.free.push(frame);
        }
        assert!(self.resident.is_empty());
    }
}
