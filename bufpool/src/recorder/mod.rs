//! Records a pool's accesses, in the format of docs/formats.md.
//!
//! Each thread puts its accesses in a ring of its own, and a writer thread merges the rings by
//! time. An access that finds its ring full is dropped and counted, so none ever waits.
//!
//! The locks and atomics are the real ones even under the model checker, which never records.
#![forbid(unsafe_code)]

mod format;
mod ring;
mod session;

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub(crate) use self::format::Use;
pub(crate) use self::session::Session;

use self::format::Event;
use crate::error::{Error, Result};
use crate::ids::{FileId, PageKey};
use crate::lane::Lane;

/// A lane's way to the session. Its lock keeps a ring to one thread at a time, and lets `stop`
/// wait for the accesses under way.
type Door = CachePadded<Mutex<Option<Arc<Session>>>>;

#[derive(Default)]
pub(crate) struct Recorder {
    is_on: AtomicBool,
    doors: OnceLock<Box<[Door]>>,
    /// Accesses that found their lane in use, and so could not reach the session.
    turned_away: Arc<AtomicU64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    session: Option<Arc<Session>>,
    /// The open files, for a recording that starts later.
    paths: BTreeMap<FileId, PathBuf>,
}

impl Recorder {
    pub fn start(&self, output: Box<dyn Write + Send>, page_size: usize) -> Result<Arc<Session>> {
        let mut state = self.state.lock();
        if state.session.is_some() {
            return Err(Error::invalid("this pool is being recorded already"));
        }
        self.turned_away.store(0, Relaxed);
        let session = Session::start(output, page_size, self.turned_away.clone())?;
        for (&file, path) in &state.paths {
            session.note(Event::Opened(file, path.clone()));
        }
        self.lead_doors_to(Some(&session));
        self.is_on.store(true, Relaxed);
        Ok(state.session.insert(session).clone())
    }

    /// Waits until all that was recorded has been written.
    pub fn stop(&self) {
        let Some(session) = self.state.lock().session.clone() else {
            return;
        };
        self.is_on.store(false, Relaxed);
        self.lead_doors_to(None);
        // With no lock held, as a slow output must not hold up the opening of a file.
        session.finish();
        self.state.lock().session = None;
    }

    fn lead_doors_to(&self, session: Option<&Arc<Session>>) {
        let make = || (0..Lane::COUNT).map(|_| Door::default()).collect();
        for door in self.doors.get_or_init(make) {
            *door.lock() = session.cloned();
        }
    }

    #[inline]
    pub fn note_access(&self, key: PageKey, kind: Use) {
        if self.is_on.load(Relaxed) {
            self.record_access(key, kind);
        }
    }

    #[cold]
    fn record_access(&self, key: PageKey, kind: Use) {
        let lane = Lane::current();
        let Some(doors) = self.doors.get() else {
            return;
        };
        match doors[lane.index()].try_lock().as_deref() {
            Some(Some(session)) => session.push(lane, key, kind),
            Some(None) => {}
            None => _ = self.turned_away.fetch_add(1, Relaxed),
        }
    }

    pub fn note_opened(&self, file: FileId, path: &Path) {
        let mut state = self.state.lock();
        state.paths.insert(file, path.to_owned());
        state.note(Event::Opened(file, path.to_owned()));
    }

    pub fn note_closed(&self, file: FileId) {
        let mut state = self.state.lock();
        state.paths.remove(&file);
        state.note(Event::Closed(file));
    }

    /// The pages were discarded, or cut off the file's end.
    pub fn note_discarded(&self, file: FileId, pages: Range<u64>) {
        if self.is_on.load(Relaxed) && !pages.is_empty() {
            self.state.lock().note(Event::Discarded(file, pages));
        }
    }
}

impl State {
    fn note(&self, event: Event) {
        if let Some(session) = &self.session {
            session.note(event);
        }
    }
}
