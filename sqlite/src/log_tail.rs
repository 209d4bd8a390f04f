//! The frames that a transaction has added to the write-ahead log and not yet committed.
//!
//! SQLite makes two system calls for each frame. If a transaction outgrows its connection's cache,
//! it also reads frames back and rewrites them. None of that need reach the kernel before the
//! commit, so it is kept here, and goes out in a few large writes when the commit's header comes.
//!
//! What is kept when the writer lets go of its lock is thrown away, so no part of a commit may be.
//! A commit's last header can be followed by its page and by padding, either of which a sync can
//! split. So from any write that may be of such a header, all go straight to the log, until a whole
//! header that is no commit's shows that another commit header is still to come.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::error::Result;
use crate::format::{FRAME_HEADER_BYTES, LogWrite};
use crate::spool::Spool;

/// The log itself.
pub(crate) trait Log {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()>;
}

pub(crate) struct LogTail {
    /// Where the kept bytes start, or the greatest number. Readers of commits stay below it, and so
    /// take no lock.
    start: AtomicU64,
    kept: Mutex<Kept>,
}

struct Kept {
    bytes: Spool,
    /// Some versions of SQLite write a frame's page first. This is where its header is still to come.
    missing_header: Option<u64>,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// In exclusive locking mode it is always so, and nothing would tell of a rollback.
    NoWriter,
    Uncommitted,
    PerhapsCommitted,
}

impl LogTail {
    pub fn new(bytes: Spool) -> Self {
        Self {
            start: AtomicU64::new(u64::MAX),
            kept: Mutex::new(Kept {
                bytes,
                missing_header: None,
                phase: Phase::NoWriter,
            }),
        }
    }

    pub fn read(&self, log: &impl Log, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let end = offset + buffer.len() as u64;
        if end <= self.start.load(SeqCst) {
            return log.read(offset, buffer);
        }
        let mut kept = self.kept.lock();
        let span = self.span(&kept);
        if end <= span.start {
            return log.read(offset, buffer);
        } else if end > span.end || kept.missing_header.is_some() {
            self.send(&mut kept, log)?;
            return log.read(offset, buffer);
        }
        let (before, within) = buffer.split_at_mut(span.start.saturating_sub(offset) as usize);
        (kept.bytes).read(offset.saturating_sub(span.start) as usize, within);
        match before.is_empty() {
            true => Ok(()),
            false => log.read(offset, before),
        }
    }

    /// `page_bytes` is the size of the database's pages.
    pub fn write(
        &self,
        log: &impl Log,
        offset: u64,
        bytes: &[u8],
        page_bytes: usize,
    ) -> Result<()> {
        let mut kept = self.kept.lock();
        let kind = LogWrite::of(offset, bytes, page_bytes);
        kept.phase = match (kept.phase, kind) {
            (Phase::NoWriter, _) => return log.write(offset, bytes),
            (phase, LogWrite::Page) => phase,
            (_, LogWrite::FrameHeader) => Phase::Uncommitted,
            (_, LogWrite::CommitHeader | LogWrite::Other) => Phase::PerhapsCommitted,
        };
        if kind == LogWrite::CommitHeader {
            self.forget_from(&mut kept, offset + FRAME_HEADER_BYTES + page_bytes as u64);
        }
        let may_wait = kept.phase == Phase::Uncommitted;
        let is_kept = kind != LogWrite::Other && self.keep(&mut kept, offset, bytes, kind);
        if may_wait && is_kept {
            return Ok(());
        } else if may_wait && offset + bytes.len() as u64 <= self.start.load(SeqCst) {
            // A change to a frame that has already gone out does not disturb the others.
            return log.write(offset, bytes);
        }
        // After a failed write SQLite gives up the whole transaction.
        (self.send(&mut kept, log)).inspect_err(|_| self.clear(&mut kept))?;
        match is_kept || (may_wait && self.keep(&mut kept, offset, bytes, kind)) {
            true => Ok(()),
            false => log.write(offset, bytes),
        }
    }

    /// Makes the log itself show all that was written to it.
    pub fn flush(&self, log: &impl Log) -> Result<()> {
        self.send(&mut self.kept.lock(), log)
    }

    /// Call when a connection has taken the writer's lock.
    pub fn begin_writes(&self) {
        self.kept.lock().phase = Phase::Uncommitted;
    }

    /// Call before it lets go. What it has left here, it has rolled back.
    pub fn end_writes(&self) {
        let mut kept = self.kept.lock();
        kept.phase = Phase::NoWriter;
        self.clear(&mut kept);
    }

    fn span(&self, kept: &Kept) -> Range<u64> {
        let start = self.start.load(SeqCst);
        start..start + kept.bytes.len() as u64
    }

    /// Refuses what would not leave one stretch of the log, and what there is no room for.
    fn keep(&self, kept: &mut Kept, offset: u64, bytes: &[u8], kind: LogWrite) -> bool {
        let span = match kept.bytes.len() {
            0 => offset..offset,
            _ => self.span(kept),
        };
        let skips_header = kind == LogWrite::Page && offset == span.end + FRAME_HEADER_BYTES;
        let fits = match kept.missing_header {
            Some(header) => offset == header,
            None => skips_header || (span.start..=span.end).contains(&offset),
        };
        let is_kept = fits && kept.bytes.write((offset - span.start) as usize, bytes);
        if is_kept {
            kept.missing_header = skips_header.then_some(span.end);
            self.start.store(span.start, SeqCst);
        }
        is_kept
    }

    /// Frames past a commit were rolled back to a savepoint. If they went out after it and failed,
    /// SQLite would report as failed a commit that the log has.
    fn forget_from(&self, kept: &mut Kept, offset: u64) {
        let len = offset.saturating_sub(self.span(kept).start);
        kept.bytes.shorten_to(len as usize);
        kept.missing_header.take_if(|header| *header >= offset);
    }

    fn send(&self, kept: &mut Kept, log: &impl Log) -> Result<()> {
        let span = self.span(kept);
        let header = kept.missing_header.map(|at| at..at + FRAME_HEADER_BYTES);
        let gap = header.unwrap_or(span.end..span.end);
        for part in [span.start..gap.start, gap.end..span.end] {
            let part = (part.start - span.start) as usize..(part.end - span.start) as usize;
            (kept.bytes).in_pieces(part, |at, piece| log.write(span.start + at as u64, piece))?;
        }
        self.clear(kept);
        Ok(())
    }

    fn clear(&self, kept: &mut Kept) {
        kept.bytes.clear();
        kept.missing_header = None;
        self.start.store(u64::MAX, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use bufpool::Pool;
    use fastrand::Rng;

    use super::*;
    use crate::shared_pool::SharedPool;

    const PAGE_BYTES: usize = 1024;
    const FRAME_BYTES: u64 = PAGE_BYTES as u64 + FRAME_HEADER_BYTES;

    #[derive(Default)]
    struct Bytes {
        bytes: RefCell<Vec<u8>>,
        writes: Cell<usize>,
    }

    impl Log for Bytes {
        fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
            buffer.copy_from_slice(&self.bytes.borrow()[offset as usize..][..buffer.len()]);
            Ok(())
        }

        fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
            let (mut all, end) = (self.bytes.borrow_mut(), offset as usize + bytes.len());
            let len = all.len().max(end);
            all.resize(len, 0);
            all[offset as usize..end].copy_from_slice(bytes);
            self.writes.set(self.writes.get() + 1);
            Ok(())
        }
    }

    /// Makes each write to a log with a tail, and to one without.
    struct Twins {
        tail: LogTail,
        ours: Bytes,
        plain: Bytes,
        random: Rng,
        page_comes_first: bool,
        _folder: tempfile::TempDir,
    }

    impl Twins {
        fn new(seed: u64, frames: usize) -> Self {
            let folder = tempfile::tempdir().unwrap();
            let pool = SharedPool::new(Pool::builder().frames(frames).build().unwrap());
            Self {
                tail: LogTail::new(Spool::new(pool, &folder.path().join("db"))),
                ours: Bytes::default(),
                plain: Bytes::default(),
                random: Rng::with_seed(seed),
                page_comes_first: seed.is_multiple_of(2),
                _folder: folder,
            }
        }

        fn write(&self, offset: u64, bytes: &[u8]) {
            (self.tail.write(&self.ours, offset, bytes, PAGE_BYTES)).unwrap();
            self.plain.write(offset, bytes).unwrap();
        }

        fn write_header(&mut self, frame: u64, is_commit: bool, has_checksum: bool) {
            let mut header = [0; FRAME_HEADER_BYTES as usize];
            (header[3], header[7]) = (self.random.u8(1..), is_commit.into());
            if has_checksum {
                self.random.fill(&mut header[8..]);
            }
            self.write(32 + frame * FRAME_BYTES, &header);
        }

        fn write_page(&mut self, frame: u64) {
            let mut page = [0; PAGE_BYTES];
            self.random.fill(&mut page);
            self.write(32 + frame * FRAME_BYTES + FRAME_HEADER_BYTES, &page);
        }

        fn write_frame(&mut self, frame: u64, is_commit: bool, has_checksum: bool) {
            if self.page_comes_first {
                self.write_page(frame);
            }
            self.write_header(frame, is_commit, has_checksum);
            if !self.page_comes_first {
                self.write_page(frame);
            }
        }

        fn check_read(&self, frame: u64) {
            let [mut ours, mut plain] = [[0; FRAME_BYTES as usize]; 2];
            let offset = 32 + frame * FRAME_BYTES;
            self.tail.read(&self.ours, offset, &mut ours).unwrap();
            self.plain.read(offset, &mut plain).unwrap();
            assert!(ours == plain, "frame {frame}");
        }

        /// Spills, rewrites and reads back as SQLite does. Returns the frame after the commit.
        fn transact(&mut self, first: u64, spills: usize, commits: bool) -> u64 {
            let (mut next, mut rewritten) = (first, None::<u64>);
            for _ in 0..spills {
                let earlier = (next > first).then(|| self.random.u64(first..next));
                match (self.random.u8(..6), earlier) {
                    (0, Some(frame)) => self.check_read(frame),
                    (1, Some(frame)) => {
                        self.write_page(frame);
                        rewritten = Some(rewritten.map_or(frame, |lowest| lowest.min(frame)));
                    }
                    _ => {
                        self.write_frame(next, false, rewritten.is_none());
                        next += 1;
                    }
                }
            }
            if !commits {
                return first;
            }
            self.write_frame(next, true, rewritten.is_none());
            for frame in rewritten.map_or(0..0, |lowest| lowest..next + 1) {
                self.check_read(frame);
                self.write_header(frame, frame == next, true);
            }
            next + 1
        }
    }

    #[test]
    fn every_commit_is_in_the_log_when_its_last_write_returns() {
        for seed in 0..40 {
            let (mut twins, mut end) = (Twins::new(seed, 16), 0);
            for _ in 0..30 {
                let most_spills = 1 << twins.random.u32(..10);
                let (spills, commits) = (twins.random.usize(..most_spills), twins.random.bool());
                twins.tail.begin_writes();
                end = twins.transact(end, spills, commits);
                twins.tail.end_writes();
                let committed = if end == 0 {
                    0
                } else {
                    (32 + end * FRAME_BYTES) as usize
                };
                let [ours, plain] = [&twins.ours, &twins.plain].map(|log| log.bytes.borrow());
                assert!(ours[..committed] == plain[..committed], "seed {seed}");
            }
        }
    }

    #[test]
    fn a_transaction_that_fits_takes_a_few_writes() {
        for seed in 0..2 {
            let mut twins = Twins::new(seed, 256);
            twins.tail.begin_writes();
            (0..300).for_each(|frame| twins.write_frame(frame, frame == 299, true));
            assert!(twins.ours.writes.get() < 10, "{:?}", twins.ours.writes);
        }
    }

    #[test]
    fn padding_reaches_the_log_wherever_a_sync_splits_it() {
        let mut padding = [0; FRAME_BYTES as usize];
        (padding[7], padding[8]) = (1, 1);
        let header_bytes = FRAME_HEADER_BYTES as usize;
        for split in (8..padding.len()).step_by(8) {
            let mut twins = Twins::new(split as u64 / 8, 16);
            twins.tail.begin_writes();
            (0..2).for_each(|frame| twins.write_frame(frame, frame == 1, true));
            let ends = [
                0,
                split.min(header_bytes),
                split.max(header_bytes),
                padding.len(),
            ];
            for piece in ends.windows(2).filter(|piece| piece[0] < piece[1]) {
                twins.write(
                    32 + 2 * FRAME_BYTES + piece[0] as u64,
                    &padding[piece[0]..piece[1]],
                );
            }
            assert!(twins.ours.bytes == twins.plain.bytes, "split at {split}");
        }
    }

    /// After a rollback to a savepoint, SQLite 3.40 can leave a commit so.
    #[test]
    fn a_commit_with_no_checksum_reaches_the_log() {
        for seed in 0..2 {
            let mut twins = Twins::new(seed, 16);
            twins.tail.begin_writes();
            (0..3).for_each(|frame| twins.write_frame(frame, frame == 2, false));
            assert!(twins.ours.bytes == twins.plain.bytes);
        }
    }
}
