//! Makes files' names durable, with one sync for all that were opened in a directory before it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::sys;

/// The directories that have an [`UnsyncedEntry`].
static DIRECTORIES: Mutex<BTreeMap<Key, Weak<Directory>>> = Mutex::new(BTreeMap::new());

/// A path, and the device and inode numbers that it led to.
type Key = (PathBuf, u64, u64);

struct Directory {
    key: Key,
    /// Entries are numbered from 1.
    last_entry: AtomicU64,
    /// Held during a sync, so that those who wait for it can share the next.
    last_synced_entry: Mutex<u64>,
}

/// A file's name, which may not be durable yet.
pub(super) struct UnsyncedEntry {
    directory: Arc<Directory>,
    number: u64,
}

impl UnsyncedEntry {
    /// The file must exist by now.
    pub(super) fn in_directory(path: &Path) -> io::Result<Self> {
        let metadata = path.metadata()?;
        let key = (path.to_owned(), metadata.dev(), metadata.ino());
        let mut directories = DIRECTORIES.lock();
        let known = directories.get(&key).and_then(Weak::upgrade);
        let directory = known.unwrap_or_else(|| {
            let directory = Arc::new(Directory {
                key: key.clone(),
                last_entry: AtomicU64::new(0),
                last_synced_entry: Mutex::new(0),
            });
            directories.insert(key, Arc::downgrade(&directory));
            directory
        });
        let number = directory.last_entry.fetch_add(1, SeqCst) + 1;
        Ok(Self { directory, number })
    }

    pub(super) fn sync(self, file: &File) -> io::Result<()> {
        let mut last_synced_entry = self.directory.last_synced_entry.lock();
        if self.number <= *last_synced_entry {
            return Ok(());
        }
        let last_entry = self.directory.last_entry.load(SeqCst);
        match self.directory.open().map(|directory| directory.sync_all()) {
            Some(Ok(())) => {
                *last_synced_entry = last_entry;
                Ok(())
            }
            Some(Err(error)) if error.raw_os_error() != Some(libc::EINVAL) => Err(error),
            // A directory that has moved, or cannot be read or synced, is covered by this.
            _ => sys::sync_file_system(file),
        }
    }
}

impl Directory {
    fn open(&self) -> Option<File> {
        let (path, device, inode) = &self.key;
        let directory = File::open(path).ok()?;
        let metadata = directory.metadata().ok()?;
        ((metadata.dev(), metadata.ino()) == (*device, *inode)).then_some(directory)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        let mut directories = DIRECTORIES.lock();
        // An open may have put a successor in its place.
        if (directories.get(&self.key)).is_some_and(|listed| listed.strong_count() == 0) {
            directories.remove(&self.key);
        }
    }
}
