//! Empty file systems, each made once and kept in memory.

use std::io;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::OnceLock;

use super::kernel;
use super::medium::{DISK_BYTES, Sectors};

/// A kind of file system, with blocks of 4 KiB and otherwise its default behaviour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    /// Needs `mkfs.ext4`.
    Ext4,
    /// Needs `mkfs.xfs`.
    Xfs,
}

impl FileSystem {
    /// Every kind.
    pub const ALL: [Self; 2] = [Self::Ext4, Self::Xfs];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }

    pub(super) fn mount_options(self) -> &'static str {
        match self {
            Self::Ext4 => "errors=remount-ro",
            // All machines start from one image, and so share its UUID.
            Self::Xfs => "nouuid",
        }
    }

    fn mkfs_options(self) -> &'static str {
        match self {
            // Nothing is left for the kernel to initialise in the background.
            Self::Ext4 => "-q -b 4096 -N 1024 -E lazy_itable_init=0,lazy_journal_init=0",
            Self::Xfs => "-q -b size=4096 -s size=512",
        }
    }

    /// The encoded [`Sectors`] of a new file system.
    pub(super) fn image(self) -> io::Result<&'static [u8]> {
        static IMAGES: [OnceLock<Result<Vec<u8>, String>>; FileSystem::ALL.len()] =
            [const { OnceLock::new() }; _];
        let made = IMAGES[self as usize].get_or_init(|| {
            let failure = |error| format!("mkfs.{}: {error}", self.name());
            self.make().map_err(failure)
        });
        made.as_deref().map_err(|why| io::Error::other(why.clone()))
    }

    fn make(self) -> io::Result<Vec<u8>> {
        let known = std::fs::read_to_string("/proc/filesystems")?;
        if !known.split_whitespace().any(|name| name == self.name()) {
            return Err(io::Error::other(
                "the kernel has not loaded that file system",
            ));
        }
        let file = kernel::memory_file()?;
        file.set_len(DISK_BYTES)?;
        let output = Command::new(format!("mkfs.{}", self.name()))
            .args(self.mkfs_options().split(' '))
            .arg("/proc/self/fd/0")
            .stdin(file.try_clone()?)
            .output()?;
        if !output.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&output.stderr)));
        }
        let (mut image, mut block, mut next) = (Vec::new(), [0; 4096], 0);
        while let Some(offset) = kernel::next_data(&file, next) {
            file.read_exact_at(&mut block, offset)?;
            let sectors = Sectors::at(offset, &block);
            sectors.without_zeros().encode(&mut image);
            next = offset + block.len() as u64;
        }
        Ok(image)
    }
}
