//! A process is killed while one thread writes and another flushes.
//!
//! The kernel outlives a kill, so this shows that a flush leaves nothing behind in the pool. That
//! it also syncs is for the simulated disk's power cuts to show.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use bufpool::{DirectIo, EngineKind, File, FileOptions, Pool, PoolBuilder};
use bufpool_tests::victim::Victim;
use bufpool_tests::{engines, word};
use fastrand::Rng;

const FRAMES: usize = 32;
/// These take half of the writes, so they stay resident and only a flush saves them.
const HOT_PAGES: u64 = 8;
/// Each write has a stamp, which counts up from its round times this.
const STAMPS_PER_ROUND: u64 = 1 << 32;

/// Each child grows the file, so the length has to survive too.
fn pages_in(round: u64) -> u64 {
    4 * FRAMES as u64 + round
}

fn page_of(stamp: u64) -> u64 {
    let mut random = Rng::with_seed(stamp);
    let all = pages_in(stamp / STAMPS_PER_ROUND);
    let among = if random.bool() { HOT_PAGES } else { all };
    random.u64(..among)
}

fn write_until_killed(file: &File, round: u64) -> ! {
    file.set_page_count(pages_in(round)).unwrap();
    let first = round * STAMPS_PER_ROUND;
    let next = AtomicU64::new(first);
    thread::scope(|scope| {
        scope.spawn(|| {
            for stamp in first.. {
                let mut page = match stamp % 4 {
                    0 => file.overwrite(page_of(stamp)).unwrap(),
                    _ => file.write(page_of(stamp)).unwrap(),
                };
                page.as_chunks_mut().0.fill(stamp.to_le_bytes());
                drop(page);
                next.store(stamp + 1, SeqCst);
            }
        });
        let mut flushed = first;
        loop {
            let released = next.load(SeqCst);
            if released == flushed {
                thread::yield_now();
                continue;
            }
            file.flush().unwrap();
            flushed = released;
            Victim::report(flushed);
        }
    })
}

/// Checks that each page is whole, its own, and no older than `oldest` allows, which it then raises.
fn check_pages(file: &File, oldest: &mut [u64], round: u64) {
    assert_eq!(file.page_count(), pages_in(round), "round {round}");
    for (page, oldest) in file.stream(0..file.page_count()).zip(oldest) {
        let page = page.unwrap_or_else(|error| panic!("round {round}: {error}"));
        let stamp = word(&page);
        let place = format!("round {round}, page {}, stamp {stamp:#x}", page.page());
        assert!(page.chunks(8).all(|at| word(at) == stamp), "{place}: torn");
        assert!(stamp >= *oldest, "{place}: {oldest:#x} was lost");
        assert!(
            stamp == 0 || page_of(stamp) == page.page(),
            "{place}: misplaced"
        );
        *oldest = stamp;
    }
}

fn survive_kills(kills: u64, builder: PoolBuilder, options: FileOptions) {
    let pool = builder.frames(FRAMES).build().unwrap();
    let open = |path: &Path| pool.open(path, options.clone().create(true)).unwrap();
    if let Some((path, round)) = Victim::orders() {
        write_until_killed(&open(&path), round);
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("data");
    let mut oldest = vec![0; pages_in(kills) as usize];
    for round in 1..=kills {
        let flushed = Victim::spawn(&path, round).kill_at_random(&mut Rng::with_seed(round));
        for stamp in round * STAMPS_PER_ROUND..flushed {
            oldest[page_of(stamp) as usize] = stamp;
        }
        // At once, as a supervisor would restart it: the dead process must not hold the lock.
        let file = open(&path);
        check_pages(&file, &mut oldest, round);
        file.close().unwrap();
    }
}

/// io_uring, unless this machine refuses it.
fn on_best_engine() -> PoolBuilder {
    Pool::builder().engine(engines()[0])
}

#[test]
fn a_hundred_kills_lose_nothing_flushed() {
    survive_kills(100, on_best_engine(), FileOptions::new());
}

#[test]
fn kills_leave_no_large_page_torn_with_double_write() {
    let options = FileOptions::new().checksums(true).double_write(true);
    survive_kills(20, on_best_engine().page_size(16 << 10), options);
}

#[test]
fn kills_lose_nothing_flushed_through_the_kernels_cache() {
    let options = FileOptions::new().direct(DirectIo::Off);
    survive_kills(20, on_best_engine(), options);
}

#[test]
fn kills_lose_nothing_flushed_on_the_thread_engine() {
    let builder = Pool::builder().engine(EngineKind::Threads);
    survive_kills(20, builder, FileOptions::new());
}
