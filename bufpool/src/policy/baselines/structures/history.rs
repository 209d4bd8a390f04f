//! The keys of evicted pages, oldest first.

use super::{KeyMap, Lists};
use crate::ids::{FrameId, PageKey};

/// A queue of keys, each with a value, that can also be searched.
#[derive(Default)]
pub(in crate::policy) struct History<V = ()> {
    /// The list is of slots, which it takes for frames.
    order: Lists<1>,
    slots: Vec<(PageKey, V)>,
    free: Vec<FrameId>,
    by_key: KeyMap<FrameId>,
}

impl<V: Copy> History<V> {
    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    pub fn contains(&self, key: PageKey) -> bool {
        self.by_key.contains_key(&key.0)
    }

    pub fn take(&mut self, key: PageKey) -> Option<V> {
        let slot = self.by_key.remove(&key.0)?;
        self.order.remove(slot);
        self.free.push(slot);
        Some(self.slots[slot.index()].1)
    }

    /// Adds the newest key, and keeps no more than `limit`.
    pub fn push(&mut self, key: PageKey, value: V, limit: usize) {
        self.take(key);
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push((key, value));
            FrameId(self.slots.len() as u32 - 1)
        });
        self.slots[slot.index()] = (key, value);
        self.by_key.insert(key.0, slot);
        self.order.push(0, slot);
        self.truncate(limit);
    }

    /// Forgets the oldest keys beyond `limit`.
    pub fn truncate(&mut self, limit: usize) {
        while let Some(slot) = self.order.oldest(0).filter(|_| self.len() > limit) {
            self.take(self.slots[slot.index()].0);
        }
    }
}
