//! Work that its thread or future walks away from.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};
use std::thread;

use bufpool::{DirectIo, File, FileOptions, Pool};
use bufpool_tests::{Fixture, engines, set_word, word};
use futures::executor::block_on;

use crate::{assert_still_works, reads_reach_a_device};

#[test]
fn prefetches_outlive_the_threads_that_started_them() {
    const THREADS: u64 = 8;
    const PAGES: u64 = 512;
    for engine in engines() {
        for direct in [DirectIo::Prefer, DirectIo::Off] {
            let builder = Pool::builder().frames(256).engine(engine);
            let mut fixture = Fixture::numbered(builder, PAGES);
            let path = fixture.path("data");
            fixture.file.close().unwrap();
            let options = FileOptions::new().direct(direct);
            fixture.file = fixture.pool.open(path, options).unwrap();

            for start in 0..THREADS {
                // Apart, so that each is a request of its own.
                let pages = (start..PAGES).step_by(THREADS as usize);
                let (file, wanted) = (fixture.file.clone(), pages.clone());
                let starter = thread::spawn(move || match start % 2 {
                    0 => file.prefetch(wanted).unwrap(),
                    _ => file.stream(wanted).start(),
                });
                starter.join().unwrap();
                for page in pages {
                    let guard = match start % 4 {
                        0 | 1 => fixture.file.read(page),
                        _ => block_on(fixture.file.read_async(page)),
                    };
                    assert_eq!(word(&guard.unwrap()), page);
                }
            }
            assert!(fixture.pool.stats().prefetch_hits > 0);
            assert_still_works(fixture);
        }
    }
}

#[test]
fn a_pool_can_be_dropped_with_an_exited_threads_prefetches_in_flight() {
    for engine in engines() {
        let builder = Pool::builder().frames(256).engine(engine);
        let Fixture { file, pool, folder } = Fixture::numbered(builder.clone(), 128);
        let handle = file.clone();
        let starter = thread::spawn(move || handle.prefetch((0..128).step_by(2)).unwrap());
        starter.join().unwrap();
        drop((file, pool));

        let pool = builder.build().unwrap();
        let path = folder.path().join("data");
        let file = pool.open(path, FileOptions::new()).unwrap();
        assert_still_works(Fixture { file, pool, folder });
    }
}

#[test]
fn a_panic_releases_its_guards_and_keeps_their_changes() {
    for engine in engines() {
        let fixture = Fixture::numbered(Pool::builder().frames(16).engine(engine), 64);
        let file = fixture.file.clone();
        let outcome = thread::spawn(move || {
            let _read = file.read(1).unwrap();
            let mut written = file.write(2).unwrap();
            set_word(&mut written[8..], 77);
            let mut stream = file.stream(8..64);
            let _streamed = stream.next().unwrap().unwrap();
            file.read_optimistic(3, |_| panic!("on purpose")).unwrap()
        });
        let panic = outcome.join().unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"on purpose"));

        fixture.file.flush().unwrap();
        let offset = 2 * fixture.pool.page_size() + 8;
        assert_eq!(word(&fixture.on_disk()[offset..]), 77);
        assert_still_works(fixture);
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

/// What stands between a future and its page.
#[derive(Clone, Copy, PartialEq)]
enum Obstacle {
    Read,
    DirtyVictims,
    Latch,
}

/// When a future is dropped.
#[derive(Clone, Copy)]
enum Point {
    AfterPolls(usize),
    Asleep,
    /// With the obstacle gone and the waker called, but before the next poll.
    Woken,
}

/// Each kind of future, on a page whose number it leaves in place.
fn tasks(file: &File, page: u64) -> [Task<'_>; 4] {
    [
        Box::pin(async move { assert_eq!(word(&file.read_async(page).await.unwrap()), page) }),
        Box::pin(async move { assert_eq!(word(&file.write_async(page).await.unwrap()), page) }),
        Box::pin(async move { set_word(&mut file.overwrite_async(page).await.unwrap(), page) }),
        Box::pin(async move {
            let mut stream = file.stream(page..page + 2);
            assert_eq!(word(&stream.next_async().await.unwrap().unwrap()), page);
        }),
    ]
}

/// Drives a task to `point` and drops it. Returns whether it was still unfinished.
fn abandon(mut task: Task<'_>, point: Point, clear_the_way: impl FnOnce()) -> bool {
    let woken = Arc::new(Woken::default());
    let waker = Waker::from(Arc::clone(&woken));
    let mut is_pending = || {
        let poll = task.as_mut().poll(&mut Context::from_waker(&waker));
        poll.is_pending()
    };
    if let Point::AfterPolls(polls) = point {
        return (0..polls).all(|_| is_pending());
    }
    loop {
        if !is_pending() {
            return false;
        } else if !woken.0.swap(false, SeqCst) {
            break;
        }
    }
    if let Point::Woken = point {
        clear_the_way();
        while !woken.0.load(SeqCst) {
            thread::yield_now();
        }
    }
    true
}

#[test]
fn futures_can_be_dropped_at_every_point() {
    const FRAMES: u64 = 8;
    let polls = [0, 1, 2, 3, 10].map(Point::AfterPolls);
    let points = polls.into_iter().chain([Point::Asleep, Point::Woken]);
    for engine in engines() {
        for obstacle in [Obstacle::Read, Obstacle::DirtyVictims, Obstacle::Latch] {
            let builder = Pool::builder().frames(FRAMES as usize).engine(engine);
            let fixture = Fixture::numbered(builder.read_ahead(false), 128);
            let file = &fixture.file;
            let mut cold_pages = (FRAMES..).step_by(2);
            let mut dropped_midway = 0;
            for (point, kind) in points.clone().flat_map(|at| (0..4).map(move |n| (at, n))) {
                let page = cold_pages.next().unwrap();
                if obstacle == Obstacle::DirtyVictims {
                    let all: Vec<_> = (0..FRAMES).map(|page| file.write(page).unwrap()).collect();
                    all.into_iter().for_each(|mut guard| guard[8] ^= 1);
                }
                let mut latch = (obstacle == Obstacle::Latch).then(|| file.write(page).unwrap());
                let task = tasks(file, page).into_iter().nth(kind).unwrap();
                let was_unfinished = abandon(task, point, || latch = None);
                if was_unfinished && !matches!(point, Point::AfterPolls(0)) {
                    dropped_midway += 1;
                }
                drop(latch);
                assert_eq!(word(&file.read(page).unwrap()), page);
            }
            if obstacle != Obstacle::Read || reads_reach_a_device(&fixture) {
                assert!(dropped_midway > 0, "no future ever had to wait");
            }
            assert_still_works(fixture);
        }
    }
}
