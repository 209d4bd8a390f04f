//! A real file system on a disk that delays, reorders and fails requests, and loses power.
//!
//! ```text
//! test ── ext4 or XFS ── loop device ── FUSE ── the disk's process
//! ```
//!
//! ```no_run
//! use bufpool_tests::machine::{FileSystem, Machine};
//!
//! let Some(machine) = Machine::new(17, FileSystem::Xfs) else { return };
//! machine.cut_power_after(200);
//! let mut acknowledged = 0;
//! for version in 1.. {
//!     // Store `version` in a file under `machine.path()`, and sync it.
//!     if !machine.has_power() {
//!         break;
//!     }
//!     acknowledged = version;
//! }
//! // Close every file.
//! machine.restart();
//! // The file must hold `acknowledged`, or a later version.
//! ```
//!
//! A cut fixes what the disk will hold at the restart. Until then the disk goes on answering, so
//! that programs can end and the file system can be unmounted, but it keeps none of that. So **a
//! success counts only if [`Machine::has_power`] is still true after it**.
//!
//! Nothing outlives the test, however that ends: the mount goes with its private namespace, the
//! loop device with its last user, and the disk's process with its socket.

mod disk;
mod fuse;
mod kernel;
mod link;
mod medium;
mod mkfs;
mod process;

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::sandbox::skip;
use kernel::LoopDevice;
use link::Order;
pub use link::{Status, Weather};
pub use mkfs::FileSystem;
use process::DiskProcess;

/// The disk singles out transfers that have these bytes at a multiple of 8. It cannot otherwise
/// tell a test's data from the file system's own, whose failure takes the file system down.
pub const MARK: [u8; 8] = *b"\xf0MARKED\x0f";

/// A power cut tears a write between sectors, and never inside one.
pub const SECTOR_BYTES: usize = 512;

/// Only a hang takes this long, even on a machine that is very busy.
const PATIENCE: Duration = Duration::from_secs(300);

/// An empty file system of 512 MiB, on a disk of its own.
pub struct Machine {
    file_system: FileSystem,
    // Dropped in this order, since each of them stands on the next.
    device: LoopDevice,
    disk: DiskProcess,
    folder: TempDir,
}

impl Machine {
    /// Gives `None`, and says why, where the test is not root or lacks FUSE, loop devices or that
    /// file system.
    ///
    /// The mount is seen by this thread, and by the threads and processes that it starts from now
    /// on. The seed fixes the disk's choices, but not the order in which requests reach it.
    pub fn new(seed: u64, file_system: FileSystem) -> Option<Self> {
        let unavailable = |error| skip(format_args!("{file_system:?} on a test disk: {error}"));
        let (image, fuse) = Self::requirements(file_system).map_err(unavailable).ok()?;
        let folder = tempfile::tempdir().unwrap();
        let (disk, backing) = DiskProcess::start(seed, image, fuse, folder.path()).unwrap();
        let machine = Self {
            file_system,
            device: LoopDevice::attach(&backing).unwrap(),
            disk,
            folder,
        };
        machine.mount();
        Some(machine)
    }

    fn requirements(file_system: FileSystem) -> io::Result<(&'static [u8], std::fs::File)> {
        kernel::enter_private_namespace()?;
        kernel::open_node(kernel::LOOP_CONTROL)?;
        Ok((file_system.image()?, kernel::open_node("/dev/fuse")?))
    }

    /// Where the file system is mounted.
    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Sets how the disk treats the requests that reach it from now on.
    pub fn set_weather(&self, weather: Weather) {
        self.disk.ask(Order::SetWeather(weather));
    }

    /// Cuts the power, if it is on. The disk keeps what was flushed. Each other write, finished or
    /// not, is kept, dropped or torn.
    pub fn cut_power(&self) {
        self.cut_power_after(0);
    }

    /// Cuts the power once writes and flushes have begun or ended that many more times.
    pub fn cut_power_after(&self, events: u64) {
        self.disk.ask(Order::CutAfter(events));
    }

    /// Whether what has happened so far happened before the cut.
    pub fn has_power(&self) -> bool {
        self.status().has_power
    }

    /// What the disk is doing, and has done since the machine was made.
    pub fn status(&self) -> Status {
        self.disk.ask(Order::Report)
    }

    /// Waits until the disk's status meets a condition.
    pub fn wait_until(&self, condition: impl Fn(Status) -> bool) {
        let met = patiently(|| condition(self.status()));
        assert!(met, "the disk stays at {:?}", self.status());
    }

    /// Cuts the power if it is still on, and mounts what is left, in calm weather. Every file must
    /// have been closed.
    pub fn restart(&self) {
        self.cut_power();
        // A ring, or a child between fork and exec, can hold a closed file a little longer.
        let unmounted = patiently(|| kernel::unmount(self.path(), 0).is_ok());
        assert!(unmounted, "a file is still open");
        assert!(patiently(|| self.device.is_free()), "it is still mounted");
        self.device.drop_cache().unwrap();
        self.wait_until(|status| status.in_flight == 0);
        self.disk.ask(Order::PowerOn);
        self.mount();
    }

    fn mount(&self) {
        let (name, options) = (self.file_system.name(), self.file_system.mount_options());
        kernel::mount(self.device.path(), self.path(), name, 0, options)
            .unwrap_or_else(|error| panic!("cannot mount {name}: {error}"));
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        // With no power there are no delays or failures to hold the unmount up.
        let _ = self.disk.try_ask(Order::CutAfter(0));
        let _ = kernel::unmount(self.path(), libc::MNT_DETACH);
    }
}

fn patiently(mut is_done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !is_done() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_micros(500));
    }
    true
}
