//! The file or device behind `--dev`: whose it is, and so what may be done to it.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use super::label::Label;
use super::ledger::{Ledger, REGION_BYTES};
use super::{bulk, image};
use crate::args::is_same_file;
use crate::failure::{Context, Failure, Result};
use crate::plan::Plan;
use crate::progress::{Progress, warn};
use crate::report::bytes;

/// A run that was just killed keeps its lock until the kernel has freed its memory.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub struct Target<'a> {
    pub path: &'a Path,
    file: File,
    /// `None` for a foreign file or device: one that `replay` did not create.
    label: Option<Label>,
    pub may_write: bool,
    /// Whether a run will change it.
    pub is_written: bool,
    needed_bytes: u64,
    ways_to_shrink: &'static str,
    page_bytes: u64,
}

impl<'a> Target<'a> {
    /// Creates the file if it is missing, and locks it.
    pub fn open(path: &'a Path, plan: &Plan, allow_writes: bool) -> Result<Target<'a>> {
        let needed_bytes = plan.file_bytes()?;
        let kind = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                image::create(path, needed_bytes, plan.ways_to_shrink())?;
                fs::metadata(path)
            }
            found => found,
        };
        let kind = kind.context("open", path)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(refusal(
                path,
                "is neither a regular file nor a block device",
            ));
        }
        let read_label = |file: &File| match kind.is_file() {
            true => Label::read(file).context("use", path),
            false => Ok(None),
        };

        let trace_writes = plan.summary().writes + plan.summary().trims > 0;
        let mut file = File::open(path).context("open", path)?;
        if read_label(&file)?.is_some() || (allow_writes && trace_writes) {
            check_not_in_use(path, kind.is_block_device())?;
            let mut read_write = File::options();
            file = read_write
                .read(true)
                .write(true)
                .open(path)
                .context("open", path)?;
        }
        lock(&file, path)?;
        // The node of a block device lies on tmpfs too.
        if kind.is_file() && is_in_memory(&file) {
            let path = path.display();
            warn(format_args!(
                "{path} is on tmpfs or ramfs, so this measures memory, not a disk"
            ));
        }
        // Read again, now that no other run can be changing it.
        let label = read_label(&file)?;
        let may_write = label.is_some() || allow_writes;
        let mut target = Target {
            path,
            file,
            label,
            may_write,
            is_written: may_write && trace_writes,
            needed_bytes,
            ways_to_shrink: plan.ways_to_shrink(),
            page_bytes: plan.page_bytes,
        };
        match label {
            Some(_) => target.check_still_image(allow_writes)?,
            None => target.check_foreign()?,
        }
        Ok(target)
    }

    fn check_still_image(&mut self, allow_writes: bool) -> Result<()> {
        match image::was_overwritten(&self.file, self.path)? {
            false => Ok(()),
            true if allow_writes => self.distrust_contents(),
            true => Err(Failure::Run(format!(
                "{} was an image, but something else has written over its start; \
                 delete it, or pass --allow-writes to have it written afresh",
                self.path.display()
            ))),
        }
    }

    fn check_foreign(&self) -> Result<()> {
        let size_bytes = (&self.file)
            .seek(SeekFrom::End(0))
            .context("measure", self.path)?;
        if size_bytes < self.needed_bytes {
            let complaint = format!(
                "has {size_bytes} bytes and the trace needs {} ({}); replay grows only files \
                 that it created, so name a larger one, or one that does not exist yet",
                self.needed_bytes,
                bytes(self.needed_bytes),
            );
            return Err(refusal(self.path, &complaint));
        }
        let consequence = if self.is_written {
            "the trace's writes will destroy its data, and only what they write is checked"
        } else if self.may_write {
            "its contents are not checked"
        } else {
            "it is opened read-only, the trace's writes run as reads, and its contents are not \
             checked (--allow-writes lets the trace overwrite it)"
        };
        let path = self.path.display();
        warn(format_args!("replay did not create {path}: {consequence}"));
        Ok(())
    }

    pub fn is_foreign(&self) -> bool {
        self.label.is_none()
    }

    /// Brings an image to the state that every run starts from.
    pub fn prepare(&mut self, progress: &Progress) -> Result<Ledger> {
        if let Some(label) = &mut self.label {
            let (bytes, advice) = (self.needed_bytes, self.ways_to_shrink);
            image::refresh(&self.file, self.path, label, bytes, advice, progress)?;
        }
        if self.is_written && !progress.is_interrupted() {
            self.distrust_contents()?;
        }
        let writable_bytes = u64::from(self.is_written) * self.needed_bytes;
        Ok(Ledger::new(
            !self.is_foreign(),
            self.page_bytes,
            writable_bytes,
        ))
    }

    /// Makes the next run write the image afresh.
    pub fn distrust_contents(&mut self) -> Result<()> {
        let Some(label) = &mut self.label else {
            return Ok(());
        };
        label.fresh_bytes = 0;
        label.write(&self.file).context("write", self.path)
    }

    /// Lets `work` open the file in a pool, which takes a lock of its own.
    pub fn lend<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.file.unlock().context("unlock", self.path)?;
        let result = work()?;
        lock(&self.file, self.path)?;
        Ok(result)
    }

    /// Reads the file from the disk, with no help from the pool, and checks all that is known.
    pub fn check_contents(&self, ledger: &Ledger, progress: &Progress) -> Result<()> {
        let bar = progress.bar("checking the file", self.needed_bytes);
        let regions = (0..self.needed_bytes).step_by(REGION_BYTES as usize);
        let mut buffer = bulk::Buffer::default();
        for offset_bytes in regions.filter(|&offset_bytes| ledger.knows_region(offset_bytes)) {
            if progress.is_interrupted() {
                break;
            }
            let region = buffer.take(REGION_BYTES.min(self.needed_bytes - offset_bytes));
            bulk::read(&self.file, region, offset_bytes).context("read", self.path)?;
            let pages = region.chunks(self.page_bytes as usize);
            for (bytes, page) in pages.zip(offset_bytes / self.page_bytes..) {
                ledger.check_every_byte(page, bytes);
            }
            bar.set_position(offset_bytes);
        }
        Ok(())
    }
}

fn is_in_memory(file: &File) -> bool {
    const TMPFS_MAGIC: u32 = 0x0102_1994;
    const RAMFS_MAGIC: u32 = 0x8584_58f6;
    rustix::fs::fstatfs(file).is_ok_and(|fs| matches!(fs.f_type as u32, TMPFS_MAGIC | RAMFS_MAGIC))
}

fn refusal(path: &Path, complaint: &str) -> Failure {
    Failure::Usage(format!("{} {complaint}", path.display()))
}

fn lock(file: &File, path: &Path) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < LOCK_PATIENCE {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => thread::sleep(LOCK_PATIENCE / 100),
            result => return result.context("lock", path),
        }
    }
    let path = path.display();
    Err(Failure::Run(format!(
        "{path} is locked: another process is using it"
    )))
}

/// Refuses a device that is mounted, and a file that backs a loop device and so may be.
fn check_not_in_use(path: &Path, is_block_device: bool) -> Result<()> {
    if is_block_device {
        // The kernel refuses O_EXCL if the device or a partition of it is mounted or claimed.
        let exclusive = OFlags::EXCL.bits() as i32;
        let claim = File::options()
            .read(true)
            .custom_flags(exclusive)
            .open(path);
        if claim.is_err_and(|error| error.kind() == ErrorKind::ResourceBusy) {
            return Err(refusal(
                path,
                "is mounted or in use, so it is never written",
            ));
        }
    }
    for device in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        let backing = fs::read_to_string(device.path().join("loop/backing_file"));
        if backing.is_ok_and(|name| is_same_file(path, Path::new(name.trim_end_matches('\n')))) {
            let name = device.file_name();
            let complaint = format!("backs /dev/{}, so it is never written", name.display());
            return Err(refusal(path, &complaint));
        }
    }
    Ok(())
}
