//! Many threads and tasks on few frames.

use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use bufpool::policy::Policy;
use bufpool::{ErrorKind, File, FileOptions, Pool};
use bufpool_tests::{Fixture, PAGE, engines, set_word, word};
use fastrand::Rng;
use futures::executor::block_on;

/// A counter is kept at both ends of its page, so that a torn view shows.
fn increment(page: &mut [u8]) {
    let next = word(page) + 1;
    set_word(page, next);
    set_word(&mut page[PAGE - 8..], next);
}

fn count_randomly(file: &File, seed: u64, rounds: usize) -> Vec<u64> {
    let mut random = Rng::with_seed(seed);
    let mut counts = vec![0; file.page_count() as usize];
    for _ in 0..rounds {
        let page = random.u64(
            ..if random.clone().bool() {
                4
            } else {
                file.page_count()
            },
        );
        if random.u32(..8) == 0 {
            increment(&mut block_on(file.write_async(page)).unwrap());
        } else {
            increment(&mut file.write(page).unwrap());
        }
        counts[page as usize] += 1;
        let (first, last) = file
            .read_optimistic(page, |view| (view.get::<8>(0), view.get::<8>(PAGE - 8)))
            .unwrap();
        assert_eq!(first, last);
        assert!(word(&first.unwrap()) >= counts[page as usize]);
    }
    counts
}

/// Runs counting threads, with `meanwhile` in a loop beside them, and checks the file.
fn check_counters(fixture: &Fixture, rounds: usize, meanwhile: impl Fn(u64) + Sync) {
    let (file, done) = (&fixture.file, AtomicBool::new(false));
    let counts: Vec<_> = thread::scope(|scope| {
        scope.spawn(|| {
            (0..)
                .take_while(|_| !done.load(SeqCst))
                .for_each(&meanwhile)
        });
        let threads: Vec<_> = (0..8)
            .map(|seed| scope.spawn(move || count_randomly(file, seed, rounds)))
            .collect();
        let counts = threads.into_iter().map(|thread| thread.join()).collect();
        done.store(true, SeqCst);
        counts
    });
    let counts: Vec<Vec<u64>> = counts.into_iter().map(Result::unwrap).collect();
    file.flush().unwrap();
    for (number, page) in fixture.on_disk().chunks(PAGE).enumerate() {
        assert_eq!(
            word(page),
            counts.iter().map(|counts| counts[number]).sum::<u64>(),
            "page {number}"
        );
    }
    assert!(fixture.pool.stats().evictions > 0);
}

#[test]
fn no_update_is_lost_under_eviction_and_checkpoints() {
    for engine in engines() {
        for (frames, pages) in [(12, 100), (512, 2000)] {
            let fixture = Fixture::with(
                Pool::builder().frames(frames).engine(engine),
                FileOptions::new(),
                pages,
            );
            check_counters(&fixture, 800, |_| fixture.pool.flush().unwrap());
        }
    }
}

#[test]
fn no_update_is_lost_while_the_pool_is_resized() {
    for engine in engines() {
        let fixture = Fixture::with(
            Pool::builder().frames(16).max_frames(300).engine(engine),
            FileOptions::new(),
            400,
        );
        check_counters(&fixture, 800, |round| {
            fixture
                .pool
                .resize(Rng::with_seed(round).usize(12..=300))
                .unwrap()
        });
    }
}

#[test]
fn no_update_is_lost_under_any_policy() {
    for policy in Policy::names()
        .into_iter()
        .filter_map(|name| name.parse::<Policy>().ok())
    {
        println!("{policy}");
        let fixture = Fixture::with(
            Pool::builder().frames(32).policy(policy),
            FileOptions::new(),
            100,
        );
        check_counters(&fixture, 150, |_| {
            fixture
                .file
                .stream(0..100)
                .for_each(|page| drop(page.unwrap()))
        });
    }
}

#[test]
fn concurrent_misses_share_one_read() {
    for engine in engines() {
        let fixture = Fixture::numbered(
            Pool::builder().frames(128).engine(engine).read_ahead(false),
            64,
        );
        let barrier = Barrier::new(8);
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    for page in 0..64 {
                        barrier.wait();
                        assert_eq!(word(&fixture.file.read(page).unwrap()), page);
                    }
                });
            }
        });
        let stats = fixture.pool.stats();
        assert_eq!(
            (stats.device_reads, stats.misses, stats.hits),
            (64, 64, 7 * 64)
        );
    }
}

/// So many threads read with blocking calls, which the simulated disk never sees.
#[test]
fn a_crowd_of_readers_gets_its_pages_and_its_errors() {
    const PAGES: u64 = 300;
    const DAMAGED: u64 = 150;
    let threads = 8 * thread::available_parallelism().unwrap().get().min(16);
    let builder = Pool::builder().frames(threads * 2).read_ahead(false);
    let fixture = Fixture::with(builder, FileOptions::new().checksums(true), PAGES);
    let (file, pool) = (&fixture.file, &fixture.pool);
    for page in (0..PAGES).filter(|&page| page != DAMAGED) {
        set_word(&mut file.write(page).unwrap(), page);
    }
    file.flush().unwrap();
    let raw = std::fs::File::options()
        .write(true)
        .open(file.path())
        .unwrap();
    raw.write_all_at(b"damage", DAMAGED * PAGE as u64).unwrap();
    raw.sync_all().unwrap();

    let read_all = |first: u64| {
        for page in (first..first + PAGES).map(|page| page % PAGES) {
            match file.read(page).map(|guard| word(&guard)) {
                Ok(0) if page >= PAGES - 10 => {}
                Ok(number) => assert!(number == page && page != DAMAGED),
                Err(error) => assert_eq!((error.kind(), page), (ErrorKind::Corrupt, DAMAGED)),
            }
        }
    };
    thread::scope(|scope| {
        // In pairs, so that some wait for another's read.
        for index in 0..threads as u64 {
            scope.spawn(move || read_all(index / 2 * 37));
        }
        pool.resize(threads * 3 / 2).unwrap();
        file.discard(PAGES - 10..PAGES).unwrap();
    });
    assert!((PAGES - 10..PAGES).all(|page| word(&file.read(page).unwrap()) == 0));
}

#[test]
fn more_tasks_than_frames_all_finish() {
    for engine in engines() {
        let fixture = Fixture::numbered(Pool::builder().frames(4).engine(engine), 200);
        let file = &fixture.file;
        let tasks = (0..200).map(|page| async move {
            set_word(&mut file.write_async(page).await.unwrap()[8..], page + 1)
        });
        block_on(futures::future::join_all(tasks));
        file.flush().unwrap();
        for (number, page) in fixture.on_disk().chunks(PAGE).enumerate() {
            assert_eq!(
                (word(page), word(&page[8..])),
                (number as u64, number as u64 + 1)
            );
        }
    }
}

/// The test ends only if the one thread gets its turn.
#[test]
fn a_busy_page_starves_nobody() {
    let fixture = Fixture::new(8, 1);
    let file = &fixture.file;
    for others_write in [false, true] {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    while !done.load(SeqCst) {
                        let _read = (!others_write).then(|| file.read(0).unwrap());
                        let _write =
                            others_write
                                .then(|| file.write(0).unwrap())
                                .map(|mut page| {
                                    page[100] ^= 1;
                                    page
                                });
                        thread::sleep(std::time::Duration::from_micros(200));
                    }
                });
            }
            for round in 1..=10 {
                set_word(&mut file.write(0).unwrap(), round);
                let seen = word(&file.read(0).unwrap());
                file.flush().unwrap();
                if (seen, word(&fixture.on_disk())) != (round, round) {
                    done.store(true, SeqCst);
                    panic!("round {round} was lost");
                }
            }
            done.store(true, SeqCst);
        });
    }
}

#[test]
fn a_procession_of_readers_does_not_hold_off_a_truncation_or_a_close() {
    let fixture = Fixture::new(16, 8);
    let file = &fixture.file;
    let started = Barrier::new(3);
    thread::scope(|scope| {
        for first in [0, 4] {
            let started = &started;
            scope.spawn(move || {
                started.wait();
                for page in (0..8).cycle().skip(first) {
                    match file.read(page) {
                        Ok(_held) => thread::sleep(std::time::Duration::from_millis(10)),
                        Err(error) if error.kind() == ErrorKind::Closed => return,
                        Err(error) => assert_eq!(error.kind(), ErrorKind::OutOfRange),
                    }
                }
            });
        }
        started.wait();
        file.discard(0..8).unwrap();
        file.set_page_count(4).unwrap();
        file.close().unwrap();
    });
    assert_eq!(fixture.on_disk().len(), 4 * PAGE);
}

/// Each reader keeps its guard until the next has one too, or has been held back for a while.
#[test]
fn readers_that_always_overlap_give_way_to_a_change_of_shape() {
    let calls: [fn(&File); 4] = [
        |file| file.write_at(100, b"more").unwrap(),
        |file| file.discard(0..1).unwrap(),
        |file| file.set_len(0).unwrap(),
        |file| file.close().unwrap(),
    ];
    for call in calls {
        let Fixture { file, .. } = &Fixture::new(8, 0);
        file.set_len(100).unwrap();
        let (guards_taken, done) = (AtomicUsize::new(0), AtomicBool::new(false));
        let relay = || {
            while !done.load(SeqCst)
                && let Ok(_guard) = file.read(0)
            {
                let own = guards_taken.fetch_add(1, SeqCst) + 1;
                for _ in (0..20).take_while(|_| guards_taken.load(SeqCst) == own) {
                    thread::sleep(Duration::from_millis(5));
                }
            }
        };
        thread::scope(|scope| {
            scope.spawn(relay);
            scope.spawn(relay);
            while guards_taken.load(SeqCst) < 2 {
                thread::yield_now();
            }
            call(file);
            done.store(true, SeqCst);
        });
    }
}

#[test]
fn small_pages_survive_growth_beside_write_back() {
    const PAGES: u64 = 3000;
    for engine in engines() {
        let builder = Pool::builder().frames(256).page_size(512).engine(engine);
        let fixture = Fixture::with(builder, FileOptions::new(), 0);
        let (file, page) = (&fixture.file, |number: u64| [number as u8 | 1; 512]);
        thread::scope(|scope| {
            let appender = scope.spawn(|| {
                (0..PAGES).for_each(|number| file.write_at(number * 512, &page(number)).unwrap())
            });
            while !appender.is_finished() {
                file.flush().unwrap();
            }
        });
        file.close().unwrap();
        assert!(fixture.on_disk() == (0..PAGES).flat_map(page).collect::<Vec<_>>());
    }
}
