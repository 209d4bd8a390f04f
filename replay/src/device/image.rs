//! Creates, grows and refreshes an image. Each step leaves a true label, so a kill at any point
//! leaves an image that the next run can use.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, OFlags, linkat, open, statvfs};

use super::bulk;
use super::label::{LABEL_BYTES, Label};
use super::sector::{SECTOR_BYTES, Stamp, is_zero};
use crate::args::directory_of;
use crate::failure::{Context, Failure, Result};
use crate::progress::Progress;
use crate::report::bytes;

/// What any new file gets, before the umask.
const FILE_MODE: u32 = 0o666;
const WRITE_BYTES: u64 = 4 << 20;
/// The most work that a kill loses.
const CHECKPOINT_BYTES: u64 = 128 << 20;

/// Makes a new image. It gets its name only once it has its label.
pub fn create(path: &Path, needed_bytes: u64, ways_to_shrink: &str) -> Result<()> {
    let directory = directory_of(path);
    if directory
        .canonicalize()
        .is_ok_and(|dir| dir == Path::new("/dev"))
    {
        let path = path.display();
        return Err(Failure::Usage(format!("there is no device {path}")));
    }
    check_space(path, directory, needed_bytes + LABEL_BYTES, ways_to_shrink)?;
    // The data starts as a hole, so that the first sector never holds a label.
    let label = Label {
        data_bytes: LABEL_BYTES,
        fresh_bytes: 0,
    };
    create_unnamed(path, label)
        .or_else(|_| create_and_rename(path, label))
        .context("create", path)
}

/// A kill leaves nothing behind, but it needs `/proc` and a file system with `O_TMPFILE`.
fn create_unnamed(path: &Path, label: Label) -> io::Result<()> {
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    let file = File::from(open(directory_of(path), flags, FILE_MODE.into())?);
    label.write(&file)?;
    let unnamed = format!("/proc/self/fd/{}", file.as_raw_fd());
    Ok(linkat(CWD, unnamed, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
}

fn create_and_rename(path: &Path, label: Label) -> io::Result<()> {
    let file = tempfile::Builder::new()
        .prefix(".replay")
        .permissions(Permissions::from_mode(FILE_MODE))
        .tempfile_in(directory_of(path))?;
    label.write(file.as_file())?;
    file.persist_noclobber(path)?;
    Ok(())
}

/// Whether the image begins with something that `replay` never writes. Another program may then
/// have put its data there and left the label, as `dd conv=notrunc` does.
pub fn was_overwritten(file: &File, path: &Path) -> Result<bool> {
    let mut sector = [0; SECTOR_BYTES];
    file.read_exact_at(&mut sector, 0).context("read", path)?;
    Ok(Stamp::read(&sector).sector != 0 && !is_zero(&sector))
}

/// Gives version 0 to every sector of the first `needed_bytes`, unless interrupted. Real writes
/// matter: a hole or a preallocated extent is read without touching the disk.
pub fn refresh(
    file: &File,
    path: &Path,
    label: &mut Label,
    needed_bytes: u64,
    ways_to_shrink: &str,
    progress: &Progress,
) -> Result<()> {
    let needed_bytes = needed_bytes.next_multiple_of(LABEL_BYTES);
    if label.fresh_bytes >= needed_bytes {
        return Ok(());
    }
    let allocated_bytes = file.metadata().context("inspect", path)?.blocks() * 512;
    let missing_bytes = (needed_bytes + LABEL_BYTES).saturating_sub(allocated_bytes);
    check_space(path, path, missing_bytes, ways_to_shrink)?;
    if label.data_bytes < needed_bytes {
        label.data_bytes = needed_bytes;
        label.write(file).context("grow", path)?;
    }

    let bar = progress.bar("writing the image", needed_bytes - label.fresh_bytes);
    let mut buffer = bulk::Buffer::default();
    let mut offset_bytes = label.fresh_bytes;
    while label.fresh_bytes < needed_bytes {
        let len_bytes = WRITE_BYTES.min(needed_bytes - offset_bytes);
        let bytes = buffer.take(len_bytes);
        let numbers = offset_bytes / SECTOR_BYTES as u64..;
        for (bytes, sector) in bytes.as_chunks_mut().0.iter_mut().zip(numbers) {
            Stamp { sector, version: 0 }.fill(bytes);
        }
        bulk::write(file, bytes, offset_bytes).context("write", path)?;
        offset_bytes += len_bytes;
        bar.inc(len_bytes);

        let interrupted = progress.is_interrupted();
        let unsynced_bytes = offset_bytes - label.fresh_bytes;
        if unsynced_bytes >= CHECKPOINT_BYTES || offset_bytes == needed_bytes || interrupted {
            file.sync_data().context("sync", path)?;
            label.fresh_bytes = offset_bytes;
            label.write(file).context("write", path)?;
        }
        if interrupted {
            break;
        }
    }
    Ok(())
}

fn check_space(image: &Path, neighbour: &Path, needed_bytes: u64, advice: &str) -> Result<()> {
    let space = statvfs(neighbour).context("find the free space for", image)?;
    let free_bytes = space.f_bavail.saturating_mul(space.f_frsize);
    // A file system with no size, such as ramfs, reports no blocks at all.
    if needed_bytes <= free_bytes || space.f_blocks == 0 {
        return Ok(());
    }
    Err(Failure::Run(format!(
        "{} needs {} of free space, and there is {}; {advice}",
        image.display(),
        bytes(needed_bytes),
        bytes(free_bytes),
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fallback_makes_a_labelled_file_and_replaces_none() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("image");
        let label = |data_bytes| Label {
            data_bytes,
            fresh_bytes: 0,
        };
        create_and_rename(&path, label(4096)).unwrap();
        assert!(create_and_rename(&path, label(8192)).is_err());
        assert!(create_unnamed(&path, label(8192)).is_err());
        let found = Label::read(&File::open(&path).unwrap()).unwrap();
        assert_eq!(found, Some(label(4096)));
        assert_eq!(directory.path().read_dir().unwrap().count(), 1);
    }
}
