//! Ranges. A cursor copies out a leaf at a time, and so holds nothing between calls.

use std::collections::VecDeque;
use std::io;
use std::ops::RangeInclusive;

use bufpool::OptimisticGuard;

use super::Tree;
use super::node::{self, Key, Value};

/// Enough reads at once to keep a disk busy.
const MOST_LEAVES_AHEAD: usize = 32;
/// In a small pool, more would be evicted before their turn.
const FRAMES_PER_LEAF_AHEAD: usize = 8;

/// Entries in the order of their keys. It gives every key that is in the tree for all its life, and
/// perhaps those that come or go meanwhile.
pub struct Cursor<'a> {
    tree: &'a Tree,
    entries: VecDeque<(Key, Value)>,
    /// Where the next leaf starts, if there is one.
    next_key: Option<Key>,
    last_key: Key,
    leaves_read: usize,
    /// The lowest key of the last leaf that was prefetched.
    prefetched_key: Key,
}

impl Tree {
    pub fn range(&self, keys: RangeInclusive<Key>) -> Cursor<'_> {
        Cursor {
            tree: self,
            entries: VecDeque::new(),
            next_key: Some(*keys.start()),
            last_key: *keys.end(),
            leaves_read: 0,
            prefetched_key: *keys.start(),
        }
    }
}

impl Cursor<'_> {
    fn read_leaf(&mut self, from: Key) -> io::Result<()> {
        let position = loop {
            let position = self.tree.descend(from, |_| false)?;
            let leaf = &position.node;
            let slots = node::search(leaf, from).unwrap_or_else(|slot| slot)..node::count(leaf);
            let entries = slots.map(|slot| (node::key(leaf, slot), node::value(leaf, slot)));
            (self.entries).extend(entries.take_while(|&(key, _)| key <= self.last_key));
            if leaf.is_current() {
                break position;
            }
            self.entries.clear();
        };
        if let Some(parent) = &position.parent {
            self.prefetch(parent, from)?;
        }
        self.next_key = position.fence.filter(|&key| key <= self.last_key);
        self.leaves_read += 1;
        Ok(())
    }

    /// Stays as many leaves ahead as it has read, so that a short scan wastes little. Leaves that
    /// split at random lie anywhere in the file, so only their parent can tell the pool what is next.
    fn prefetch(&mut self, parent: &OptimisticGuard<'_>, from: Key) -> io::Result<()> {
        let room = self.tree.pool.frames() / FRAMES_PER_LEAF_AHEAD;
        let depth = self.leaves_read.min(MOST_LEAVES_AHEAD).min(room);
        let first = node::child_slot(parent, from.max(self.prefetched_key)) + 1;
        let end = node::count(parent).min(node::child_slot(parent, from) + 1 + depth);
        let slots = (first..end).take_while(|&slot| node::key(parent, slot) <= self.last_key);
        let leaves: Vec<_> = slots.map(|slot| node::child(parent, slot)).collect();
        let last_key = node::key(parent, first + leaves.len() - 1);
        // Half a window at a time, so that one system call starts many reads, or all that is left.
        let is_the_rest = first + leaves.len() < end || end == node::count(parent);
        let is_due = leaves.len() > depth / 2 || (is_the_rest && !leaves.is_empty());
        if is_due && parent.is_current() {
            self.prefetched_key = last_key;
            self.tree.file.prefetch(leaves)?;
        }
        Ok(())
    }
}

impl Iterator for Cursor<'_> {
    type Item = io::Result<(Key, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.entries.is_empty() {
            let from = self.next_key.take()?;
            if let Err(error) = self.read_leaf(from) {
                self.entries.clear();
                return Some(Err(error));
            }
        }
        self.entries.pop_front().map(Ok)
    }
}
