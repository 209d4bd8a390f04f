//! Registered memory, which spares the kernel pinning pages on each transfer.

use std::os::fd::AsRawFd;

use super::ring::Ring;
use crate::{Segment, sys};

/// The kernel's limits on one registered buffer and on their number.
const MAX_PIECE_BYTES: usize = 1 << 30;
const MAX_PIECES: usize = 1 << 14;

/// After a refusal, asking for less than this is not worth the call.
const MIN_RETRY_BYTES: usize = 256 << 10;

/// The pieces that one ring has registered, in order of address and of index.
#[derive(Clone, Default)]
pub(super) struct BufferTable(Vec<Segment>);

impl BufferTable {
    /// Cuts the first `budget_bytes` of `regions` into pieces.
    fn cut(regions: &[Segment], mut budget_bytes: usize) -> Self {
        let mut pieces = Vec::new();
        for &(mut rest) in regions {
            while rest.len > 0 && budget_bytes > 0 && pieces.len() < MAX_PIECES {
                let len = rest.len.min(budget_bytes).min(MAX_PIECE_BYTES);
                pieces.push(Segment {
                    start: rest.start,
                    len,
                });
                rest = Segment {
                    start: rest.start.wrapping_add(len),
                    len: rest.len - len,
                };
                budget_bytes -= len;
            }
        }
        pieces.sort_unstable_by_key(|piece| piece.start);
        Self(pieces)
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|piece| piece.len).sum()
    }

    /// The one piece that holds all of `segments`, if there is one.
    pub(super) fn index_of(&self, segments: &[Segment]) -> Option<u16> {
        let first = segments.first()?;
        let index = self
            .0
            .partition_point(|piece| piece.start <= first.start)
            .checked_sub(1)?;
        let piece = self.0[index];
        let inside = |segment: &Segment| {
            segment.start >= piece.start && segment.end_address() <= piece.end_address()
        };
        segments.iter().all(inside).then_some(index as u16)
    }

    /// # Safety
    ///
    /// The pieces must stay mapped while they are registered.
    unsafe fn register_with(&self, ring: &Ring) -> bool {
        let as_iovec = |piece: &Segment| libc::iovec {
            iov_base: piece.start.cast(),
            iov_len: piece.len,
        };
        let pieces: Vec<_> = self.0.iter().map(as_iovec).collect();
        // SAFETY: the caller keeps the pieces mapped.
        unsafe { ring.kernel().submitter().register_buffers(&pieces) }.is_ok()
    }
}

pub(super) fn unregister(rings: &[&Ring]) {
    for ring in rings {
        ring.set_buffers(BufferTable::default());
        // A ring that had none refuses. Either way, no new entry names a buffer.
        let _ = ring.kernel().submitter().unregister_buffers();
    }
}

/// Registers as much of `regions` as the kernel allows, and returns the bytes.
///
/// # Safety
///
/// The regions must stay mapped until [`unregister`].
pub(super) unsafe fn register(rings: &[&Ring], regions: &[Segment]) -> usize {
    let Some((first, others)) = rings.split_first().filter(|_| !regions.is_empty()) else {
        return 0;
    };
    let mut table = BufferTable::cut(regions, budget_bytes());
    // SAFETY: the pieces lie in the regions.
    while !unsafe { table.register_with(first) } {
        let half = table.bytes() / 2 / MIN_RETRY_BYTES * MIN_RETRY_BYTES;
        if half == 0 {
            return 0;
        }
        table = BufferTable::cut(regions, half);
    }
    first.set_buffers(table.clone());
    for ring in others {
        // A clone (Linux 6.12) pins and charges nothing more.
        let cloned = ring
            .kernel()
            .submitter()
            .register_buffers_clone(first.kernel().as_raw_fd());
        // SAFETY: the pieces lie in the regions.
        if cloned.is_ok() || unsafe { table.register_with(ring) } {
            ring.set_buffers(table.clone());
        }
    }
    table.bytes()
}

/// All of a user's processes share RLIMIT_MEMLOCK, and new rings need some of it, so take half.
fn budget_bytes() -> usize {
    if is_exempt_from_memlock() {
        usize::MAX
    } else {
        sys::soft_limit(libc::RLIMIT_MEMLOCK as _) / 2
    }
}

fn is_exempt_from_memlock() -> bool {
    const CAP_IPC_LOCK: u64 = 1 << 14;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())
        .is_some_and(|capabilities| capabilities & CAP_IPC_LOCK != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn segment(address: usize, len: usize) -> Segment {
        Segment {
            start: std::ptr::without_provenance_mut(address),
            len,
        }
    }

    #[test]
    fn a_transfer_uses_a_piece_only_if_wholly_inside_it() {
        const GIB: usize = MAX_PIECE_BYTES;
        let table = BufferTable::cut(&[segment(GIB, 3 * GIB)], 2 * GIB + 4096);
        assert_eq!(
            table.0,
            [
                segment(GIB, GIB),
                segment(2 * GIB, GIB),
                segment(3 * GIB, 4096)
            ]
        );
        assert_eq!(
            table.index_of(&[segment(3 * GIB - 512, 512), segment(2 * GIB, 512)]),
            Some(1)
        );
        assert_eq!(table.index_of(&[segment(2 * GIB - 512, 1024)]), None);
        assert_eq!(
            table.index_of(&[segment(2 * GIB, 512), segment(GIB, 512)]),
            None
        );
        assert_eq!(table.index_of(&[segment(GIB - 512, 512)]), None);
        assert_eq!(table.index_of(&[segment(3 * GIB + 4096, 512)]), None);
    }
}
