//! Which of a simulator's frames are dirty.

use crate::ids::FrameId;

/// A set of frames that can be emptied without a pass over all of them.
pub(super) struct DirtyFrames {
    is_dirty: Vec<bool>,
    is_listed: Vec<bool>,
    /// Every dirty frame, and some that have been evicted since.
    listed: Vec<FrameId>,
}

impl DirtyFrames {
    pub fn new(frames: usize) -> Self {
        Self {
            is_dirty: vec![false; frames],
            is_listed: vec![false; frames],
            listed: Vec::new(),
        }
    }

    pub fn insert(&mut self, frame: FrameId) {
        self.is_dirty[frame.index()] = true;
        if !std::mem::replace(&mut self.is_listed[frame.index()], true) {
            self.listed.push(frame);
        }
    }

    /// Tells whether it was dirty.
    #[inline]
    pub fn remove(&mut self, frame: FrameId) -> bool {
        !self.listed.is_empty() && std::mem::take(&mut self.is_dirty[frame.index()])
    }

    pub fn pop(&mut self) -> Option<FrameId> {
        loop {
            let frame = self.listed.pop()?;
            self.is_listed[frame.index()] = false;
            if std::mem::take(&mut self.is_dirty[frame.index()]) {
                return Some(frame);
            }
        }
    }
}
