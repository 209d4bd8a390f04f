//! Transfers that the caller waits for, on borrowed memory.

use std::io;
use std::sync::Arc;

use blockdev::{Device, Direction, Request, Segment};

use crate::cache::wait::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::event::Event;
use crate::stats::Counter;
use crate::sync::{AtomicUsize, Mutex, Ordering::SeqCst};

struct Outcomes {
    pending: AtomicUsize,
    results: Mutex<Vec<io::Result<usize>>>,
    finished: Event,
}

impl Shared {
    /// Writes each run of bytes at its offset, all at once. The results are in the same order.
    pub(crate) fn write_runs(
        &self,
        device: &Device,
        runs: &[(u64, &[u8])],
    ) -> Vec<io::Result<usize>> {
        self.counters.add(Counter::DeviceWrites, runs.len());
        self.counters.add(
            Counter::BytesWritten,
            runs.iter().map(|(_, bytes)| bytes.len()).sum(),
        );
        let segments = runs.iter().map(|&(offset, bytes)| {
            (
                offset,
                Segment {
                    start: bytes.as_ptr().cast_mut(),
                    len: bytes.len(),
                },
            )
        });
        // SAFETY: the bytes are borrowed for the whole call, and a write only reads them.
        unsafe { self.transfer(device, Direction::Write, segments) }
    }

    pub(crate) fn write_all(&self, device: &Device, runs: &[(u64, &[u8])]) -> io::Result<()> {
        self.write_runs(device, runs)
            .into_iter()
            .try_for_each(|result| result.map(drop))
    }

    /// Fills `buffer` from the device, and with zeros past its end.
    pub(crate) fn read_padded(
        &self,
        device: &Device,
        offset_bytes: u64,
        buffer: &mut [u8],
    ) -> io::Result<()> {
        self.counters.add(Counter::DeviceReads, 1);
        self.counters.add(Counter::BytesRead, buffer.len());
        let segment = Segment {
            start: buffer.as_mut_ptr(),
            len: buffer.len(),
        };
        // SAFETY: the buffer is borrowed mutably for the whole call.
        let results = unsafe {
            self.transfer(
                device,
                Direction::Read,
                [(offset_bytes, segment)].into_iter(),
            )
        };
        let bytes_read = results.into_iter().sum::<io::Result<usize>>()?;
        buffer[bytes_read..].fill(0);
        Ok(())
    }

    pub(crate) fn sync_device(&self, device: &Device) -> Result<()> {
        self.counters.add(Counter::DeviceSyncs, 1);
        device.sync().map_err(|cause| {
            Error::new(
                ErrorKind::Poisoned,
                "the sync failed, and recent writes may be lost",
            )
            .caused_by(cause)
        })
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
        if !self
            .engine
            .submit_and_wait(self.engine.queue(), &mut requests, &all_done)
        {
            let _watch = self.engine.watch();
            outcomes.finished.wait_for(|| all_done().then_some(()));
        }
        std::mem::take(&mut *outcomes.results.lock())
    }
}
