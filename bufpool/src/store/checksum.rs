//! The page trailer: XXH3-64 of the other bytes, seeded with the page number, little-endian.

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(super) const CHECKSUM_BYTES: usize = 8;

fn compute(bytes: &[u8], page: u64) -> u64 {
    xxh3_64_with_seed(&bytes[..bytes.len() - CHECKSUM_BYTES], page)
}

pub(super) fn stored(bytes: &[u8]) -> u64 {
    bytes.last_chunk().copied().map_or(0, u64::from_le_bytes)
}

pub(super) fn stamp(bytes: &mut [u8], page: u64) {
    let (checksum, at) = (compute(bytes, page), bytes.len() - CHECKSUM_BYTES);
    bytes[at..].copy_from_slice(&checksum.to_le_bytes());
}

/// Growing and discarding leave pages of zeros with no checksum, so those are good too.
pub(super) fn is_intact(bytes: &[u8], page: u64) -> bool {
    stored(bytes) == compute(bytes, page) || bytes.iter().fold(0, |all, byte| all | byte) == 0
}
