//! One fixed hash of page keys, so that a run can be repeated.

/// Spreads a key over all 64 bits, one to one. The constants are SplitMix64's.
#[inline]
pub(super) fn mix(key: u64) -> u64 {
    let bits = (key ^ key >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}
