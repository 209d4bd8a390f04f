//! A file under test, with its model and its log.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use bufpool::{File, FileOptions, Pool, Result, WriteGuard};
use bufpool_tests::machine::{MARK, Machine};

use super::model::{Model, Step};
use super::setup::FileSetup;
use super::trace;

pub struct Subject {
    machine: Arc<Machine>,
    path: PathBuf,
    pub setup: FileSetup,
    pub page_len: usize,
    model: Mutex<Model>,
    /// The highest step that the write-ahead hook has been asked for. The model stands in for the
    /// log's records, as if they were on another disk.
    durable_log: Arc<AtomicU64>,
}

pub struct OpenSubject<'a> {
    subject: &'a Subject,
    pub file: File,
}

impl Subject {
    pub fn new(machine: &Arc<Machine>, name: &str, setup: FileSetup, page_size: usize) -> Self {
        let page_len = page_size - if setup.checksums { 8 } else { 0 };
        Self {
            machine: machine.clone(),
            path: machine.path().join(name),
            setup,
            page_len,
            model: Mutex::new(Model::new(page_len)),
            durable_log: Arc::default(),
        }
    }

    pub fn open(&self, pool: &Pool) -> OpenSubject<'_> {
        let mut options = FileOptions::new()
            .create(true)
            .direct(self.setup.direct)
            .checksums(self.setup.checksums)
            .double_write(self.setup.double_write);
        if self.setup.is_logged {
            let (machine, durable_log) = (self.machine.clone(), self.durable_log.clone());
            options = options.write_ahead(move |step| {
                if machine.has_power() {
                    durable_log.fetch_max(step, SeqCst);
                }
                Ok(())
            });
        }
        OpenSubject {
            subject: self,
            file: pool.open(&self.path, options).unwrap(),
        }
    }

    /// Forgets the logged changes that the write-ahead rule has kept off the disk.
    pub fn lose_log_tail(&self) {
        let durable = self.durable_log.load(SeqCst);
        self.model().forget_logged_after(durable);
    }

    pub fn model(&self) -> MutexGuard<'_, Model> {
        self.model.lock().unwrap()
    }

    pub fn name(&self) -> impl std::fmt::Display {
        self.path.file_name().unwrap().display()
    }

    /// Starts a change, which stays in doubt until [`Model::finish`].
    pub fn begin(&self, what: std::fmt::Arguments<'_>) -> Step {
        let step = self.model().begin();
        trace(format_args!("{}, step {step}: {what}", self.name()));
        step
    }

    /// Makes a call whose success promises that every change before it is durable.
    pub fn promising<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let finished = self.model().finished();
        let value = call()?;
        self.promise(finished);
        Ok(value)
    }

    /// The pool has said that every change up to `step` is durable.
    pub fn promise(&self, step: Step) {
        if self.machine.has_power() {
            trace(format_args!("{}: durable up to step {step}", self.name()));
            self.model().promise(step);
        }
    }

    /// The pool has said that recovery needs no log record before `step`.
    pub fn trim_log(&self, step: Step) {
        if self.setup.is_logged && self.machine.has_power() {
            trace(format_args!("{}: log starts at step {step}", self.name()));
            self.model().trim_log(step);
        }
    }
}

impl OpenSubject<'_> {
    /// Replaces a page, under the write-ahead rule if the file has a log.
    pub fn put(&self, page: u64, is_read_first: bool, bytes: Option<Vec<u8>>) -> Result<()> {
        let guard = match is_read_first {
            true => self.file.write(page)?,
            false => self.file.overwrite(page)?,
        };
        if is_read_first {
            self.model().check_current(page, &guard);
        }
        self.fill(guard, bytes);
        Ok(())
    }

    pub fn fill(&self, mut guard: WriteGuard<'_>, bytes: Option<Vec<u8>>) {
        let page = guard.page();
        let step = self.begin(format_args!("write page {page}"));
        let start = page * self.page_len as u64;
        let bytes = bytes.unwrap_or_else(|| contents(step, start, self.page_len, self.page_len));
        if self.setup.is_logged {
            guard.set_lsn(step);
        }
        guard.copy_from_slice(&bytes);
        self.model().put(page, bytes, self.setup.is_logged);
        drop(guard);
        self.model().finish();
    }
}

impl Deref for OpenSubject<'_> {
    type Target = Subject;

    fn deref(&self) -> &Subject {
        self.subject
    }
}

/// What `step` writes from `offset` on: every 16 bytes of a page hold the disk's mark, the step and
/// their own place.
pub fn contents(step: Step, offset: u64, len: usize, page_len: usize) -> Vec<u8> {
    let byte = |offset: u64| {
        let in_cell = offset as usize % page_len % 16;
        match in_cell {
            0..8 => MARK[in_cell],
            8..12 => step.to_le_bytes()[in_cell - 8],
            _ => (offset - in_cell as u64).to_le_bytes()[in_cell - 12],
        }
    };
    (offset..offset + len as u64).map(byte).collect()
}

/// The runs of steps that wrote a page, as `step×bytes`, where step 0 stands for zeros.
pub fn describe(page: &[u8]) -> String {
    let step_of = |cell: &[u8; 16]| u32::from_le_bytes(*cell[8..].first_chunk().unwrap());
    let steps: Vec<u32> = page.as_chunks().0.iter().map(step_of).collect();
    let runs = steps.chunk_by(u32::eq);
    let runs = runs.map(|run| format!("{}×{}", run[0], 16 * run.len()));
    runs.collect::<Vec<_>>().join(" ")
}
