//! The files of one pool, by id.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use super::OpenFile;
use crate::ids::{FileId, PageKey};
use crate::store::Store;
use crate::sync::{Mutex, RwLock};

#[derive(Default)]
pub(super) struct Registry {
    /// An id is free once nothing refers to its file, so no old handle can see a new file's pages.
    by_id: RwLock<Vec<Weak<OpenFile>>>,
    lost_changes: Mutex<Vec<LostChanges>>,
}

/// A file that was closed with logged changes not durable. The log is needed from the oldest until
/// that file, or one that has replaced it, is opened for recovery.
struct LostChanges {
    identity: u64,
    path: PathBuf,
    oldest_lsn: u64,
}

impl Registry {
    /// `None` if every id is taken.
    pub fn add(&self, file: impl FnOnce(FileId) -> OpenFile) -> Option<Arc<OpenFile>> {
        let mut files = self.by_id.write();
        let index = files
            .iter()
            .position(|file| file.strong_count() == 0)
            .unwrap_or(files.len());
        let id = u16::try_from(index)
            .ok()
            .map(FileId)
            .filter(|&id| id != PageKey::NONE.file())?;
        let file = Arc::new(file(id));
        match files.get_mut(index) {
            Some(slot) => *slot = Arc::downgrade(&file),
            None => files.push(Arc::downgrade(&file)),
        }
        Some(file)
    }

    pub fn get(&self, id: FileId) -> Option<Arc<OpenFile>> {
        self.by_id.read().get(usize::from(id.0))?.upgrade()
    }

    pub fn note_lost_changes(&self, file: &Store, oldest_lsn: u64) {
        let (identity, path) = (file.identity(), file.path().to_owned());
        self.lost_changes.lock().push(LostChanges {
            identity,
            path,
            oldest_lsn,
        });
    }

    pub fn note_opened_for_recovery(&self, file: &Store) {
        self.lost_changes
            .lock()
            .retain(|lost| lost.identity != file.identity() && lost.path != file.path());
    }

    pub fn oldest_lost_lsn(&self) -> Option<u64> {
        let lost_changes = self.lost_changes.lock();
        lost_changes.iter().map(|lost| lost.oldest_lsn).min()
    }

    /// The open files that are not temporary.
    pub fn durable(&self) -> Vec<Arc<OpenFile>> {
        let mut files = self.all();
        files.retain(|file| !file.store.is_closed() && !file.store.is_temporary());
        files
    }

    pub fn all(&self) -> Vec<Arc<OpenFile>> {
        self.by_id.read().iter().filter_map(Weak::upgrade).collect()
    }
}
