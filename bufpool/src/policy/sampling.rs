//! Picks the pages that shadow caches see.

/// Smaller shadows rank the arms too noisily. A smaller pool is copied whole.
const MIN_SHADOW_FRAMES: usize = 256;
/// Twice this saves three misses in a thousand, and no longer fits a core's own cache.
const AMPLE_SHADOW_FRAMES: usize = 1024;
/// Bounds the shadows' memory, at about 2 MB.
const MAX_SHADOW_FRAMES: usize = 4096;
/// A sampled miss costs several plain ones, so one page in this many is as dense as a sample gets.
const FEWEST_PAGES_PER_SAMPLE: usize = 4;
/// A sample that is ample thins out to one page in this many before it grows again.
const USUAL_PAGES_PER_SAMPLE: usize = 32;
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
        let dense =
            (frames / FEWEST_PAGES_PER_SAMPLE).clamp(MIN_SHADOW_FRAMES, AMPLE_SHADOW_FRAMES);
        let shadow_frames = (frames / USUAL_PAGES_PER_SAMPLE)
            .clamp(dense, MAX_SHADOW_FRAMES)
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
