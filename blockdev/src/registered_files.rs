//! Registered files, which spare the kernel a shared reference count on each transfer.

use std::os::fd::RawFd;
use std::sync::{Arc, Weak};

use io_uring::IoUring;
use parking_lot::Mutex;

use crate::sys;

/// Files past this many use their plain descriptors.
const MAX_SLOTS: usize = 1024;
const EMPTY_SLOT: RawFd = -1;

/// Gives a file the same slot in every ring.
pub(crate) struct FileTable {
    rings: Vec<Arc<IoUring>>,
    free_slots: Mutex<Vec<u32>>,
}

/// A file's place in the table, emptied on drop.
pub(crate) struct FileSlot {
    table: Weak<FileTable>,
    index: u32,
}

impl FileTable {
    pub(crate) fn new(rings: &[Arc<IoUring>]) -> Arc<Self> {
        // The kernel refuses a table larger than the limit on open files.
        let empty = vec![EMPTY_SLOT; MAX_SLOTS.min(sys::soft_limit(libc::RLIMIT_NOFILE as _))];
        let accepted = rings
            .iter()
            .all(|ring| ring.submitter().register_files(&empty).is_ok());
        let slots = if accepted { empty.len() as u32 } else { 0 };
        Arc::new(Self {
            rings: rings.to_vec(),
            free_slots: Mutex::new((0..slots).rev().collect()),
        })
    }

    pub(crate) fn register(self: &Arc<Self>, fd: RawFd) -> Option<FileSlot> {
        let index = self.free_slots.lock().pop()?;
        let slot = FileSlot {
            table: Arc::downgrade(self),
            index,
        };
        self.fill(index, fd).then_some(slot)
    }

    /// The index of `slot`, unless another engine opened the file.
    pub(crate) fn index_of(&self, slot: &FileSlot) -> Option<u32> {
        std::ptr::eq(slot.table.as_ptr(), self).then_some(slot.index)
    }

    /// Tries every ring, and tells whether all took it.
    fn fill(&self, index: u32, fd: RawFd) -> bool {
        let updates = self
            .rings
            .iter()
            .map(|ring| ring.submitter().register_files_update(index, &[fd]));
        updates.filter(Result::is_err).count() == 0
    }
}

impl Drop for FileSlot {
    fn drop(&mut self) {
        if let Some(table) = self.table.upgrade()
            && table.fill(self.index, EMPTY_SLOT)
        {
            table.free_slots.lock().push(self.index);
        }
    }
}
