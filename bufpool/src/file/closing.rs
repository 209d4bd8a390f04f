//! Closing a file.

use super::OpenFile;
use super::open_file::{CLOSED, CLOSING};
use crate::error::{ErrorKind, Result};
use crate::frame::State;
use crate::frame::state::{DIRTY, EXCLUSIVE};
use crate::sync::Ordering::SeqCst;

impl OpenFile {
    /// Closes a file that other handles may be using.
    pub(super) fn close(&self) -> Result<()> {
        self.close_unless(|error| error != ErrorKind::Poisoned)
    }

    /// Closes a file that nobody else can use, and so nobody can try again.
    pub(super) fn close_last_handle(&self) -> Result<()> {
        self.release_leaked_guards();
        self.close_unless(|_| false)
    }

    fn close_unless(&self, stays_open_after: impl Fn(ErrorKind) -> bool) -> Result<()> {
        let _reshaping = self.reshaping.lock();
        if self.status.fetch_or(CLOSING, SeqCst) & CLOSED != 0 {
            return Ok(());
        }
        let (mut seized, outcome) = loop {
            let flushed = self.flush();
            if flushed
                .as_ref()
                .is_err_and(|error| stays_open_after(error.kind()))
            {
                self.status.fetch_and(!CLOSING, SeqCst);
                return flushed;
            }
            let seized = self.seize(0..self.page_count());
            // A guard that was out during the flush may have left its page dirty, or that page may
            // have been evicted since and need a sync.
            if flushed.is_err() || !seized.any_dirty() {
                break (
                    seized,
                    flushed
                        .and_then(|()| self.sync())
                        .and_then(|()| self.forget_copies()),
                );
            }
        };
        self.status.fetch_or(CLOSED, SeqCst);
        seized.drop_pages(|_, _| true);
        self.device.close();
        if let Some(area) = &self.double_write {
            area.lock().close();
        }
        self.write_ahead.lock().take();
        outcome
    }

    /// Guards borrow a handle, so with the last handle gone any that remain were leaked.
    fn release_leaked_guards(&self) {
        let shared = &self.shared;
        if self.status.load(SeqCst) & CLOSED != 0 {
            return;
        }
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
