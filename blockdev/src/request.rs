//! One transfer, and the rules by which every engine resumes it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::{fmt, io, thread};

use crate::device::{Device, Medium, check_range};
use crate::transfer::{Attempt, Direction, Segment};

/// Attempts in a row that may move nothing. Signals and exiting threads can spoil a good many, but
/// an error that only looks transient has to reach the caller in the end.
const MAX_STALLS: u32 = 1000;

/// A transfer between one range of a device and any number of segments of memory.
pub struct Request {
    device: Device,
    /// Held from the first attempt on, so that the descriptor cannot be reused under the request.
    medium: Option<Arc<dyn Medium>>,
    direction: Direction,
    /// Where the next attempt starts.
    offset_bytes: u64,
    /// `segments[next_segment..]` is what remains to be moved.
    segments: Vec<Segment>,
    next_segment: usize,
    moved_bytes: usize,
    remaining_bytes: usize,
    stalls: u32,
    done: Box<dyn FnOnce(io::Result<usize>) + Send>,
}

/// Whether a request needs another attempt.
pub(crate) enum Progress {
    Unfinished,
    Finished(io::Result<usize>),
}

impl Request {
    /// Describes a transfer that starts at `offset_bytes` and covers `segments` in order. On a direct
    /// device, the offset and each segment must be aligned to [`Device::alignment_bytes`].
    ///
    /// Once the request is submitted, `done` runs exactly once, on any thread, perhaps inside
    /// `submit`. It holds up its queue, so it should be short and must never call the engine. It gets
    /// the number of bytes moved, which is less than asked only when a read meets the end of the file.
    ///
    /// # Safety
    ///
    /// From submission until `done` is called, the segments must stay valid. Nothing else may touch
    /// the memory of a read, or change the memory of a write.
    pub unsafe fn new(
        device: Device,
        direction: Direction,
        offset_bytes: u64,
        mut segments: Vec<Segment>,
        done: Box<dyn FnOnce(io::Result<usize>) + Send>,
    ) -> Request {
        segments.retain(|segment| segment.len > 0);
        segments.dedup_by(|next, previous| {
            let adjacent = previous.end_address() == next.start.addr();
            if adjacent {
                previous.len = previous.len.saturating_add(next.len);
            }
            adjacent
        });
        let remaining_bytes = segments
            .iter()
            .map(|segment| segment.len)
            .fold(0, usize::saturating_add);
        Request {
            device,
            medium: None,
            direction,
            offset_bytes,
            segments,
            next_segment: 0,
            moved_bytes: 0,
            remaining_bytes,
            stalls: 0,
            done,
        }
    }

    pub(crate) fn direction(&self) -> Direction {
        self.direction
    }

    /// Whether the last attempt moved nothing.
    pub(crate) fn has_stalled(&self) -> bool {
        self.stalls > 0
    }

    /// The identity of the device and the bytes that remain, if this is a direct write.
    #[cfg(feature = "sim")]
    pub(crate) fn as_direct_write(&self) -> Option<(u64, std::ops::Range<u64>)> {
        let end = self
            .offset_bytes
            .saturating_add(self.remaining_bytes as u64);
        (self.direction == Direction::Write && self.device.is_direct())
            .then(|| (self.device.identity(), self.offset_bytes..end))
    }

    /// The next attempt and what to make it on, or the result of a request that needs none.
    pub(crate) fn next_attempt(&mut self) -> Result<(&dyn Medium, Attempt<'_>), io::Result<usize>> {
        if self.medium.is_none() {
            check_range(self.offset_bytes, self.remaining_bytes as u64).map_err(Err)?;
            let medium = match self.direction {
                Direction::Read => self.device.medium(),
                Direction::Write => self.device.writable_medium(),
            };
            self.medium = Some(medium.map_err(Err)?);
        }
        match &self.medium {
            Some(medium) if self.remaining_bytes > 0 => {
                let remaining = &self.segments[self.next_segment..];
                // SAFETY: the caller of `new` lent the memory until the request completes.
                let attempt = unsafe {
                    Attempt::new(
                        self.direction,
                        self.offset_bytes,
                        remaining,
                        self.has_stalled(),
                    )
                };
                Ok((&**medium, attempt))
            }
            _ => Err(Ok(self.moved_bytes)),
        }
    }

    /// Takes in the result of an attempt.
    pub(crate) fn record(&mut self, result: io::Result<usize>) -> Progress {
        match result {
            Ok(bytes) if bytes >= self.remaining_bytes => {
                Progress::Finished(Ok(self.moved_bytes + self.remaining_bytes))
            }
            Ok(bytes) => self.record_short(bytes),
            Err(error) => match error.raw_os_error() {
                // When a thread exits, io_uring may fail its queued work with ECANCELED, and fails what
                // it would have issued again on that thread with EFAULT.
                Some(libc::EINTR | libc::EAGAIN | libc::ECANCELED | libc::EFAULT) => {
                    self.stall(error)
                }
                Some(libc::EINVAL) if self.device.is_direct() => {
                    Progress::Finished(Err(self.explain_invalid(error)))
                }
                _ => Progress::Finished(Err(error)),
            },
        }
    }

    fn record_short(&mut self, bytes: usize) -> Progress {
        // Direct I/O can only go on from an aligned point, so a ragged end is moved again.
        let aligned_bytes = bytes - bytes % self.device.alignment_bytes();
        if self.direction == Direction::Read
            && (bytes == 0 || (aligned_bytes != bytes && self.is_end_of_file(bytes)))
        {
            return Progress::Finished(Ok(self.moved_bytes + bytes));
        }
        if aligned_bytes == 0 {
            return self.stall(io::Error::other(
                "the device keeps cutting the transfer short, with no progress",
            ));
        }
        self.advance(aligned_bytes);
        Progress::Unfinished
    }

    fn is_end_of_file(&self, bytes_ahead: usize) -> bool {
        let size_bytes = self
            .medium
            .as_ref()
            .and_then(|medium| medium.size_bytes().ok());
        size_bytes.is_some_and(|size_bytes| self.offset_bytes + bytes_ahead as u64 >= size_bytes)
    }

    fn advance(&mut self, mut bytes: usize) {
        self.stalls = 0;
        self.offset_bytes += bytes as u64;
        self.moved_bytes += bytes;
        self.remaining_bytes -= bytes;
        while bytes >= self.segments[self.next_segment].len {
            bytes -= self.segments[self.next_segment].len;
            self.next_segment += 1;
        }
        let partial = &mut self.segments[self.next_segment];
        partial.start = partial.start.wrapping_add(bytes);
        partial.len -= bytes;
    }

    fn stall(&mut self, error: io::Error) -> Progress {
        self.stalls += 1;
        if self.stalls < MAX_STALLS {
            Progress::Unfinished
        } else {
            Progress::Finished(Err(error))
        }
    }

    fn explain_invalid(&self, error: io::Error) -> io::Error {
        let alignment = self.device.alignment_bytes();
        let message = format!(
            "{error}: direct I/O here needs offsets, lengths and addresses aligned to {alignment} bytes"
        );
        io::Error::new(error.kind(), message)
    }

    /// Carries the request out on this thread with blocking calls, in place of submitting it. No engine
    /// knows of it, so none can wait for it.
    pub fn run_blocking(mut self) {
        let (result, transferred) = self.transfer_caught();
        self.complete_contained(result);
        transferred.unwrap_or_else(|panic| resume_unwind(panic));
    }

    /// [`transfer_blocking`](Self::transfer_blocking), for a request that must complete even if a
    /// simulated disk's observer panics. The panic is returned too.
    pub(crate) fn transfer_caught(&mut self) -> (io::Result<usize>, thread::Result<()>) {
        match catch_unwind(AssertUnwindSafe(|| self.transfer_blocking())) {
            Ok(result) => (result, Ok(())),
            Err(panic) => (Err(io::Error::other("the transfer panicked")), Err(panic)),
        }
    }

    /// Carries out what remains of the transfer with blocking calls.
    pub(crate) fn transfer_blocking(&mut self) -> io::Result<usize> {
        loop {
            let result = match self.next_attempt() {
                Ok((medium, attempt)) => medium.transfer(&attempt),
                Err(result) => return result,
            };
            if let Progress::Finished(result) = self.record(result) {
                return result;
            }
        }
    }

    pub(crate) fn complete(self, result: io::Result<usize>) {
        // Whoever `done` wakes may close the file and open it again, so let go of it first.
        drop((self.medium, self.device));
        (self.done)(result);
    }

    /// Completes on a thread that others depend on. The panic hook still reports a panic.
    pub(crate) fn complete_contained(self, result: io::Result<usize>) {
        let _ = catch_unwind(AssertUnwindSafe(|| self.complete(result)));
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("direction", &self.direction)
            .field("offset_bytes", &self.offset_bytes)
            .field("remaining_bytes", &self.remaining_bytes)
            .finish_non_exhaustive()
    }
}

#[cfg(all(test, feature = "sim"))]
mod tests {
    use super::*;
    use crate::{OpenOptions, sim::Disk};

    /// Gives a write the same result again and again: how many attempts it made, and how it ended.
    fn attempts_given(result: impl Fn() -> io::Result<usize>) -> (u32, io::Result<usize>) {
        let device = Disk::new(0)
            .open("data".as_ref(), &OpenOptions::new().create(true))
            .unwrap();
        let segments = vec![Segment {
            start: std::ptr::null_mut(),
            len: 4096,
        }];
        // SAFETY: the request is never submitted.
        let mut request =
            unsafe { Request::new(device, Direction::Write, 0, segments, Box::new(drop)) };
        let finish = |attempts| match request.record(result()) {
            Progress::Finished(outcome) => Some((attempts, outcome)),
            Progress::Unfinished => None,
        };
        (1..=2 * MAX_STALLS).find_map(finish).unwrap()
    }

    #[test]
    fn only_transient_errors_are_retried_and_not_for_ever() {
        let transient = [libc::EINTR, libc::EAGAIN, libc::ECANCELED, libc::EFAULT];
        for (code, expected) in transient
            .map(|code| (code, MAX_STALLS))
            .into_iter()
            .chain([(libc::EIO, 1)])
        {
            let (attempts, outcome) = attempts_given(|| Err(io::Error::from_raw_os_error(code)));
            assert_eq!(
                (attempts, outcome.unwrap_err().raw_os_error()),
                (expected, Some(code))
            );
        }
    }

    #[test]
    fn only_whole_sectors_count_as_progress() {
        assert!(attempts_given(|| Ok(0)).1.is_err());
        assert!(attempts_given(|| Ok(511)).1.is_err());
        let (attempts, outcome) = attempts_given(|| Ok(700));
        assert_eq!((attempts, outcome.unwrap()), (8, 4096));
    }
}
