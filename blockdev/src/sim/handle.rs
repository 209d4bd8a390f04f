//! An open simulated file: where faults are injected.

use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};

use parking_lot::MutexGuard;

use super::file::File;
use super::image::Change;
use super::{Disk, Fault, SECTOR_BYTES, State};
use crate::device::{Medium, Properties, locked_error};
use crate::transfer::Attempt;
use crate::{Device, DirectIo, Direction, OpenOptions};

struct Handle {
    disk: Disk,
    path: PathBuf,
    number: u64,
    is_temporary: bool,
    /// The disk's count when this was opened. The handle is dead once they differ.
    power_cuts: u64,
    alignment_bytes: usize,
    /// A misdirected write lands on a multiple of this.
    block_bytes: usize,
}

fn io_error() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Disk {
    pub(crate) fn open(&self, path: &Path, options: &OpenOptions) -> io::Result<Device> {
        let direct_alignment_bytes = (options.direct != DirectIo::Off).then_some(SECTOR_BYTES);
        let alignment_bytes = direct_alignment_bytes.unwrap_or(1);
        options.check_blocks_fit(alignment_bytes)?;
        let mut state = self.0.lock();
        let number = state.next_number();
        let new_file = || File::new(number, options.temporary);
        let file = if options.temporary {
            state.temporary_files.entry(number).or_insert_with(new_file)
        } else if options.create {
            state.files.entry(path.to_owned()).or_insert_with(new_file)
        } else {
            state.file(path)?
        };
        if !file.try_open(number, options.read_only) {
            return Err(locked_error());
        }
        let properties = Properties {
            direct_alignment_bytes,
            is_block_device: false,
            read_only: options.read_only,
            temporary: options.temporary,
            identity: file.identity,
        };
        let handle = Handle {
            disk: self.clone(),
            path: path.to_owned(),
            number,
            is_temporary: options.temporary,
            power_cuts: state.power_cuts,
            alignment_bytes,
            block_bytes: options.block_bytes.unwrap_or(SECTOR_BYTES),
        };
        Ok(Device::new(handle, properties))
    }
}

impl Handle {
    fn file<'a>(&self, state: &'a mut State) -> io::Result<&'a mut File> {
        if self.is_temporary {
            let file = state.temporary_files.get_mut(&self.number);
            file.ok_or_else(power_error)
        } else {
            state.file(&self.path)
        }
    }

    fn lock_if_powered(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.0.lock();
        if state.power_cuts == self.power_cuts {
            Ok(state)
        } else {
            Err(power_error())
        }
    }

    /// Counts an operation, which a scheduled power cut may forestall.
    fn begin_operation(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.lock_if_powered()?;
        if state.cut_at_operation == Some(state.operations) {
            state.cut_power();
            return Err(power_error());
        }
        state.operations += 1;
        Ok(state)
    }

    /// How much of a transfer goes through: at least one sector, and perhaps a ragged part of another.
    fn maybe_shorten(state: &mut State, len_bytes: usize) -> usize {
        if len_bytes > SECTOR_BYTES && state.strikes(Fault::ShortTransfer) {
            state.random.u64(SECTOR_BYTES as u64..len_bytes as u64) as usize
        } else {
            len_bytes
        }
    }

    fn read(&self, attempt: &Attempt<'_>) -> io::Result<usize> {
        let mut state = self.begin_operation()?;
        if state.strikes(Fault::Read) {
            return Err(io_error());
        }
        let asked_bytes = attempt.len_bytes();
        let len_bytes = Self::maybe_shorten(&mut state, asked_bytes);
        let bytes = self
            .file(&mut state)?
            .live
            .read(attempt.offset_bytes(), len_bytes);
        attempt.scatter(&bytes);
        Ok(bytes.len())
    }

    fn write(&self, mut offset_bytes: u64, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.begin_operation()?;
        let fails = state.strikes(Fault::Write);
        let mut len_bytes = if fails {
            state
                .random
                .u64(..bytes.len().div_ceil(SECTOR_BYTES) as u64) as usize
                * SECTOR_BYTES
        } else {
            // Whole sectors, or the resumed write would show the observer some bytes twice.
            match Self::maybe_shorten(&mut state, bytes.len()) {
                short if short < bytes.len() => short - short % SECTOR_BYTES,
                whole => whole,
            }
        };
        if let Some(astray) = self.maybe_misdirect(&mut state, offset_bytes, len_bytes)? {
            offset_bytes = astray;
        }
        let free_bytes = state.free_bytes();
        let file = self.file(&mut state)?;
        len_bytes = file.live.fitting_bytes(offset_bytes, len_bytes, free_bytes);
        if len_bytes == 0 {
            return Err(if fails {
                io_error()
            } else {
                io::Error::from_raw_os_error(libc::ENOSPC)
            });
        }
        let written = &bytes[..len_bytes];
        file.change(Change::Write {
            offset_bytes,
            bytes: written.to_vec(),
        });
        let observer = state.observer.clone();
        drop(state);
        if let Some(observer) = observer {
            let observe = AssertUnwindSafe(|| observer(&self.path, offset_bytes, written));
            match catch_unwind(observe) {
                Ok(()) => {}
                // A second panic, out of a destructor, would abort the test before it could report.
                Err(_) if std::thread::panicking() => return Err(io_error()),
                Err(panic) => resume_unwind(panic),
            }
        }
        if fails {
            Err(io_error())
        } else {
            Ok(len_bytes)
        }
    }

    /// Another block of the file for a write to land on, if the fault strikes and there is one.
    fn maybe_misdirect(
        &self,
        state: &mut State,
        offset_bytes: u64,
        len_bytes: usize,
    ) -> io::Result<Option<u64>> {
        let block_bytes = self.block_bytes as u64;
        let last_block = self
            .file(state)?
            .live
            .len_bytes()
            .saturating_sub(len_bytes as u64)
            / block_bytes;
        if len_bytes == 0 || last_block == 0 || !state.strikes(Fault::MisdirectedWrite) {
            return Ok(None);
        }
        let block = state.random.u64(..last_block);
        Ok(Some(
            (block + u64::from(block >= offset_bytes / block_bytes)) * block_bytes,
        ))
    }

    /// Has the blocks that `bytes` touches written back over any direct write now in flight.
    fn go_through_cache(&self, bytes: Range<u64>) {
        let state = &mut *self.disk.0.lock();
        let mut writes = std::mem::take(&mut state.writes_in_flight);
        if let Ok(file) = self.file(state) {
            writes.cache(file, bytes);
        }
        state.writes_in_flight = writes;
    }

    fn change_unless(&self, fault: Fault, change: Change) -> io::Result<()> {
        let mut state = self.begin_operation()?;
        if state.strikes(fault) {
            return Err(io_error());
        }
        self.file(&mut state)?.change(change);
        Ok(())
    }
}

fn power_error() -> io::Error {
    io::Error::other("the simulated disk lost power after this file was opened")
}

impl Medium for Handle {
    fn transfer(&self, attempt: &Attempt<'_>) -> io::Result<usize> {
        let all_bits = attempt
            .segments()
            .iter()
            .fold(attempt.offset_bytes() as usize, |bits, segment| {
                bits | segment.start.addr() | segment.len
            });
        if !all_bits.is_multiple_of(self.alignment_bytes) {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        match attempt.direction() {
            Direction::Read => self.read(attempt),
            Direction::Write => self.write(attempt.offset_bytes(), &attempt.gather()),
        }
    }

    fn size_bytes(&self) -> io::Result<u64> {
        let mut state = self.lock_if_powered()?;
        Ok(self.file(&mut state)?.live.len_bytes())
    }

    fn set_size_bytes(&self, len_bytes: u64) -> io::Result<()> {
        let kept_bytes = self.size_bytes()?.min(len_bytes);
        self.change_unless(Fault::Resize, Change::Resize { len_bytes })?;
        self.go_through_cache(kept_bytes..kept_bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.begin_operation()?;
        if state.strikes(Fault::Sync) {
            let mut random = state.random.fork();
            self.file(&mut state)?.fail_sync(&mut random);
            return Err(io_error());
        }
        self.file(&mut state)?.sync();
        Ok(())
    }

    fn zero_range(&self, offset_bytes: u64, len_bytes: u64) -> io::Result<()> {
        let range = offset_bytes..offset_bytes + len_bytes;
        let edges = [range.start, range.end];
        self.change_unless(Fault::Write, Change::Zero { range })?;
        for edge in edges {
            self.go_through_cache(edge..edge);
        }
        Ok(())
    }

    fn write_unaligned(&self, offset_bytes: u64, bytes: &[u8]) -> io::Result<()> {
        let mut written = 0;
        while written < bytes.len() {
            written += self.write(offset_bytes + written as u64, &bytes[written..])?;
        }
        self.go_through_cache(offset_bytes..offset_bytes + written as u64);
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.disk.0.lock();
        if let Ok(file) = self.file(&mut state) {
            file.unlock(self.number);
        }
        state.temporary_files.remove(&self.number);
    }
}
