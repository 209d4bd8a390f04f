//! A seeded in-memory disk that fails on demand.
//!
//! Open its files through [`Engine::simulated`](crate::Engine::simulated). Driven by one thread, the
//! same seed and calls give the same results.
//!
//! ```
//! use blockdev::{Engine, OpenOptions, sim::Disk};
//!
//! let disk = Disk::new(7);
//! let engine = Engine::simulated(disk.clone());
//! let device = engine.open("log".as_ref(), &OpenOptions::new().create(true))?;
//! device.write_unaligned(0, b"kept")?;
//! device.sync()?;
//! device.write_unaligned(4, b", perhaps")?;
//!
//! disk.power_cut();
//! assert!(device.sync().is_err());
//! assert!(disk.live_image("log")?.starts_with(b"kept"));
//! # Ok::<(), std::io::Error>(())
//! ```

mod file;
mod handle;
mod image;
mod overlap;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use fastrand::Rng;
use parking_lot::Mutex;

use self::file::File;
use self::overlap::WritesInFlight;

/// The unit in which writes tear and space is counted, and the alignment of direct I/O.
pub const SECTOR_BYTES: usize = 512;

/// What can go wrong with an operation. See [`Disk::set_fault_rate`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Fault {
    /// A read fails.
    Read,
    /// A write fails, perhaps after its first sectors have landed; or a `zero_range` fails.
    Write,
    /// A sync fails, and each unsynced write is kept, dropped or torn for good. Reads show the loss
    /// once the file has been opened again, and a sync then succeeds without the data.
    Sync,
    /// A change of size fails.
    Resize,
    /// A transfer of several sectors stops early, and the engine has to resume it.
    ShortTransfer,
    /// A write reports success, but lands on another block of the same file.
    MisdirectedWrite,
}

type Observer = Arc<dyn Fn(&Path, u64, &[u8]) + Send + Sync>;

/// A set of in-memory files, named by path. Clones share it.
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

struct State {
    seed: u64,
    random: Rng,
    files: BTreeMap<PathBuf, File>,
    /// Each under the number of its one handle.
    temporary_files: BTreeMap<u64, File>,
    writes_in_flight: WritesInFlight,
    fault_rates: BTreeMap<Fault, f64>,
    fault_counts: BTreeMap<Fault, u64>,
    capacity_bytes: Option<u64>,
    reorders: bool,
    observer: Option<Observer>,
    operations: u64,
    cut_at_operation: Option<u64>,
    power_cuts: u64,
    /// Names handles and files.
    last_number: u64,
}

impl Disk {
    /// An empty disk of unlimited size, which reorders completions and has no other fault.
    pub fn new(seed: u64) -> Disk {
        Disk(Arc::new(Mutex::new(State {
            seed,
            random: Rng::with_seed(seed),
            files: BTreeMap::new(),
            temporary_files: BTreeMap::new(),
            writes_in_flight: WritesInFlight::default(),
            fault_rates: BTreeMap::new(),
            fault_counts: BTreeMap::new(),
            capacity_bytes: None,
            reorders: true,
            observer: None,
            operations: 0,
            cut_at_operation: None,
            power_cuts: 0,
            last_number: 0,
        })))
    }

    /// Makes `fault` strike each operation that it can with this probability, from 0 to 1.
    pub fn set_fault_rate(&self, fault: Fault, probability: f64) {
        self.0.lock().fault_rates.insert(fault, probability);
    }

    /// Sets every fault rate to zero, lifts the capacity and calls off a scheduled power cut.
    pub fn clear_faults(&self) {
        let mut state = self.0.lock();
        state.fault_rates.clear();
        state.capacity_bytes = None;
        state.cut_at_operation = None;
    }

    /// How often `fault` has struck.
    pub fn fault_count(&self, fault: Fault) -> u64 {
        self.0.lock().fault_counts.get(&fault).copied().unwrap_or(0)
    }

    /// Limits [`used_bytes`](Self::used_bytes). Files are sparse, so growing one always works, and it
    /// is a write to a new sector that fails with [`io::ErrorKind::StorageFull`].
    pub fn set_capacity_bytes(&self, capacity_bytes: Option<u64>) {
        self.0.lock().capacity_bytes = capacity_bytes;
    }

    /// The space that the written sectors of all files take.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used_bytes()
    }

    /// Chooses between completing requests in seeded order (the default) and as submitted.
    pub fn set_reordering(&self, reorders: bool) {
        self.0.lock().reorders = reorders;
    }

    /// Calls `observer` with the path, offset and bytes of each write as it reaches the disk, before
    /// its completion and under no lock. A write that is cut short arrives in parts.
    ///
    /// If it panics, that write fails, every pending request completes, and then the panic goes on
    /// from the call that made or reaped the write. On a thread that is already panicking, the write
    /// only fails.
    pub fn observe_writes(&self, observer: impl Fn(&Path, u64, &[u8]) + Send + Sync + 'static) {
        // The old observer may own a device, whose drop takes the lock.
        let _old = self.0.lock().observer.replace(Arc::new(observer));
    }

    /// Cuts the power and restores it.
    ///
    /// Each unsynced write is kept, dropped or torn by sector, and each unsynced size change or zeroed
    /// range is kept or dropped. A file that was never synced is gone. Devices opened before the cut
    /// lose their locks and fail from now on.
    pub fn power_cut(&self) {
        self.0.lock().cut_power();
    }

    /// Lets this many more [`operations`](Self::operations) through, and cuts the power in place of
    /// the next. Any power cut clears the schedule.
    pub fn power_cut_after(&self, operations: u64) {
        let mut state = self.0.lock();
        state.cut_at_operation = Some(state.operations.saturating_add(operations));
    }

    /// How many times the power has been cut.
    pub fn power_cuts(&self) -> u64 {
        self.0.lock().power_cuts
    }

    /// How many reads, writes, syncs, size changes and zeroed ranges have reached the disk. Each part
    /// of a short transfer counts.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// The paths of all files, in order. A temporary file has none.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.lock().files.keys().cloned().collect()
    }

    /// A file's bytes as reads see them.
    pub fn live_image(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        Ok(self.0.lock().file(path.as_ref())?.live.read(0, usize::MAX))
    }

    /// A file's bytes without its unsynced changes.
    pub fn durable_image(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        Ok(self
            .0
            .lock()
            .file(path.as_ref())?
            .durable
            .read(0, usize::MAX))
    }

    /// Overwrites bytes in both images, unseen by faults and the observer.
    pub fn damage(
        &self,
        path: impl AsRef<Path>,
        offset_bytes: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        crate::device::check_range(offset_bytes, bytes.len() as u64)?;
        let mut state = self.0.lock();
        let file = state.file(path.as_ref())?;
        file.live.write(offset_bytes, bytes);
        file.durable.write(offset_bytes, bytes);
        Ok(())
    }

    /// Deletes a file durably. One that is open is [`io::ErrorKind::ResourceBusy`].
    pub fn remove(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let mut state = self.0.lock();
        let number = state.next_number();
        if !state.file(path.as_ref())?.try_open(number, false) {
            return Err(crate::device::locked_error());
        }
        state.files.remove(path.as_ref());
        Ok(())
    }

    /// Notes that a direct write to the file with this identity is in flight, and gives its ticket.
    pub(crate) fn begin_write(&self, identity: u64, range: Range<u64>) -> u64 {
        self.0.lock().writes_in_flight.begin(identity, range)
    }

    pub(crate) fn end_write(&self, ticket: u64) {
        let state = &mut *self.0.lock();
        let mut files = (state.files.values_mut()).chain(state.temporary_files.values_mut());
        if let Some(write) = state.writes_in_flight.end(ticket)
            && let Some(file) = files.find(|file| file.identity == write.identity)
        {
            write.undo(file);
        }
    }

    /// Which of `count` pending requests goes next.
    pub(crate) fn choose_pending(&self, count: usize) -> usize {
        let mut state = self.0.lock();
        if state.reorders && count > 1 {
            state.random.u64(..count as u64) as usize
        } else {
            0
        }
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seed = self.0.lock().seed;
        f.debug_struct("Disk")
            .field("seed", &seed)
            .finish_non_exhaustive()
    }
}

impl State {
    fn file(&mut self, path: &Path) -> io::Result<&mut File> {
        self.files
            .get_mut(path)
            .ok_or_else(|| io::Error::from_raw_os_error(libc::ENOENT))
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn strikes(&mut self, fault: Fault) -> bool {
        let strikes = self
            .fault_rates
            .get(&fault)
            .is_some_and(|&rate| self.random.f64() < rate);
        if strikes {
            *self.fault_counts.entry(fault).or_default() += 1;
        }
        strikes
    }

    fn used_bytes(&self) -> u64 {
        let files = self.files.values().chain(self.temporary_files.values());
        files.map(|file| file.live.used_bytes()).sum()
    }

    fn free_bytes(&self) -> u64 {
        self.capacity_bytes.map_or(u64::MAX, |capacity| {
            capacity.saturating_sub(self.used_bytes())
        })
    }

    fn cut_power(&mut self) {
        self.power_cuts += 1;
        self.cut_at_operation = None;
        self.temporary_files.clear();
        self.writes_in_flight.clear();
        self.files.retain(|_, file| file.has_durable_entry);
        self.files
            .values_mut()
            .for_each(|file| file.lose_power(&mut self.random));
    }
}
