//! One run: a disk, a pool, its files and their models.

use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

use bufpool::sim::{Disk, Fault};
use bufpool::{DirectIo, Error, ErrorKind, File, FileOptions, Pool, PoolBuilder};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Tally;
use super::log::{FileLog, Witness};
use super::model::{Model, Protection};
use super::weather::FAULTS;

pub struct Subject {
    pub path: String,
    pub options: FileOptions,
    pub is_logged: bool,
    pub handle: Option<File>,
    pub model: Model,
    pub is_poisoned: bool,
    /// The power was cut after the file was last open.
    pub crashed: bool,
}

/// An async flush runs on a thread of the pool's, so such a seed may not repeat exactly.
pub fn flushes_async(seed: u64) -> bool {
    seed.is_multiple_of(8)
}

pub struct World<'a> {
    pub random: Rng,
    pub disk: Disk,
    pub builder: PoolBuilder,
    pub flushes_async: bool,
    pub pool: Pool,
    pub page_size: usize,
    pub max_frames: usize,
    pub files: Vec<Subject>,
    pub tally: &'a mut Tally,
    pub last_lsn: u64,
    /// The number of a change that is being held back.
    pub held_lsn: Option<u64>,
    pub power_cuts: u64,
    /// Only where every file has checksums.
    pub misdirects: bool,
    /// The disk has a capacity now, or has had since the last good checkpoint.
    pub is_cramped: bool,
    pub was_cramped: bool,
    pub failures_at_checkpoint: u64,
    /// For each write-back that the disk failed, the files whose next flush may yet report it.
    pub unreported: Vec<Vec<usize>>,
    witness: Arc<Mutex<Witness>>,
    is_traced: bool,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, tally: &'a mut Tally) -> Self {
        let mut random = Rng::with_seed(seed);
        let disk = Disk::new(random.u64(..));
        // Mostly small, since what matters is that a page has several sectors.
        let (page_size, most_pages) = match random.u8(..100) {
            0 => (512 << random.u8(4..=7), 4),
            1..10 => (4096, 12),
            10..30 => (512, 48),
            30..45 => (2048, 16),
            _ => (1024, 32),
        };
        let max_frames = random.choice([2, 6, 12, 24, 48, 300]).unwrap();
        let builder = Pool::builder()
            .simulated_disk(disk.clone())
            .background_writer(false)
            .read_ahead(random.bool())
            .page_size(page_size)
            .frames(random.usize(1..=max_frames))
            .max_frames(max_frames);
        let builder = match random.u8(..4) {
            0 => builder.max_dirty_share(random.choice([0.1, 0.5, 1.0]).unwrap()),
            _ => builder,
        };
        let mut world = Self {
            pool: builder.clone().build().unwrap(),
            flushes_async: flushes_async(seed),
            misdirects: random.u8(..8) == 0,
            witness: Arc::default(),
            random,
            disk,
            builder,
            page_size,
            max_frames,
            files: Vec::new(),
            tally,
            last_lsn: 0,
            held_lsn: None,
            power_cuts: 0,
            is_cramped: false,
            was_cramped: false,
            failures_at_checkpoint: 0,
            unreported: Vec::new(),
            is_traced: std::env::var_os("BUFPOOL_SEED").is_some(),
        };
        world.trace(format_args!("{:?}", world.builder));
        world.witness().random = Rng::with_seed(!seed);
        let (witness, disk) = (world.witness.clone(), world.disk.clone());
        world.disk.observe_writes(move |path, offset, bytes| {
            let misdirected = disk.fault_count(Fault::MisdirectedWrite);
            witness
                .lock()
                .unwrap()
                .see_write(path, offset, bytes, misdirected);
        });
        for _ in 0..world.random.u8(1..=3) {
            world.add_file(most_pages);
        }
        if world.random.u8(..4) == 0 {
            world.change_weather();
        }
        world.recover();
        world
    }

    fn add_file(&mut self, most_pages: usize) {
        use Protection::*;
        let protection =
            self.pick(&[Plain, Checksums, DoubleWrite][usize::from(self.misdirects)..]);
        let (index, is_logged) = (self.files.len(), self.random.bool());
        let mut options = FileOptions::new()
            .create(true)
            .direct(self.pick(&[DirectIo::Require, DirectIo::Off]))
            .checksums(protection >= Checksums)
            .double_write(protection == DoubleWrite);
        if is_logged {
            let witness = self.witness.clone();
            options =
                options.write_ahead(move |lsn| witness.lock().unwrap().make_durable(index, lsn));
        }
        self.trace(format_args!("file {index}: {options:?}"));
        self.witness().files.push(FileLog::default());
        let most_pages = self.random.usize(2..=most_pages);
        self.files.push(Subject {
            path: index.to_string(),
            options,
            is_logged,
            handle: None,
            model: Model::new(
                &format!("file {index}"),
                protection,
                self.page_size,
                most_pages,
            ),
            is_poisoned: false,
            crashed: false,
        });
    }

    pub fn step(&mut self) {
        let index = self.random.usize(..self.files.len());
        let write_errors = self.disk.fault_count(Fault::Write);
        let choice = self.random.u8(..100);
        match choice {
            0..70 if self.files[index].model.len() == 0 => self.set_len(index),
            0..3 => self.hold(index),
            3..70 => {
                match choice {
                    3..8 => self.append(index),
                    8..34 => self.write(index),
                    34..42 => self.write_at(index),
                    42..54 => self.read(index),
                    54..58 => self.read_at(index),
                    58..63 => self.stream(index),
                    63..67 => self.prefetch(index),
                    _ => self.resize(),
                }
                if self.disk.fault_count(Fault::Write) > write_errors {
                    self.unreported.push((0..self.files.len()).collect());
                }
            }
            70..76 => self.set_len(index),
            76..79 => self.discard(index),
            79..83 => self.flush(index),
            83..84 => self.write_back(index),
            84..87 => self.checkpoint_incrementally(),
            87..89 => self.checkpoint(),
            89..91 => self.close(index),
            91..93 => self.cut_power_in_flush(index),
            93..94 => self.disk.power_cut(),
            94..96 => self.calm(),
            _ => self.change_weather(),
        }
        self.check_oldest_lsn(index);
        if self.files[index].is_poisoned && self.random.bool() {
            self.close(index);
        }
        self.recover();
        assert_eq!(self.witness().violation, None);
    }

    /// With the faults gone everything must work again. Returns a digest of the disk.
    pub fn finish(mut self) -> u64 {
        self.calm();
        for index in 0..self.files.len() {
            // This one may report an earlier failure, or find the file poisoned.
            self.flush(index);
            if self.files[index].is_poisoned {
                self.close(index);
            }
        }
        self.recover();
        self.pool.flush().unwrap();
        self.note_checkpoint();
        self.disk.power_cut();
        self.recover();
        for index in 0..self.files.len() {
            let file = self.handle(index);
            for page in 0..file.page_count() {
                self.check_read(index, page, file.read(page));
            }
        }
        assert_eq!(self.witness().violation, None);
        self.count_faults();
        let digest = |digest, path| xxh3_64_with_seed(&self.disk.live_image(path).unwrap(), digest);
        self.disk
            .paths()
            .iter()
            .fold(self.disk.operations(), digest)
    }

    fn count_faults(&mut self) {
        for (fault, name) in FAULTS {
            self.tally.add(name, self.disk.fault_count(fault));
        }
        let seen = self.witness.lock().unwrap();
        self.tally.add("power cut", self.disk.power_cuts());
        self.tally.add("log failure", seen.log_failures);
        self.tally.add("reordered write", seen.reordered_writes);
        self.tally.add("logged sector written", seen.logged_sectors);
        self.tally.add(
            "logged sector written to a side file",
            seen.logged_side_sectors,
        );
    }

    /// Passes a success on. An error must have a cause among the faults that have struck.
    pub fn allow<T>(&mut self, outcome: Result<T, Error>) -> Option<T> {
        let error = match outcome {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        self.trace(format_args!("    {error:?}"));
        let stem = error.path().and_then(|path| path.file_stem()?.to_str());
        let index = stem.and_then(|stem| stem.parse().ok());
        let index: usize = index.unwrap_or_else(|| panic!("names no file: {error:?}"));
        let has_cause = match (error.kind(), error.io_error().map(io::Error::kind)) {
            (ErrorKind::Corrupt, _) => {
                self.tally.add("damage reported", 1);
                let page = error.page().unwrap() as usize;
                self.model(index).may_be_reported_damaged(page)
            }
            (ErrorKind::Io, Some(io::ErrorKind::StorageFull)) => {
                self.tally.add("full disk", 1);
                self.was_cramped
            }
            (ErrorKind::Io, Some(io::ErrorKind::UnexpectedEof)) => self.model(index).lost_a_write,
            (ErrorKind::Io | ErrorKind::WriteAhead, _) => {
                self.failures() > self.failures_at_checkpoint
            }
            (ErrorKind::Poisoned, _) => {
                self.tally
                    .add("poisoned file", u64::from(!self.files[index].is_poisoned));
                self.files[index].is_poisoned = true;
                self.failures() > self.failures_at_checkpoint
            }
            _ => false,
        };
        assert!(has_cause, "an error with no cause: {error:?}");
        None
    }

    pub fn handle(&self, index: usize) -> File {
        self.files[index].handle.clone().unwrap()
    }

    pub fn model(&mut self, index: usize) -> &mut Model {
        let lost_a_write = self.witness().files[index].lost_a_write;
        let model = &mut self.files[index].model;
        model.lost_a_write = lost_a_write;
        model
    }

    pub fn witness(&self) -> MutexGuard<'_, Witness> {
        self.witness.lock().unwrap()
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    pub fn trace(&self, step: fmt::Arguments<'_>) {
        if self.is_traced {
            println!("{step}");
        }
    }
}

impl Drop for World<'_> {
    fn drop(&mut self) {
        // The observer holds the disk that holds it.
        self.disk.observe_writes(|_, _, _| {});
    }
}
