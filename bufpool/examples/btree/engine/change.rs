//! What a log record says. It is one or more changes, each to a page of its own.

use super::node::{self, Key};

/// The same code makes a change the first time and in recovery, so the two cannot differ.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    Put { key: Key, payload: &'a [u8] },
    Remove { key: Key },
    Cut { key: Key },
    Fill { level: u16, entries: &'a [u8] },
}

impl<'a> Change<'a> {
    pub fn apply(self, node: &mut [u8], lsn: u64) {
        match self {
            Self::Put { key, payload } => node::put(node, key, payload),
            Self::Remove { key } => node::remove(node, key),
            Self::Cut { key } => node::cut(node, key),
            Self::Fill { level, entries } => node::fill(node, level, entries),
        }
        node::set_lsn(node, lsn);
    }

    /// A tag, the page, a number, and some bytes after their length.
    pub fn encode(self, page: u64, record: &mut Vec<u8>) {
        let (tag, number, bytes): (u8, u64, &[u8]) = match self {
            Self::Put { key, payload } => (b'P', key, payload),
            Self::Remove { key } => (b'R', key, &[]),
            Self::Cut { key } => (b'C', key, &[]),
            Self::Fill { level, entries } => (b'F', level.into(), entries),
        };
        record.push(tag);
        record.extend(page.to_le_bytes());
        record.extend(number.to_le_bytes());
        record.extend((bytes.len() as u16).to_le_bytes());
        record.extend(bytes);
    }

    /// Takes the next change, with its page, off the front of a record.
    pub fn decode(record: &mut &'a [u8]) -> Option<(u64, Self)> {
        let [tag] = take(record)?;
        let page = u64::from_le_bytes(take(record)?);
        let key = u64::from_le_bytes(take(record)?);
        let len = usize::from(u16::from_le_bytes(take(record)?));
        let payload = record.split_off(..len)?;
        let change = match tag {
            b'P' => Self::Put { key, payload },
            b'R' => Self::Remove { key },
            b'C' => Self::Cut { key },
            b'F' => Self::Fill {
                level: key.try_into().ok()?,
                entries: payload,
            },
            _ => return None,
        };
        Some((page, change))
    }
}

pub fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}
