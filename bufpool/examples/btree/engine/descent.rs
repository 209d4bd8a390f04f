//! Optimistic lock coupling: a descent latches nothing, and starts again if a node changes under it.
//!
//! A writer upgrades only the nodes that it changes. An upgrade fails rather than wait for another
//! writer, so there is no deadlock.

use std::io;

use bufpool::{OptimisticGuard, WriteGuard};

use super::change::Change;
use super::node::{self, Bytes, Key, Value};
use super::{ROOT, Tree};

impl Bytes for OptimisticGuard<'_> {
    #[inline]
    fn at<const N: usize>(&self, offset: usize) -> [u8; N] {
        self.get(offset).unwrap_or([0; N])
    }
}

/// Where a descent stopped. It all counts only if the node turns out to be current.
pub(super) struct Position<'a> {
    pub parent: Option<OptimisticGuard<'a>>,
    pub node: OptimisticGuard<'a>,
    /// The lowest key that belongs to the right of the node.
    pub fence: Option<Key>,
}

impl Tree {
    /// A key's value, counting changes that are not yet committed.
    pub fn get(&self, key: Key) -> io::Result<Option<Value>> {
        loop {
            let leaf = self.descend(key, |_| false)?.node;
            let value = node::search(&leaf, key).map(|slot| node::value(&leaf, slot));
            if leaf.is_current() {
                return Ok(value.ok());
            }
        }
    }

    /// Adds a key or replaces its value, durably after the next [`commit`](Self::commit).
    pub fn put(&self, key: Key, value: &Value) -> io::Result<()> {
        let page_len = self.file.page_len();
        // Full nodes are split on the way down, so a split never needs to go back up.
        let must_split = |node: &OptimisticGuard<'_>| {
            node::is_full(node, page_len)
                && (node::level(node) > 0 || node::search(node, key).is_err())
        };
        loop {
            let position = self.descend(key, must_split)?;
            if must_split(&position.node) {
                self.split(position, key)?;
            } else if let Some(mut leaf) = position.node.upgrade()? {
                let payload = value;
                self.change(&mut [(&mut leaf, Change::Put { key, payload })]);
                return Ok(());
            }
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&self, key: Key) -> io::Result<bool> {
        loop {
            if let Some(mut leaf) = self.descend(key, |_| false)?.node.upgrade()? {
                let is_there = node::search(&*leaf, key).is_ok();
                if is_there {
                    self.change(&mut [(&mut leaf, Change::Remove { key })]);
                }
                return Ok(is_there);
            }
        }
    }

    /// Goes down to the leaf for `key`, or to the first node on the way that `stops_at` picks.
    pub(super) fn descend(
        &self,
        key: Key,
        stops_at: impl Fn(&OptimisticGuard<'_>) -> bool,
    ) -> io::Result<Position<'_>> {
        'again: loop {
            let (mut parent, mut node, mut fence) = (None, self.file.optimistic(ROOT)?, None);
            while node::level(&node) > 0 && !stops_at(&node) {
                let slot = node::child_slot(&node, key);
                if slot + 1 < node::count(&node) {
                    fence = Some(node::key(&node, slot + 1));
                }
                let number = node::child(&node, slot);
                // Checked before, lest the number be nonsense, and after, lest the child have split.
                if !node.is_current() {
                    continue 'again;
                }
                let child = self.file.optimistic(number)?;
                if !node.is_current() {
                    continue 'again;
                }
                parent = Some(std::mem::replace(&mut node, child));
            }
            return Ok(Position {
                parent,
                node,
                fence,
            });
        }
    }

    /// Takes a step toward making room for `key`, unless someone else has come first.
    fn split(&self, position: Position<'_>, key: Key) -> io::Result<()> {
        let Some(mut left) = position.node.upgrade()? else {
            return Ok(());
        };
        let Some(parent) = position.parent else {
            return self.push_root_down(left);
        };
        let Some(mut parent) = parent.upgrade()? else {
            return Ok(());
        };
        let mut right = self.file.append()?;
        // Keys that come in rising order would otherwise leave every node half empty.
        let last = node::count(&*left) - 1;
        let is_rising = position.fence.is_none() && key > node::key(&*left, last);
        let slot = if is_rising { last } else { last.div_ceil(2) };
        let (key, level) = (node::key(&*left, slot), node::level(&*left));
        let entries = &node::entries_from(&left, slot).to_vec();
        let payload = &right.page().to_le_bytes();
        self.change(&mut [
            (&mut right, Change::Fill { level, entries }),
            (&mut left, Change::Cut { key }),
            (&mut parent, Change::Put { key, payload }),
        ]);
        Ok(())
    }

    /// Moves the root's entries to its only child, which can then split like any other node.
    fn push_root_down<'a>(&'a self, mut root: WriteGuard<'a>) -> io::Result<()> {
        let mut child = self.file.append()?;
        let (level, entries) = (node::level(&*root), &node::entries_from(&root, 0).to_vec());
        let new_root = Change::Fill {
            level: level + 1,
            entries: &node::branch(Key::MIN, child.page()),
        };
        self.change(&mut [
            (&mut child, Change::Fill { level, entries }),
            (&mut root, new_root),
        ]);
        Ok(())
    }
}
