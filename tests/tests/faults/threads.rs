//! Writers, checkpoints, truncations and the background writer at once, on a disk that fails and
//! then loses power. A seed fixes the settings, but not how the threads interleave.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{io, thread};

use bufpool::sim::{Disk, Fault, SECTOR_BYTES};
use bufpool::{ErrorKind, File, FileOptions, Pace, Pool};
use bufpool_tests::{set_word, word};
use fastrand::Rng;
use futures::executor::block_on;

use crate::support::*;

const PAGE_SIZE: usize = 1024;
const WRITERS: u64 = 2;
/// The writers' pages. Those after them are truncated and grown again.
const PAGES: u64 = 24;
const TAIL_PAGES: u64 = 4;
const MOST_FRAMES: usize = 16;

/// Each sector of a page starts with the number of its last change, and then the page's number.
struct Run {
    disk: Disk,
    pool: Pool,
    file: File,
    /// The page that each change was to. A change's number is its place here, from 1.
    log: Mutex<Vec<u64>>,
    /// For each page, its last change whose guard has been dropped.
    released: Vec<AtomicU64>,
}

impl Run {
    fn has_power(&self) -> bool {
        self.disk.power_cuts() == 0
    }

    fn allow<T>(&self, outcome: bufpool::Result<T>) -> Option<T> {
        let check = |error: &bufpool::Error| match error.kind() {
            ErrorKind::Io | ErrorKind::WriteAhead => {}
            kind => assert!(
                kind == ErrorKind::Poisoned && !self.has_power(),
                "{error:?}"
            ),
        };
        outcome.inspect_err(check).ok()
    }

    fn write_own_pages(&self, writer: u64, mut random: Rng) {
        while self.has_power() {
            let page = random.u64(..PAGES / WRITERS) * WRITERS + writer;
            let outcome = match random.bool() {
                true => self.file.write(page),
                false => block_on(self.file.write_async(page)),
            };
            let Some(mut guard) = self.allow(outcome) else {
                continue;
            };
            let released = &self.released[page as usize];
            let mut log = self.log.lock().unwrap();
            log.push(page);
            let lsn = log.len() as u64;
            guard.set_lsn(lsn);
            drop(log);
            for sector in guard.chunks_mut(SECTOR_BYTES) {
                assert_eq!(
                    word(sector),
                    released.load(SeqCst),
                    "page {page} lost a change"
                );
                set_word(sector, lsn);
                set_word(&mut sector[8..], page);
            }
            drop(guard);
            released.store(lsn, SeqCst);
        }
    }

    /// Returns, for each page, the newest change that the pool has called durable.
    fn checkpoint_repeatedly(&self) -> Vec<u64> {
        let (mut promised, mut trimmed) = (vec![0; PAGES as usize], 0);
        for round in (0..).take_while(|_| self.has_power()) {
            let released: Vec<u64> = self.released.iter().map(|lsn| lsn.load(SeqCst)).collect();
            let next_lsn = self.log.lock().unwrap().len() as u64 + 1;
            let is_incremental = round % 3 == 2;
            let outcome = match round % 3 {
                0 => self.pool.checkpoint(next_lsn),
                1 => futures::executor::block_on(self.pool.checkpoint_async(next_lsn)),
                _ => self.pool.checkpoint_before(next_lsn, Pace::new().depth(3)),
            };
            let oldest = match self.allow(outcome) {
                Some(oldest) if is_incremental => Some(oldest),
                Some(oldest) => {
                    for (promised, released) in promised.iter_mut().zip(released) {
                        *promised = released.max(*promised);
                    }
                    Some(oldest)
                }
                None => self.file.oldest_unflushed_lsn(),
            };
            let needless = oldest.map_or(next_lsn, |oldest| oldest.min(next_lsn)) as usize - 1;
            for (lsn, &page) in (1..)
                .zip(&self.log.lock().unwrap()[..needless])
                .skip(trimmed)
            {
                promised[page as usize] = promised[page as usize].max(lsn);
            }
            trimmed = trimmed.max(needless);
            check_promises(&self.disk.durable_image("data").unwrap(), &promised);
        }
        promised
    }

    fn reshape_repeatedly(&self, mut random: Rng) {
        while self.has_power() {
            let tail = PAGES..PAGES + TAIL_PAGES;
            self.allow(self.pool.resize(random.usize(6..=MOST_FRAMES)));
            if let Some(mut guard) = self.allow(self.file.overwrite(random.u64(tail.clone()))) {
                guard[16..32].fill(0xff);
            }
            let emptied = match random.bool() {
                true => self.file.discard(tail.clone()),
                false => self
                    .file
                    .set_page_count(PAGES)
                    .and_then(|()| self.file.set_page_count(tail.end)),
            };
            if self.allow(emptied).is_some() {
                for page in self.file.stream(tail).filter_map(|page| self.allow(page)) {
                    assert!(is_zero(&page), "old bytes came back");
                }
            }
        }
    }
}

fn check_promises(image: &[u8], promised: &[u64]) {
    for (page, (stored, &promised)) in image.chunks(PAGE_SIZE).zip(promised).enumerate() {
        for sector in stored.chunks(SECTOR_BYTES) {
            let found = word(sector);
            assert!(
                found >= promised,
                "page {page} has change {found}, not {promised}"
            );
            assert!(
                found == 0 || word(&sector[8..]) == page as u64,
                "page {page} is misplaced"
            );
        }
    }
}

/// Stops the other threads when one fails, which they would otherwise outlive for ever.
struct CutPowerOnDrop<'a>(&'a Disk);

impl Drop for CutPowerOnDrop<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.power_cut();
        }
    }
}

/// Returns how many pages had a change called durable.
fn run(seed: u64) -> usize {
    let (mut random, disk) = (Rng::with_seed(seed), Disk::new(seed));
    let (durable_lsn, ran_ahead) = (
        Arc::new(AtomicU64::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let (log_end, flag) = (durable_lsn.clone(), ran_ahead.clone());
    disk.observe_writes(move |path, offset, bytes| {
        let is_side_header = path.extension().is_some() && offset < 8192;
        let newest = bytes.chunks(SECTOR_BYTES).map(word).max();
        flag.fetch_or(
            !is_side_header && newest > Some(log_end.load(SeqCst)),
            SeqCst,
        );
    });
    let double_write = random.bool();
    let options = if double_write {
        double_written()
    } else {
        FileOptions::new()
    };
    let logged = options.clone().write_ahead(move |lsn| {
        if lsn % 16 == 0 && fastrand::bool() {
            return Err(io::Error::other("the log's disk failed"));
        }
        durable_lsn.fetch_max(lsn, SeqCst);
        Ok(())
    });
    let builder = Pool::builder()
        .simulated_disk(disk.clone())
        .page_size(PAGE_SIZE);
    let builder = match random.bool() {
        true => builder.max_dirty_share(0.5),
        false => builder,
    };
    let pool = builder.frames(MOST_FRAMES).build().unwrap();
    let run = Run {
        file: create(&pool, "data", logged, PAGES + TAIL_PAGES),
        disk: disk.clone(),
        pool: pool.clone(),
        log: Mutex::default(),
        released: (0..PAGES).map(|_| AtomicU64::new(0)).collect(),
    };
    for fault in [Fault::Read, Fault::Write, Fault::ShortTransfer] {
        disk.set_fault_rate(fault, random.choice([0.0, 0.01, 0.1]).unwrap());
    }
    disk.power_cut_after(random.u64(500..4_000));
    let promised = thread::scope(|scope| {
        for role in 0..=WRITERS {
            let (run, random) = (&run, random.fork());
            scope.spawn(move || {
                let _stop = CutPowerOnDrop(&run.disk);
                match role {
                    WRITERS => run.reshape_repeatedly(random),
                    writer => run.write_own_pages(writer, random),
                }
            });
        }
        let _stop = CutPowerOnDrop(&disk);
        run.checkpoint_repeatedly()
    });
    drop(run);
    assert!(
        !ran_ahead.load(SeqCst),
        "a page reached the disk ahead of its log"
    );

    disk.clear_faults();
    let file = pool.open("data", options).unwrap();
    check_promises(&disk.live_image("data").unwrap(), &promised);
    for page in file.stream(0..file.page_count()) {
        drop(page.expect("a page stayed torn"));
    }
    promised.iter().filter(|&&lsn| lsn > 0).count()
}

#[test]
fn checkpoints_beside_writers_keep_their_promises() {
    let mut promises = 0;
    let ran_enough = for_each_seed(40, |seed| promises += run(seed));
    assert!(promises > 0 || !ran_enough);
}
