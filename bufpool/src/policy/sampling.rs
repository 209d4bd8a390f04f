//! Picks the pages that shadow caches see.

/// Smaller shadows rank the arms too noisily. A smaller pool is copied whole.
const MIN_SHADOW_FRAMES: usize = 1024;
/// Bounds the shadows' memory, at about 2 MB.
const MAX_SHADOW_FRAMES: usize = 4096;
/// Between those bounds, one page in this many is sampled.
const PAGES_PER_SAMPLE: usize = 32;
const TICKET_BITS: u32 = 20;

/// A shadow with a share of the frames, fed the same share of the pages, hits about as often as
/// the whole cache would.
pub(super) struct Sampling {
    pub shadow_frames: usize,
    /// A page is sampled if its [`ticket`] is below this.
    pub threshold: u32,
}

impl Sampling {
    pub fn new(frames: usize) -> Self {
        let shadow_frames = (frames / PAGES_PER_SAMPLE)
            .clamp(MIN_SHADOW_FRAMES, MAX_SHADOW_FRAMES)
            .min(frames);
        let threshold = ((shadow_frames as u64) << TICKET_BITS) / frames as u64;
        Self {
            shadow_frames,
            threshold: threshold as u32,
        }
    }
}

/// The bits of a page's hash that no table uses.
#[inline]
pub(super) fn ticket(hash: u64) -> u32 {
    hash as u32 >> (u32::BITS - TICKET_BITS)
}
