//! File systems and disks of a test's own. They are for a test that runs in a child process.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use sandbox::{LoopDevice, run, skip};

use crate::support::BLOCK;

pub const FILE_SYSTEMS: [&str; 2] = ["ext4", "xfs"];
/// XFS takes no less than 300 MiB. The images are sparse.
const DISK_BYTES: u64 = 304 << 20;
const SPARE_BYTES: usize = 16 * BLOCK;

/// A file system on a new directory, seen only by this thread and its children.
pub struct Mount(tempfile::TempDir);

impl Mount {
    pub fn new(kind: &str, options: &str) -> Option<Self> {
        Self::of(kind.as_ref(), kind, options)
    }

    fn of(source: &Path, kind: &str, options: &str) -> Option<Self> {
        let none = std::ptr::null();
        // SAFETY: the only pointer that is followed is a C string.
        let is_private = unsafe {
            libc::unshare(libc::CLONE_NEWNS) == 0
                && libc::mount(
                    none,
                    c"/".as_ptr(),
                    none,
                    libc::MS_REC | libc::MS_PRIVATE,
                    none.cast(),
                ) == 0
        };
        if !is_private {
            skip(format_args!(
                "no private mounts: {}",
                io::Error::last_os_error()
            ));
            return None;
        }
        let directory = tempfile::tempdir().unwrap();
        run(Command::new("mount")
            .args(["-t", kind, "-o", options])
            .args([source, directory.path()]))?;
        Some(Self(directory))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(self.path()));
    }
}

/// A loop device with 512-byte sectors, whose backing file lies on a file system of its own.
pub struct Disk {
    // Dropped in this order, since each of them stands on the next.
    _guard: Option<ThawGuard>,
    mount: Option<Mount>,
    device: LoopDevice,
    store: Mount,
    _base: Option<Box<Disk>>,
}

impl Disk {
    /// Its store is a tmpfs.
    pub fn new() -> Option<Self> {
        let options = format!("size={},huge=never", DISK_BYTES + SPARE_BYTES as u64);
        Self::on(Mount::new("tmpfs", &options)?, None)
    }

    /// Its store can be frozen.
    pub fn that_can_stall() -> Option<Self> {
        let base = Self::new()?;
        run(Command::new("mkfs.ext4").arg("-q").arg(base.path()))?;
        let store = Mount::of(base.path(), "ext4", "rw")?;
        let mut disk = Self::on(store, Some(Box::new(base)))?;
        disk._guard = Some(ThawGuard::new(disk.store.path()));
        Some(disk)
    }

    fn on(store: Mount, _base: Option<Box<Disk>>) -> Option<Self> {
        let backing = store.path().join("backing");
        File::create(&backing).unwrap().set_len(DISK_BYTES).unwrap();
        let attach = ["--find", "--show"];
        let name = run(Command::new("losetup").args(attach).arg(backing))?;
        Some(Self {
            _guard: None,
            mount: None,
            device: LoopDevice(name.into()),
            store,
            _base,
        })
    }

    pub fn path(&self) -> &Path {
        &self.device.0
    }

    pub fn backing(&self) -> PathBuf {
        self.store.path().join("backing")
    }

    /// Makes a file system on the disk, with one durable file.
    pub fn file_holding(&mut self, kind: &str, bytes: &[u8]) -> Option<PathBuf> {
        let mut mkfs = Command::new(format!("mkfs.{kind}"));
        if kind == "ext4" {
            mkfs.args(["-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0"]);
        }
        run(mkfs.arg("-q").arg(self.path()))?;
        let mount = Mount::of(self.path(), kind, "noatime")?;
        let path = mount.path().join("data");
        fs::write(&path, bytes).unwrap();
        run(Command::new("sync").arg("-f").arg(&path))?;
        self.mount = Some(mount);
        Some(path)
    }

    /// Makes the file system forget whatever it holds only in memory. No file may be open.
    pub fn remount(&self, kind: &str) {
        let mount_point = self.mount.as_ref().unwrap().path();
        run(Command::new("umount").arg(mount_point)).unwrap();
        let mut mount = Command::new("mount");
        run(mount.args(["-t", kind]).args([self.path(), mount_point])).unwrap();
    }

    /// Turns the first block of nothing but `byte` into zeros, and fails writes to it until
    /// [`mend`](Self::mend).
    pub fn break_block_of(&self, byte: u8) {
        let backing = File::open(self.backing()).unwrap();
        let (mut block, mut offset) = ([0; BLOCK], 0);
        // Everything else must have its space, or the file system itself would fail.
        let mut fallocate = Command::new("fallocate");
        run(fallocate.arg(format!("-l{DISK_BYTES}")).arg(self.backing())).unwrap();
        while backing.read_exact_at(&mut block, offset).is_ok() && block != [byte; BLOCK] {
            offset += BLOCK as u64;
        }
        assert!(offset < DISK_BYTES, "no block holds {byte}");
        let hole = ["-p".into(), format!("-o{offset}"), format!("-l{BLOCK}")];
        run(Command::new("fallocate").args(hole).arg(self.backing())).unwrap();
        fs::write(self.store.path().join("filler"), vec![0; 2 * SPARE_BYTES]).unwrap_err();
    }

    pub fn mend(&self) {
        fs::remove_file(self.store.path().join("filler")).unwrap();
    }

    /// From now on no write ends, until [`resume`](Self::resume).
    pub fn stall(&self) {
        run(Command::new("fsfreeze").arg("-f").arg(self.store.path())).unwrap();
    }

    pub fn resume(&self) {
        run(Command::new("fsfreeze").arg("-u").arg(self.store.path())).unwrap();
    }

    pub fn await_stalled_write(&self) {
        let name = self.path().file_name().unwrap();
        let counts = Path::new("/sys/block").join(name).join("inflight");
        while fs::read_to_string(&counts).unwrap().ends_with(" 0\n") {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// A process that thaws a file system when this is dropped or the test dies.
struct ThawGuard(Child);

impl ThawGuard {
    fn new(mount_point: &Path) -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", "trap '' INT TERM HUP; read _; fsfreeze -u \"$0\""]);
        let command = command.arg(mount_point).stderr(Stdio::null());
        Self(command.stdin(Stdio::piped()).spawn().unwrap())
    }
}

impl Drop for ThawGuard {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.0.wait();
    }
}
