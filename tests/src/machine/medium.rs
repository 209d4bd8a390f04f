//! The bytes on a disk with a volatile write cache.

use std::collections::{HashMap, VecDeque};

use fastrand::Rng;

use super::SECTOR_BYTES;

/// Above the 300 MB that `mkfs.xfs` demands. Sectors of zeros take no memory.
pub const DISK_BYTES: u64 = 512 << 20;

/// These sectors are never torn apart. They share a checksum and are written past the journal, so
/// ext4 would not mount again without `e2fsck`.
const EXT4_SUPERBLOCK: [u64; 2] = [2, 3];

type Sector = [u8; SECTOR_BYTES];
const ZEROS: Sector = [0; SECTOR_BYTES];

/// Sectors by number: a write, or with the zeros left out, a whole disk.
#[derive(Clone, Default)]
pub struct Sectors(pub Vec<(u64, Sector)>);

impl Sectors {
    pub fn at(offset_bytes: u64, bytes: &[u8]) -> Self {
        let (sectors, rest) = bytes.as_chunks();
        assert!(rest.is_empty() && offset_bytes.is_multiple_of(SECTOR_BYTES as u64));
        let numbers = offset_bytes / SECTOR_BYTES as u64..;
        Self(numbers.zip(sectors.iter().copied()).collect())
    }

    pub fn without_zeros(mut self) -> Self {
        self.0.retain(|(_, sector)| *sector != ZEROS);
        self
    }

    /// What lands of an interrupted write: all, nothing or any part.
    pub fn interrupted(&self, random: &mut Rng) -> Self {
        let share = [0.0, 1.0, random.f64()][random.usize(..3)];
        let keeps_superblock = random.f64() < share;
        let kept = self
            .0
            .iter()
            .filter(|(number, _)| match EXT4_SUPERBLOCK.contains(number) {
                true => keeps_superblock,
                false => random.f64() < share,
            });
        Self(kept.copied().collect())
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        for (number, sector) in &self.0 {
            bytes.extend(number.to_le_bytes());
            bytes.extend(sector);
        }
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let entry = |entry: &[u8]| (crate::word(entry), *entry.last_chunk().unwrap());
        Self(bytes.chunks(8 + SECTOR_BYTES).map(entry).collect())
    }
}

#[derive(Clone, Default)]
struct Image(HashMap<u64, Box<Sector>>);

impl Image {
    fn apply(&mut self, write: &Sectors) {
        for &(number, sector) in &write.0 {
            if sector == ZEROS {
                self.0.remove(&number);
            } else {
                self.0.insert(number, sector.into());
            }
        }
    }
}

#[derive(Default)]
pub struct Medium {
    /// What reads see.
    live: Image,
    /// What a restart finds.
    durable: Image,
    /// The writes that make the difference, oldest first.
    cached: VecDeque<Sectors>,
    writes: u64,
}

impl Medium {
    pub fn new(contents: &Sectors) -> Self {
        let mut medium = Self::default();
        medium.durable.apply(contents);
        medium.power_on();
        medium
    }

    pub fn read(&self, offset_bytes: u64, len_bytes: usize) -> Vec<u8> {
        let numbers = (offset_bytes / SECTOR_BYTES as u64..).take(len_bytes / SECTOR_BYTES);
        let sectors = numbers.map(|number| self.live.0.get(&number).map_or(ZEROS, |at| **at));
        sectors.collect::<Vec<_>>().into_flattened()
    }

    pub fn write(&mut self, write: Sectors) {
        self.live.apply(&write);
        self.cached.push_back(write);
        self.writes += 1;
    }

    /// How many writes there have been.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// Makes the first `writes` writes durable.
    pub fn flush(&mut self, writes: u64) {
        while self.cached.len() as u64 > self.writes - writes {
            self.durable.apply(&self.cached.pop_front().unwrap());
        }
    }

    /// Makes durable what `survivor` leaves of each cached write, and then of each unfinished one.
    pub fn cut_power<'a>(
        &'a mut self,
        unfinished: impl Iterator<Item = &'a Sectors>,
        mut survivor: impl FnMut(&Sectors) -> Sectors,
    ) {
        for write in self.cached.iter().chain(unfinished) {
            self.durable.apply(&survivor(write));
        }
    }

    pub fn power_on(&mut self) {
        self.cached.clear();
        self.live = self.durable.clone();
    }
}
