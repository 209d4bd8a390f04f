//! What a sector of an image holds. This is part of the image's stored format.
//!
//! A sector is 64 little-endian words. The first two are its stamp, which gives its number and
//! its version. The others depend on both, and look random so that no disk can compress them.

pub const SECTOR_BYTES: usize = 512;
pub type Sector = [u8; SECTOR_BYTES];

const WORDS: usize = SECTOR_BYTES / 8;
/// Each word is XORed with its mask, so that small numbers do not show as zero bytes.
const MASKS: [u64; WORDS] = {
    let mut masks = [0; WORDS];
    let mut word = 0;
    while word < WORDS {
        masks[word] = mix(word as u64 + 1);
        word += 1;
    }
    masks
};

/// SplitMix64's output function.
const fn mix(value: u64) -> u64 {
    let value = value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub sector: u64,
    /// 0 until a trace writes the sector.
    pub version: u64,
}

impl Stamp {
    /// What the sector claims to be.
    #[inline]
    pub fn read(sector: &Sector) -> Stamp {
        let words = sector.as_chunks().0;
        Stamp {
            sector: u64::from_le_bytes(words[0]) ^ MASKS[0],
            version: u64::from_le_bytes(words[1]) ^ MASKS[1],
        }
    }

    #[inline]
    pub fn fill(self, sector: &mut Sector) {
        let words = sector.as_chunks_mut().0;
        let seed = mix(self.sector ^ mix(self.version));
        for (word, mask) in words.iter_mut().zip(MASKS) {
            *word = (seed ^ mask).to_le_bytes();
        }
        words[0] = (self.sector ^ MASKS[0]).to_le_bytes();
        words[1] = (self.version ^ MASKS[1]).to_le_bytes();
    }

    /// Whether every byte is what [`Stamp::fill`] writes.
    pub fn fills(self, sector: &Sector) -> bool {
        let mut expected = [0; SECTOR_BYTES];
        self.fill(&mut expected);
        *sector == expected
    }
}

/// Brings a page's stamps into the processor's cache, in so few instructions that the next page's
/// are asked for meanwhile.
#[inline]
pub fn fetch_stamps(page: &[u8]) {
    let sectors: &[Sector] = page.as_chunks().0;
    std::hint::black_box(sectors.iter().fold(0, |all, sector| all ^ sector[0]));
}

pub fn is_zero(sector: &Sector) -> bool {
    *sector == [0; SECTOR_BYTES]
}
