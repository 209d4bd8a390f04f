//! Misses that wait for a frame.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use bufpool::{ErrorKind, Pool};
use bufpool_tests::{Fixture, word};
use futures::executor::block_on;
use futures::future::join_all;

/// Only a hang takes this long.
const LONG: Duration = Duration::from_secs(120);

fn waiting(frames: usize, pages: u64, limit: Duration) -> Fixture {
    Fixture::numbered(Pool::builder().frames(frames).wait_for_frame(limit), pages)
}

async fn yield_now() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        match std::mem::replace(&mut has_yielded, true) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    })
    .await;
}

#[test]
fn twice_as_many_tasks_as_frames_all_get_their_pages() {
    let Fixture { file, .. } = &waiting(128, 2048, LONG);
    let task = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..50 {
            let guard = file.read_async(random.u64(..2048)).await.unwrap();
            for _ in 0..4 {
                yield_now().await;
            }
            assert_eq!(word(&guard), guard.page());
        }
    };
    block_on(join_all((0..256).map(task)));
}

#[test]
fn more_threads_than_frames_all_get_their_pages() {
    let Fixture { file, .. } = &waiting(3, 64, Duration::MAX);
    let work = |thread: u64| {
        for page in (0..100).map(|nth| (thread * 8 + nth) % 64) {
            let (pin, guard) = match page % 3 {
                0 => (Some(file.pin(page).unwrap()), None),
                1 => (None, Some(file.write(page).unwrap().downgrade())),
                _ => (None, Some(block_on(file.read_async(page)).unwrap())),
            };
            thread::yield_now();
            drop((pin, guard));
        }
    };
    thread::scope(|scope| (0..8).for_each(|thread| _ = scope.spawn(move || work(thread))));
}

#[test]
fn the_error_comes_once_the_time_is_up() {
    let limit = Duration::from_millis(60);
    let Fixture { file, .. } = &waiting(1, 8, limit);
    let _guard = file.read(0).unwrap();
    let attempts: [&(dyn Fn() -> Option<bufpool::Error> + Sync); 4] = [
        &|| file.read(1).err(),
        &|| file.append().err(),
        &|| block_on(file.write_async(2)).err(),
        &|| block_on(file.pin_async(3)).err(),
    ];
    thread::scope(|scope| {
        for attempt in attempts {
            scope.spawn(move || {
                let start = Instant::now();
                let kind = attempt().unwrap().kind();
                assert!(matches!(kind, ErrorKind::AllFramesPinned { .. }));
                assert!(start.elapsed() >= limit);
            });
        }
    });
}

#[test]
fn a_thread_that_keeps_missing_does_not_starve_a_waiter() {
    let Fixture { file, .. } = &waiting(1, 8, LONG);
    let (first, is_served) = (file.read_owned(0).unwrap(), AtomicBool::new(false));
    let mut waiter = Box::pin(file.read_async(7));
    let polled = waiter
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()));
    assert!(polled.is_pending());
    thread::scope(|scope| {
        scope.spawn(|| {
            drop(first);
            for page in (0..7).cycle().take_while(|_| !is_served.load(SeqCst)) {
                let _guard = file.read(page).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        });
        let outcome = block_on(waiter).map(|guard| word(&guard));
        is_served.store(true, SeqCst);
        assert_eq!(outcome.unwrap(), 7);
    });
}

#[test]
fn a_leaked_future_at_the_head_of_the_line_stops_nobody() {
    let Fixture { file, .. } = &waiting(1, 8, Duration::MAX);
    let guard = file.read(0).unwrap();
    let mut first = Box::pin(file.read_async(1));
    let polled = first.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    assert!(polled.is_pending());
    std::mem::forget(first);
    drop(guard);
    assert_eq!(word(&file.read(2).unwrap()), 2);
    assert_eq!(word(&block_on(file.read_async(3)).unwrap()), 3);
}
