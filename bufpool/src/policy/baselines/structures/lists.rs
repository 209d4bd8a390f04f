//! Queues of frames with removal from the middle: the part that most baselines are made of.

use crate::ids::{FrameId, PageKey};
use crate::policy::Claim;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Node {
    older: u32,
    newer: u32,
    list: Option<u8>,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: u32,
    newest: u32,
    len: usize,
}

/// `N` doubly linked lists. A frame is in at most one of them.
pub(in crate::policy) struct Lists<const N: usize> {
    nodes: Vec<Node>,
    ends: [Ends; N],
}

impl<const N: usize> Default for Lists<N> {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            ends: [Ends {
                oldest: NONE,
                newest: NONE,
                len: 0,
            }; N],
        }
    }
}

fn link(index: u32) -> Option<FrameId> {
    (index != NONE).then_some(FrameId(index))
}

impl<const N: usize> Lists<N> {
    pub fn oldest(&self, list: usize) -> Option<FrameId> {
        link(self.ends[list].oldest)
    }

    pub fn len(&self, list: usize) -> usize {
        self.ends[list].len
    }

    /// The next newer frame in the same list.
    #[cfg(feature = "baselines")]
    pub fn newer(&self, frame: FrameId) -> Option<FrameId> {
        link(self.nodes[frame.index()].newer)
    }

    /// The next older frame in the same list.
    #[cfg(feature = "baselines")]
    pub fn older(&self, frame: FrameId) -> Option<FrameId> {
        link(self.nodes[frame.index()].older)
    }

    #[cfg(feature = "baselines")]
    pub fn newest(&self, list: usize) -> Option<FrameId> {
        link(self.ends[list].newest)
    }

    pub fn list_of(&self, frame: FrameId) -> Option<usize> {
        self.nodes.get(frame.index())?.list.map(usize::from)
    }

    /// Makes `frame` the newest of `list`, wherever it was.
    pub fn push(&mut self, list: usize, frame: FrameId) {
        self.remove(frame);
        if self.nodes.len() <= frame.index() {
            self.nodes.resize(
                frame.index() + 1,
                Node {
                    older: NONE,
                    newer: NONE,
                    list: None,
                },
            );
        }
        let ends = &mut self.ends[list];
        self.nodes[frame.index()] = Node {
            older: ends.newest,
            newer: NONE,
            list: Some(list as u8),
        };
        match ends.newest {
            NONE => ends.oldest = frame.0,
            newest => self.nodes[newest as usize].newer = frame.0,
        }
        ends.newest = frame.0;
        ends.len += 1;
    }

    /// Tells which list `frame` was in.
    pub fn remove(&mut self, frame: FrameId) -> Option<usize> {
        let list = self.list_of(frame)?;
        let Node { older, newer, .. } = self.nodes[frame.index()];
        let ends = &mut self.ends[list];
        match older {
            NONE => ends.oldest = newer,
            _ => self.nodes[older as usize].newer = newer,
        }
        match newer {
            NONE => ends.newest = older,
            _ => self.nodes[newer as usize].older = older,
        }
        ends.len -= 1;
        self.nodes[frame.index()].list = None;
        Some(list)
    }

    /// Removes the oldest frame of `list` that can be claimed. Those refused are in use, so they
    /// become the newest, and the next call does not meet them again.
    pub fn claim_oldest(&mut self, list: usize, claim: Claim<'_>) -> Option<(FrameId, PageKey)> {
        for _ in 0..self.len(list) {
            let frame = self.oldest(list)?;
            if let Some(key) = claim(frame) {
                self.remove(frame);
                return Some((frame, key));
            }
            self.push(list, frame);
        }
        None
    }

    /// Claims from list `first` if it can, and else from another. Tells which.
    #[cfg(feature = "baselines")]
    pub fn claim_preferring(
        &mut self,
        first: usize,
        claim: Claim<'_>,
    ) -> Option<(usize, FrameId, PageKey)> {
        (first..N).chain(0..first).find_map(|list| {
            self.claim_oldest(list, claim)
                .map(|(frame, key)| (list, frame, key))
        })
    }
}
