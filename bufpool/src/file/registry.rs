//! The files of one pool, by id.

use std::sync::{Arc, Weak};

use super::OpenFile;
use crate::ids::{FileId, PageKey};
use crate::sync::RwLock;

/// An id is free once nothing refers to its file, so no old handle can see a new file's pages.
#[derive(Default)]
pub(crate) struct Registry(RwLock<Vec<Weak<OpenFile>>>);

impl Registry {
    /// `None` if every id is taken.
    pub fn add(&self, file: impl FnOnce(FileId) -> OpenFile) -> Option<Arc<OpenFile>> {
        let mut files = self.0.write();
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
        self.0.read().get(usize::from(id.0))?.upgrade()
    }

    pub fn all(&self) -> Vec<Arc<OpenFile>> {
        self.0.read().iter().filter_map(Weak::upgrade).collect()
    }
}
