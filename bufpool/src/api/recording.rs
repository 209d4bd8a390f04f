//! Recording a pool's accesses.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::Pool;
use crate::error::Result;
use crate::recorder::Session;

/// A recording under way, from [`Pool::record`]. Dropping it ends it too, and loses any error.
///
/// It keeps the pool alive.
#[must_use = "the recording ends when this is dropped"]
pub struct Recording {
    pool: Pool,
    session: Arc<Session>,
}

/// How many accesses a [`Recording`] has, and how many it lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordingStats {
    /// Accesses that were written to the output.
    pub recorded: u64,
    /// Accesses that were left out, because the output had fallen behind.
    pub dropped: u64,
}

impl Pool {
    /// Starts to write each access (file, page, read or write, time) to `output`, in a format that
    /// `replay --trace` reads with no flags. It holds the files' paths, and none of their contents.
    ///
    /// A thread of its own does the writing, so no access waits for `output`. Each thread that
    /// uses the pool meanwhile takes 4 MiB for its backlog, and drops what does not fit. A pool
    /// has one recording at a time.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("app.trace");
    /// # let pool = bufpool::Pool::builder().frames(8).build()?;
    /// # let file = pool.open(folder.path().join("data"), bufpool::FileOptions::new().create(true))?;
    /// # file.set_page_count(8)?;
    /// let recording = pool.record(std::fs::File::create(path)?)?;
    /// file.read(7)?;
    /// let stats = recording.finish()?;
    /// assert_eq!((stats.recorded, stats.dropped), (1, 0));
    /// # Ok(()) }
    /// ```
    pub fn record(&self, output: impl Write + Send + 'static) -> Result<Recording> {
        Ok(Recording {
            session: self.0.cache.start_recording(Box::new(output))?,
            pool: self.clone(),
        })
    }
}

impl Recording {
    /// The counts so far, or the error that has stopped the output. The pool works on regardless.
    pub fn stats(&self) -> Result<RecordingStats> {
        stats_of(&self.session)
    }

    /// Ends the recording, and waits until the output has all of it and is flushed.
    pub fn finish(self) -> Result<RecordingStats> {
        let session = self.session.clone();
        drop(self);
        stats_of(&session)
    }
}

fn stats_of(session: &Session) -> Result<RecordingStats> {
    let (recorded, dropped) = session.counts()?;
    Ok(RecordingStats { recorded, dropped })
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.pool.0.cache.stop_recording();
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording")
            .field("stats", &self.stats())
            .finish_non_exhaustive()
    }
}
