//! Finds runs of pages at a constant stride among interleaved accesses.

use crate::ids::PageKey;

/// Two pages define a stride, and a third confirms it.
const CONFIRMED_LENGTH: u32 = 3;
/// The most resident pages that a run may step over. It may never step over more than its length,
/// so that chance neighbours do not keep a short run going.
const MAX_GAP_STEPS: u32 = 64;
/// A run outlives this many accesses of noise for each page of its length, up to `MAX_GAP_STEPS`.
const PATIENCE_PER_PAGE: u32 = 4;
const STREAMS: usize = 16;

/// The run that a page ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    /// Below [`StrideDetector::STREAMS`], and the same throughout the run.
    pub stream: usize,
    /// In pages; 0 if there is no run.
    pub stride: i64,
    /// Pages seen in the run; 1 if there is none.
    pub length: u32,
}

/// Follows several streams at once. It is shown misses only, so it bridges resident pages.
#[derive(Clone, Debug, Default)]
pub(crate) struct StrideDetector {
    last: [u64; STREAMS],
    /// For a stream of one page, a guess: the distance from its nearest neighbour.
    stride: [i64; STREAMS],
    /// Zero for a stream not yet used.
    length: [u32; STREAMS],
    /// The stream that expires first is the one replaced.
    expiry: [u64; STREAMS],
    now: u64,
    latest: usize,
}

impl StrideDetector {
    pub const STREAMS: usize = STREAMS;

    #[inline]
    pub fn observe(&mut self, key: PageKey) -> Run {
        self.now += 1;
        let latest = self.latest % Self::STREAMS;
        if self.expects(latest, key.0) {
            self.extend(latest, key.0)
        } else {
            self.search(key.0)
        }
    }

    #[inline]
    fn distance(&self, stream: usize, key: u64) -> i64 {
        key.wrapping_sub(self.last[stream]) as i64
    }

    #[inline]
    fn expects(&self, stream: usize, key: u64) -> bool {
        self.distance(stream, key) == self.stride[stream] && self.stride[stream] != 0
    }

    fn search(&mut self, key: u64) -> Run {
        let (mut nearest, mut least) = (0, u64::MAX);
        for stream in 0..STREAMS {
            if self.expects(stream, key) {
                return self.extend(stream, key);
            }
            let pages = self.distance(stream, key).unsigned_abs();
            if pages < least && self.length[stream] > 0 {
                (nearest, least) = (stream, pages);
            }
        }
        let distance = self.distance(nearest, key);
        if least == 1 && self.length[nearest] == 1 {
            self.stride[nearest] = distance;
            return self.extend(nearest, key);
        }
        if self.bridges(nearest, distance) {
            return self.extend(nearest, key);
        }
        let same_file = PageKey(self.last[nearest]).file() == PageKey(key).file();
        let guess = if same_file && self.length[nearest] > 0 {
            distance
        } else {
            0
        };
        let stream = (0..STREAMS)
            .min_by_key(|&stream| self.expiry[stream])
            .unwrap_or(0);
        self.stride[stream] = guess;
        self.record(stream, key, 1);
        Run {
            stream,
            stride: 0,
            length: 1,
        }
    }

    fn bridges(&self, stream: usize, distance: i64) -> bool {
        let (length, stride) = (self.length[stream], self.stride[stream]);
        length >= CONFIRMED_LENGTH
            && distance.checked_rem(stride) == Some(0)
            && (1..=i64::from(length.min(MAX_GAP_STEPS))).contains(&(distance / stride))
    }

    #[inline]
    fn extend(&mut self, stream: usize, key: u64) -> Run {
        let length = self.length[stream].saturating_add(1);
        self.record(stream, key, length);
        Run {
            stream,
            stride: self.stride[stream],
            length,
        }
    }

    #[inline]
    fn record(&mut self, stream: usize, key: u64, length: u32) {
        self.last[stream] = key;
        self.length[stream] = length;
        self.expiry[stream] = self.now + u64::from(length.min(MAX_GAP_STEPS) * PATIENCE_PER_PAGE);
        self.latest = stream;
    }
}
