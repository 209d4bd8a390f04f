//! A file's contents, and the changes that a crash may or may not keep.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;

use super::SECTOR_BYTES;

const SECTOR: u64 = SECTOR_BYTES as u64;
/// The usual block of a file system, and page of the kernel's cache.
pub(super) const BLOCK_BYTES: u64 = 4096;

/// A sparse file. Holes, and whatever lies past its length, are zeros.
#[derive(Clone, Default)]
pub(super) struct Image {
    sectors: BTreeMap<u64, Box<[u8; SECTOR_BYTES]>>,
    len_bytes: u64,
}

pub(super) enum Change {
    Write { offset_bytes: u64, bytes: Vec<u8> },
    Resize { len_bytes: u64 },
    Zero { range: Range<u64> },
}

/// Cuts a transfer at sector boundaries: each part's sector, its place there, and in the transfer.
fn parts(
    offset_bytes: u64,
    len_bytes: usize,
) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut covered = 0;
    std::iter::from_fn(move || {
        let at = offset_bytes + covered as u64;
        let within = (at % SECTOR) as usize;
        let len = (SECTOR_BYTES - within).min(len_bytes - covered);
        covered += len;
        (len > 0).then(|| (at / SECTOR, within..within + len, covered - len..covered))
    })
}

impl Image {
    pub(super) fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.sectors.len() as u64 * SECTOR
    }

    /// How many bytes of a write fit, if its new sectors may take `free_bytes`.
    pub(super) fn fitting_bytes(
        &self,
        offset_bytes: u64,
        len_bytes: usize,
        free_bytes: u64,
    ) -> usize {
        parts(offset_bytes, len_bytes)
            .filter(|(sector, ..)| !self.sectors.contains_key(sector))
            .nth(usize::try_from(free_bytes / SECTOR).unwrap_or(usize::MAX))
            .map_or(len_bytes, |(.., in_transfer)| in_transfer.start)
    }

    /// Stops at the end of the file.
    pub(super) fn read(&self, offset_bytes: u64, len_bytes: usize) -> Vec<u8> {
        let available = self.len_bytes.saturating_sub(offset_bytes);
        let mut bytes = vec![0; available.min(len_bytes as u64) as usize];
        for (sector, in_sector, in_transfer) in parts(offset_bytes, bytes.len()) {
            if let Some(sector) = self.sectors.get(&sector) {
                bytes[in_transfer].copy_from_slice(&sector[in_sector]);
            }
        }
        bytes
    }

    pub(super) fn write(&mut self, offset_bytes: u64, bytes: &[u8]) {
        for (sector, in_sector, in_transfer) in parts(offset_bytes, bytes.len()) {
            self.len_bytes = self.len_bytes.max(offset_bytes + in_transfer.end as u64);
            let sector = self
                .sectors
                .entry(sector)
                .or_insert_with(|| Box::new([0; SECTOR_BYTES]));
            sector[in_sector].copy_from_slice(&bytes[in_transfer]);
        }
    }

    pub(super) fn resize(&mut self, len_bytes: u64) {
        self.zero(&(len_bytes..u64::MAX));
        self.len_bytes = len_bytes;
    }

    fn zero(&mut self, range: &Range<u64>) {
        let touched = range.start / SECTOR..range.end.div_ceil(SECTOR);
        let freed = self.sectors.extract_if(touched, |&sector, bytes| {
            let within = |at: u64| at.saturating_sub(sector * SECTOR).min(SECTOR) as usize;
            let part = &mut bytes[within(range.start)..within(range.end)];
            part.fill(0);
            part.len() == SECTOR_BYTES
        });
        freed.for_each(drop);
    }

    pub(super) fn apply(&mut self, change: &Change) {
        match change {
            Change::Write {
                offset_bytes,
                bytes,
            } => self.write(*offset_bytes, bytes),
            Change::Resize { len_bytes } => self.resize(*len_bytes),
            Change::Zero { range } => self.zero(range),
        }
    }

    /// Keeps `change`, drops it or, if it is a write, keeps only some of its sectors.
    pub(super) fn apply_by_chance(&mut self, change: &Change, random: &mut Rng) {
        match change {
            Change::Write {
                offset_bytes,
                bytes,
            } if random.u8(..3) == 0 => {
                for (.., part) in parts(*offset_bytes, bytes.len()).filter(|_| random.bool()) {
                    self.write(offset_bytes + part.start as u64, &bytes[part]);
                }
            }
            _ if random.bool() => self.apply(change),
            // The kernel zeroes the rest of the last block with a write, which can land alone.
            &Change::Resize { len_bytes } if len_bytes % BLOCK_BYTES != 0 && random.bool() => {
                self.zero(&(len_bytes..len_bytes.next_multiple_of(BLOCK_BYTES)));
            }
            _ => {}
        }
    }
}
