//! Lending memory to the I/O engine, for as long as a transfer takes.

use std::io;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use blockdev::{Device, Direction, Engine, Request, Segment};

use super::{Claim, Memory};
use crate::event::Event;
use crate::ids::FrameId;
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

pub(crate) struct Transfers {
    /// First, so that it has drained and unregistered before the memory is unmapped.
    engine: Engine,
    memory: Arc<Memory>,
    registers_frames: bool,
}

struct Outcomes {
    pending: AtomicUsize,
    results: Mutex<Vec<io::Result<usize>>>,
    finished: Event,
}

impl Transfers {
    pub fn new(engine: Engine, memory: Arc<Memory>, registers_frames: bool) -> Self {
        Self {
            engine,
            memory,
            registers_frames,
        }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Registers the frames in service, and returns the bytes that the kernel accepted. The memory
    /// of the rest goes back to the system.
    pub fn fit_to_frames(&self) -> usize {
        let Memory {
            arena, resizing, ..
        } = &*self.memory;
        let (_resizing, frames) = (resizing.lock(), self.memory.frame_count());
        let regions = self.registers_frames.then(|| arena.segment(0, frames));
        // SAFETY: the arena outlives the engine, and is released only below.
        let registered_bytes = unsafe { self.engine.register_memory(regions.as_slice()) };
        // SAFETY: the frames from here up are retired, and stay so under the lock. So no latch or
        // request has them, and they were just left out of the registration.
        unsafe { arena.release_from(frames) };
        registered_bytes
    }

    /// A read into claimed frames, in their order. `done` gets the claims back.
    pub fn read_into_frames<'a>(
        &self,
        device: Device,
        offset_bytes: u64,
        claims: impl Iterator<Item = Claim<'a>>,
        done: impl FnOnce(io::Result<usize>, &Memory, &mut dyn Iterator<Item = Claim<'_>>)
        + Send
        + 'static,
    ) -> Request {
        let memory = self.memory.clone();
        let lend = |claim: Claim<'_>| {
            assert!(std::ptr::eq(claim.memory, &*memory));
            ManuallyDrop::new(claim).frame
        };
        let frames: Vec<FrameId> = claims.map(lend).collect();
        let segment = |frame: &FrameId| memory.arena.segment(frame.index(), 1);
        let segments = frames.iter().map(segment).collect();
        let done = Box::new(move |outcome| {
            done(
                outcome,
                &memory,
                &mut frames.iter().map(|&frame| memory.claimed(frame)),
            )
        });
        // SAFETY: the frames stay claimed until `done` runs, and it keeps the arena mapped.
        unsafe { Request::new(device, Direction::Read, offset_bytes, segments, done) }
    }

    /// Writes each run of bytes at its offset, all at once. The results are in the same order.
    pub fn write(&self, device: &Device, runs: &[(u64, &[u8])]) -> Vec<io::Result<usize>> {
        let segments = runs.iter().map(|&(offset_bytes, bytes)| {
            let (start, len) = (bytes.as_ptr().cast_mut(), bytes.len());
            (offset_bytes, Segment { start, len })
        });
        // SAFETY: the bytes are borrowed for the whole call, and a write only reads them.
        unsafe { self.transfer(device, Direction::Write, segments) }
    }

    pub fn read(&self, device: &Device, offset_bytes: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let (start, len) = (buffer.as_mut_ptr(), buffer.len());
        let segments = [(offset_bytes, Segment { start, len })].into_iter();
        // SAFETY: the buffer is borrowed mutably for the whole call.
        let results = unsafe { self.transfer(device, Direction::Read, segments) };
        results.into_iter().sum()
    }

    /// # Safety
    /// The segments must be valid for `direction` until this returns.
    unsafe fn transfer(
        &self,
        device: &Device,
        direction: Direction,
        segments: impl ExactSizeIterator<Item = (u64, Segment)>,
    ) -> Vec<io::Result<usize>> {
        let outcomes = Arc::new(Outcomes {
            pending: AtomicUsize::new(segments.len()),
            results: Mutex::new((0..segments.len()).map(|_| Ok(0)).collect()),
            finished: Event::default(),
        });
        let request = |(index, (offset_bytes, segment))| {
            let outcomes = outcomes.clone();
            let done = Box::new(move |result| {
                let mut results = outcomes.results.lock();
                results[index] = result;
                drop(results);
                if outcomes.pending.fetch_sub(1, SeqCst) == 1 {
                    outcomes.finished.notify();
                }
            });
            // SAFETY: this function does not return before every completion has run.
            unsafe { Request::new(device.clone(), direction, offset_bytes, vec![segment], done) }
        };
        let mut requests: Vec<Request> = segments.enumerate().map(request).collect();
        let all_done = || outcomes.pending.load(SeqCst) == 0;
        let submit = || {
            self.engine
                .submit_and_wait(self.engine.queue(), &mut requests, &all_done)
        };
        // The simulated disk passes on its observer's panic, and the memory is still lent then.
        let submitted = catch_unwind(AssertUnwindSafe(submit));
        if !all_done() {
            let _watch = submitted.is_ok().then(|| self.engine.watch());
            outcomes.finished.wait_for(|| all_done().then_some(()));
        }
        submitted.unwrap_or_else(|panic| resume_unwind(panic));
        std::mem::take(&mut *outcomes.results.lock())
    }
}
