//! The bytes of a node, as plain functions that know nothing of the pool.
//!
//! A node is a header and then entries in the order of their keys. A leaf's entries have values. An
//! inner node's have children, each under the lowest key that it may hold. All zeros is an empty leaf.

pub type Key = u64;
pub type Value = [u8; VALUE_BYTES];

pub const VALUE_BYTES: usize = 56;
const KEY_BYTES: usize = 8;
const CHILD_BYTES: usize = 8;

/// The number of the last log record that changed the node, in 8 bytes.
const LSN_AT: usize = 0;
/// The height above the leaves, in 2 bytes.
const LEVEL_AT: usize = 8;
/// The number of entries, in 2 bytes.
const COUNT_AT: usize = 10;
const HEADER_BYTES: usize = 16;

/// A node to read. Under an optimistic guard it may be nonsense, so the functions that take one of
/// these always end and never panic.
pub trait Bytes {
    /// Zeros past the end.
    fn at<const N: usize>(&self, offset: usize) -> [u8; N];
}

impl Bytes for [u8] {
    fn at<const N: usize>(&self, offset: usize) -> [u8; N] {
        let bytes = self.get(offset..).and_then(<[u8]>::first_chunk);
        bytes.copied().unwrap_or([0; N])
    }
}

pub fn lsn(node: &[u8]) -> u64 {
    u64::from_le_bytes(node.at(LSN_AT))
}

pub fn level(node: &(impl Bytes + ?Sized)) -> u16 {
    u16::from_le_bytes(node.at(LEVEL_AT))
}

pub fn count(node: &(impl Bytes + ?Sized)) -> usize {
    u16::from_le_bytes(node.at(COUNT_AT)).into()
}

pub fn is_full(node: &(impl Bytes + ?Sized), page_len: usize) -> bool {
    offset_of(node, count(node) + 1) > page_len
}

pub fn key(node: &(impl Bytes + ?Sized), slot: usize) -> Key {
    Key::from_le_bytes(node.at(offset_of(node, slot)))
}

pub fn value(leaf: &(impl Bytes + ?Sized), slot: usize) -> Value {
    leaf.at(offset_of(leaf, slot) + KEY_BYTES)
}

pub fn child(inner: &(impl Bytes + ?Sized), slot: usize) -> u64 {
    u64::from_le_bytes(inner.at(offset_of(inner, slot) + KEY_BYTES))
}

/// The slot that has `wanted`, or else the one where it would go.
pub fn search(node: &(impl Bytes + ?Sized), wanted: Key) -> Result<usize, usize> {
    let (entry_bytes, count) = (entry_bytes(node), count(node));
    let key = |slot: usize| Key::from_le_bytes(node.at(HEADER_BYTES + slot * entry_bytes));
    let (mut low, mut high) = (0, count);
    while low < high {
        let middle = low.midpoint(high);
        match key(middle) < wanted {
            true => low = middle + 1,
            false => high = middle,
        }
    }
    match low < count && key(low) == wanted {
        true => Ok(low),
        false => Err(low),
    }
}

/// The slot of the child whose range takes in `key`.
pub fn child_slot(inner: &(impl Bytes + ?Sized), key: Key) -> usize {
    search(inner, key).unwrap_or_else(|slot| slot.saturating_sub(1))
}

/// The bytes of the entries from `slot` on.
pub fn entries_from(node: &[u8], slot: usize) -> &[u8] {
    &node[offset_of(node, slot)..offset_of(node, count(node))]
}

/// The bytes of an inner node's entry.
pub fn branch(lowest_key: Key, child: u64) -> Vec<u8> {
    [lowest_key.to_le_bytes(), child.to_le_bytes()].concat()
}

pub fn set_lsn(node: &mut [u8], lsn: u64) {
    node[LSN_AT..][..8].copy_from_slice(&lsn.to_le_bytes());
}

/// Adds an entry, for which there must be room, or replaces one. `payload` is a value or a child.
pub fn put(node: &mut [u8], key: Key, payload: &[u8]) {
    let slot = search(node, key).unwrap_or_else(|slot| {
        let (count, to) = (count(node), offset_of(node, slot + 1));
        node.copy_within(offset_of(node, slot)..offset_of(node, count), to);
        set_count(node, count + 1);
        slot
    });
    let entry = offset_of(node, slot)..offset_of(node, slot + 1);
    node[entry.clone()][..KEY_BYTES].copy_from_slice(&key.to_le_bytes());
    node[entry][KEY_BYTES..].copy_from_slice(payload);
}

pub fn remove(node: &mut [u8], key: Key) {
    if let Ok(slot) = search(node, key) {
        let (count, to) = (count(node), offset_of(node, slot));
        node.copy_within(offset_of(node, slot + 1)..offset_of(node, count), to);
        set_count(node, count - 1);
    }
}

/// Drops the entries whose keys are `key` or higher.
pub fn cut(node: &mut [u8], key: Key) {
    set_count(node, search(node, key).unwrap_or_else(|slot| slot));
}

/// Makes a node anew, from bytes that [`entries_from`] or [`branch`] gave.
pub fn fill(node: &mut [u8], level: u16, entries: &[u8]) {
    node[LEVEL_AT..][..2].copy_from_slice(&level.to_le_bytes());
    node[HEADER_BYTES..][..entries.len()].copy_from_slice(entries);
    set_count(node, entries.len() / entry_bytes(node));
}

fn set_count(node: &mut [u8], count: usize) {
    node[COUNT_AT..][..2].copy_from_slice(&(count as u16).to_le_bytes());
}

fn entry_bytes(node: &(impl Bytes + ?Sized)) -> usize {
    match level(node) {
        0 => KEY_BYTES + VALUE_BYTES,
        _ => KEY_BYTES + CHILD_BYTES,
    }
}

fn offset_of(node: &(impl Bytes + ?Sized), slot: usize) -> usize {
    HEADER_BYTES + slot * entry_bytes(node)
}
