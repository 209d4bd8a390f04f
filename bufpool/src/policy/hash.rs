//! One fixed hash of page keys, so that a run can be repeated.

/// 2^64 over the golden ratio. Its multiples, as fractions of 2^64, fill that range evenly.
pub(super) const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// Takes a hash to an index below `len`, by its high bits.
#[inline]
pub(super) fn scale(hash: u64, len: usize) -> usize {
    (((hash >> 32) * len as u64) >> 32) as usize
}

/// Spreads a key over all 64 bits, one to one. The constants are SplitMix64's.
#[inline]
pub(super) fn mix(key: u64) -> u64 {
    let bits = (key ^ key >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}
