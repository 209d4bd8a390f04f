//! A device whose transfers the caller waits for, and which counts them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use blockdev::{Device, OpenOptions};

use crate::error::{Error, ErrorKind, Result};
use crate::memory::Transfers;
use crate::stats::{Counter, FileCounters};
use crate::sync::RwLock;

pub(super) struct BlockingDevice {
    device: Device,
    path: PathBuf,
    transfers: Arc<Transfers>,
    counters: Arc<FileCounters>,
    /// Shared by aligned writes. Any other change can go through the kernel's cache, a whole block
    /// at a time, and so must be alone.
    write_gate: RwLock<()>,
}

impl BlockingDevice {
    pub fn open(
        path: &Path,
        options: &OpenOptions,
        transfers: &Arc<Transfers>,
        counters: &Arc<FileCounters>,
    ) -> Result<Self> {
        let device = transfers.engine().open(path, options).map_err(|cause| {
            let kind = match cause.kind() {
                io::ErrorKind::ResourceBusy => ErrorKind::Locked,
                io::ErrorKind::InvalidInput => ErrorKind::InvalidArgument,
                _ => ErrorKind::Io,
            };
            Error::new(kind, "cannot open")
                .caused_by(cause)
                .in_file(path)
        })?;
        Ok(Self {
            device,
            path: path.to_owned(),
            transfers: transfers.clone(),
            counters: counters.clone(),
            write_gate: RwLock::default(),
        })
    }

    /// For reads and questions. Changes go through the other methods.
    pub fn raw(&self) -> &Device {
        &self.device
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn counters(&self) -> &FileCounters {
        &self.counters
    }

    pub fn error(&self, message: &str, cause: io::Error) -> Error {
        Error::io(message, cause).in_file(&self.path)
    }

    pub fn count_reaped_read(&self) {
        self.counters.pool().add(Counter::ReadsReaped, 1);
    }

    /// Runs `change` with no write in flight.
    pub fn alone<T>(&self, change: impl FnOnce(&Device) -> T) -> T {
        let _alone = self.write_gate.write();
        change(&self.device)
    }

    pub fn zero_range(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
        self.alone(|device| device.zero_range(offset_bytes, len_bytes))
    }

    /// Writes each run of bytes at its offset, all at once. The results are in the same order.
    pub fn write_runs(&self, runs: &[(u64, &[u8])]) -> Vec<io::Result<usize>> {
        let len_bytes = runs.iter().map(|(_, bytes)| bytes.len()).sum();
        self.counters.add(Counter::DeviceWrites, runs.len());
        self.counters.add(Counter::BytesWritten, len_bytes);
        let _beside_other_writes = self.write_gate.read();
        self.transfers.write(&self.device, runs)
    }

    pub fn write_all(&self, runs: &[(u64, &[u8])]) -> io::Result<()> {
        let mut results = self.write_runs(runs).into_iter();
        results.try_for_each(|result| result.map(drop))
    }

    /// Fills `buffer` from the device, and with zeros past its end.
    pub fn read_padded(&self, offset_bytes: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.counters.add(Counter::DeviceReads, 1);
        self.counters.add(Counter::BytesRead, buffer.len());
        let bytes_read = self.transfers.read(&self.device, offset_bytes, buffer)?;
        buffer[bytes_read..].fill(0);
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        self.counters.add(Counter::DeviceSyncs, 1);
        self.device.sync().map_err(|cause| {
            let message = "the sync failed, and recent writes may be lost";
            Error::new(ErrorKind::Poisoned, message)
                .caused_by(cause)
                .in_file(&self.path)
        })
    }
}
