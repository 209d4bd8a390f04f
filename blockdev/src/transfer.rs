//! The memory and direction of a transfer, and one system call's share of it.

/// `IOV_MAX`: the most segments that one system call takes.
const MAX_SEGMENTS_PER_ATTEMPT: usize = libc::UIO_MAXIOV as usize;

/// A stretch of memory, laid out as `iovec`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Segment {
    /// The first byte.
    pub start: *mut u8,
    /// The length in bytes.
    pub len: usize,
}

// SAFETY: a segment is only an address. Each function that follows it is unsafe to call.
unsafe impl Send for Segment {}
// SAFETY: as for `Send`.
unsafe impl Sync for Segment {}

impl Segment {
    pub(crate) fn end_address(&self) -> usize {
        self.start.addr().saturating_add(self.len)
    }
}

/// Which way the bytes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the device to memory.
    Read,
    /// From memory to the device.
    Write,
}

/// The next system call of a request. While it lives, its memory is valid for its direction.
pub(crate) struct Attempt<'a> {
    direction: Direction,
    offset_bytes: u64,
    segments: &'a [Segment],
    is_retry: bool,
}

impl<'a> Attempt<'a> {
    /// Covers as much of `remaining` as one system call takes.
    ///
    /// # Safety
    ///
    /// The segments must be valid for `direction` until the attempt has been recorded.
    pub(crate) unsafe fn new(
        direction: Direction,
        offset_bytes: u64,
        remaining: &'a [Segment],
        is_retry: bool,
    ) -> Self {
        Self {
            direction,
            offset_bytes,
            segments: &remaining[..remaining.len().min(MAX_SEGMENTS_PER_ATTEMPT)],
            is_retry,
        }
    }

    pub(crate) fn direction(&self) -> Direction {
        self.direction
    }

    pub(crate) fn offset_bytes(&self) -> u64 {
        self.offset_bytes
    }

    /// Never empty, and stays at its address until the attempt has been recorded.
    pub(crate) fn segments(&self) -> &[Segment] {
        self.segments
    }

    pub(crate) fn len_bytes(&self) -> usize {
        self.segments().iter().map(|segment| segment.len).sum()
    }

    pub(crate) fn is_retry(&self) -> bool {
        self.is_retry
    }

    /// A copy of the bytes that a write carries.
    #[cfg(feature = "sim")]
    pub(crate) fn gather(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for segment in self.segments() {
            // SAFETY: the caller of `Request::new` lent this memory for reading.
            bytes.extend_from_slice(unsafe {
                std::slice::from_raw_parts(segment.start, segment.len)
            });
        }
        bytes
    }

    /// Delivers the bytes of a read.
    #[cfg(feature = "sim")]
    pub(crate) fn scatter(&self, mut bytes: &[u8]) {
        assert_eq!(self.direction(), Direction::Read);
        for segment in self.segments() {
            let (part, rest) = bytes.split_at(segment.len.min(bytes.len()));
            // SAFETY: the caller of `Request::new` lent a read's memory for writing.
            unsafe {
                segment
                    .start
                    .copy_from_nonoverlapping(part.as_ptr(), part.len())
            };
            bytes = rest;
        }
    }
}
