//! A shared queue of frames.

use std::collections::VecDeque;

use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

/// Entries that an empty queue keeps room for. A burst can make it far longer for a moment.
const USUAL_CAPACITY: usize = 1024;

/// It costs one load when it is empty, as it is most of the time.
pub(crate) struct FrameQueue<T> {
    len: AtomicUsize,
    entries: Mutex<VecDeque<T>>,
}

impl<T> Default for FrameQueue<T> {
    fn default() -> Self {
        Self {
            len: AtomicUsize::new(0),
            entries: Mutex::default(),
        }
    }
}

impl<T: Copy> FrameQueue<T> {
    pub fn len(&self) -> usize {
        self.len.load(SeqCst)
    }

    pub fn push(&self, entry: T) {
        let mut entries = self.entries.lock();
        entries.push_back(entry);
        self.len.store(entries.len(), SeqCst);
    }

    pub fn front(&self) -> Option<T> {
        (self.len() > 0).then(|| self.entries.lock().front().copied())?
    }

    pub fn pop(&self) -> Option<T> {
        let mut entries = (self.len() > 0).then(|| self.entries.lock())?;
        let entry = entries.pop_front();
        self.len.store(entries.len(), SeqCst);
        if entries.is_empty() {
            entries.shrink_to(USUAL_CAPACITY);
        }
        entry
    }
}
