//! The file or device under test, and what may be done to it.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};
use bufpool::{DirectIo, FileOptions, Pool};
use rustix::fs::{Advice, OFlags, fadvise};

use crate::args::Args;
use crate::context::Skip;

pub const PAGE_BYTES: usize = 4096;
const PAGES_PER_MIB: u64 = 256;

pub struct Disk {
    path: PathBuf,
    pub pages: u64,
    is_device: bool,
    pub may_write: bool,
    is_filled: Cell<bool>,
}

impl Disk {
    pub fn new(args: &Args, scratch: &Path) -> Result<Disk> {
        let disk = Disk {
            path: args.dev.clone().unwrap_or_else(|| scratch.join("data")),
            pages: u64::from(args.file_mib) * PAGES_PER_MIB,
            is_device: args.dev.is_some(),
            may_write: args.dev.is_none() || args.allow_writes,
            is_filled: Cell::new(false),
        };
        if disk.is_device {
            disk.check_device()?;
        }
        Ok(disk)
    }

    fn check_device(&self) -> Result<()> {
        let name = self.path.display();
        let cannot_open = || format!("cannot open {name}");
        let kind = fs::metadata(&self.path).with_context(cannot_open)?;
        ensure!(
            kind.file_type().is_block_device(),
            "{name} is not a block device; use --dir to measure a file system"
        );
        let mut device = File::open(&self.path).with_context(cannot_open)?;
        let has_mib = device.seek(SeekFrom::End(0))? >> 20;
        let needs_mib = self.pages / PAGES_PER_MIB;
        ensure!(
            has_mib >= needs_mib,
            "{name} has {has_mib} MiB, and --file-mib asks for {needs_mib}"
        );
        if self.may_write {
            return self.check_writable();
        }
        eprintln!(
            "warning: {name} is only read. A drive answers for blocks that were never written \
             without reading them, so use one that is full of data"
        );
        Ok(())
    }

    /// To be asked before each run that writes: a device may have been mounted since the last.
    pub fn check_writable(&self) -> Result<()> {
        if !self.may_write {
            bail!(Skip("it writes to the device: needs --allow-writes".into()));
        }
        if !self.is_device {
            return Ok(());
        }
        // The kernel refuses O_EXCL while the device, or a partition of it, is mounted or claimed.
        let mut options = File::options();
        options.read(true).custom_flags(OFlags::EXCL.bits() as i32);
        let name = self.path.display();
        match options.open(&self.path) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                bail!("{name} is mounted or in use, so it is never written")
            }
            Err(error) => Err(error).with_context(|| format!("cannot open {name}")),
        }
    }

    /// The path, with every page written if that is allowed.
    pub fn filled(&self) -> Result<&Path> {
        if self.may_write && !self.is_filled.get() {
            self.check_writable()?;
            fill(&self.path, self.pages)?;
            self.is_filled.set(true);
        }
        Ok(&self.path)
    }

    /// Opens it past the kernel's cache, so that a miss is a read from the disk.
    pub fn open(&self, pool: &Pool, read_only: bool) -> Result<bufpool::File> {
        if !read_only {
            self.check_writable()?;
        }
        let options = FileOptions::new().direct(DirectIo::Require);
        Ok(pool.open(self.filled()?, options.read_only(read_only))?)
    }
}

/// Writes noise to every page. Holes and zeros can be served without the disk.
pub fn fill(path: &Path, pages: u64) -> Result<()> {
    let write = || -> std::io::Result<()> {
        let mut options = File::options();
        let mut file = options.write(true).create(true).open(path)?;
        let mut noise = fastrand::Rng::with_seed(pages);
        let mut buffer = vec![0; PAGES_PER_MIB as usize * PAGE_BYTES];
        for _ in 0..pages.div_ceil(PAGES_PER_MIB) {
            noise.fill(&mut buffer);
            file.write_all(&buffer)?;
        }
        file.sync_all()?;
        Ok(fadvise(&file, 0, None, Advice::DontNeed)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
