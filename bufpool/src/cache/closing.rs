//! Closing a file.

use crate::api::file::OpenFile;
use crate::error::{Error, ErrorKind, Result};
use crate::memory::frames::State;
use crate::memory::state::{DIRTY, EXCLUSIVE};
use crate::store::file::{CLOSED, CLOSING};
use crate::sync::Ordering::SeqCst;

impl OpenFile {
    /// Closes a file, unless there is hope that a later attempt can save more of it.
    pub(crate) fn close(&self) -> Result<()> {
        self.close_unless(|error| error.kind() != ErrorKind::Poisoned)
    }

    /// Closes a file that nobody else can use, and so nobody can try again.
    pub(crate) fn close_last_handle(&self) {
        self.release_leaked_guards();
        // There is nobody to tell. Those who want to know call `close`.
        let _ = self.close_unless(|_| false);
    }

    fn close_unless(&self, stays_open_after: impl Fn(&Error) -> bool) -> Result<()> {
        let mut closed_with = self.closed_with.lock();
        if let Some(outcome) = &*closed_with {
            return outcome.clone();
        }
        self.status.fetch_or(CLOSING, SeqCst);
        let stay_open = |outcome: Result<()>| match outcome {
            Err(error) if stays_open_after(&error) => {
                self.status.fetch_and(!CLOSING, SeqCst);
                Err(error)
            }
            outcome => Ok(outcome),
        };
        let (mut seized, outcome) = loop {
            let flushed = stay_open(self.flush())?;
            let seized = self.seize(|| Ok(0..self.page_count()))?;
            // A guard that was out during the flush may have left its page dirty, or that page may
            // have been evicted since and need a sync.
            if flushed.is_err() || !seized.any_dirty() {
                let synced = flushed.and_then(|()| self.sync());
                break (
                    seized,
                    stay_open(synced.and_then(|()| self.forget_copies()))?,
                );
            }
        };
        if let Some(lsn) = self.oldest_unflushed_lsn() {
            self.shared.files.note_lost_changes(self, lsn);
        }
        self.status.fetch_or(CLOSED, SeqCst);
        seized.drop_pages(|_, _| true);
        self.device.close();
        if let Some(area) = &self.double_write {
            area.lock().close();
        }
        self.write_ahead.lock().take();
        closed_with.insert(outcome).clone()
    }

    pub fn is_closed(&self) -> bool {
        self.status.load(SeqCst) & CLOSED != 0
    }

    /// Guards borrow a handle, so with the last handle gone any that remain were leaked.
    fn release_leaked_guards(&self) {
        let shared = &self.shared;
        if self.is_closed() {
            return;
        }
        let _no_moves = shared.page_moves.read();
        for page in self.residents(&(0..self.page_count())) {
            let state = shared.frames[page.frame].state_if_holding(page.key);
            match state.filter(|state| state.guards() > 0) {
                None => {}
                Some(state) if state.has(EXCLUSIVE) => {
                    shared.dirty.insert(page.frame);
                    shared
                        .frames
                        .release(page.frame, |state| state.unlatched().with(DIRTY));
                }
                Some(_) => shared.frames.release(page.frame, State::without_readers),
            }
        }
    }
}
