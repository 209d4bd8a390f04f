//! Async access under different executors. One that a future blocks makes these tests hang.

use std::sync::{Arc, Mutex, RwLock};
use std::thread;

use bufpool::{File, FileOptions, Pool};
use bufpool_tests::sandbox::skip;
use bufpool_tests::{Fixture, engines, set_word, word};
use fastrand::Rng;
use futures::executor::{LocalPool, ThreadPool, block_on};
use futures::future::{FutureExt, join_all};
use futures::task::{LocalSpawnExt, Spawn, SpawnExt};

use crate::{assert_still_works, reads_reach_a_device};

const PAGES: u64 = 96;
/// Where a page keeps its counter, after its number.
const COUNTER: usize = 8;

/// Lets other tasks run, and on a thread pool may move this one to another thread.
async fn yield_now() {
    let mut has_yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return std::task::Poll::Ready(());
        }
        context.waker().wake_by_ref();
        std::task::Poll::Pending
    })
    .await;
}

/// Reads, streams and increments, holding guards across awaits. Returns the pages incremented.
async fn count_randomly(file: File, seed: u64) -> Vec<u64> {
    let mut random = Rng::with_seed(seed);
    let mut incremented = Vec::new();
    for _ in 0..100 {
        let among = if random.bool() { 3 } else { PAGES };
        let page = random.u64(..among);
        match random.u8(..8) {
            0 => {
                let pages = page..PAGES.min(page + 4);
                let mut stream = file.stream(pages.clone());
                for page in pages {
                    assert_eq!(word(&stream.next_async().await.unwrap().unwrap()), page);
                }
            }
            1..4 => {
                let guard = file.read_async(page).await.unwrap();
                yield_now().await;
                assert_eq!(word(&guard), page);
            }
            _ => {
                let mut guard = file.write_async(page).await.unwrap();
                let count = word(&guard[COUNTER..]);
                yield_now().await;
                set_word(&mut guard[COUNTER..], count + 1);
                incremented.push(page);
            }
        }
    }
    incremented
}

/// `Spawn` takes only futures that are `Send`.
fn check_counters(spawner: &impl Spawn, mut run: impl FnMut()) {
    for engine in engines() {
        let fixture = Fixture::numbered(Pool::builder().frames(24).engine(engine), PAGES);
        let counter = |page| word(&fixture.file.read(page).unwrap()[COUNTER..]);
        let mut expected: Vec<u64> = (0..PAGES).map(counter).collect();
        let tasks = (0..12).map(|seed| count_randomly(fixture.file.clone(), seed));
        let handles = join_all(tasks.map(|task| spawner.spawn_with_handle(task).unwrap()));
        run();
        for page in block_on(handles).concat() {
            expected[page as usize] += 1;
        }
        assert_eq!((0..PAGES).map(counter).collect::<Vec<_>>(), expected);
        assert_still_works(fixture);
    }
}

#[test]
fn no_update_is_lost_on_a_single_threaded_executor() {
    let mut executor = LocalPool::new();
    check_counters(&executor.spawner(), || executor.run());
}

#[test]
fn no_update_is_lost_on_a_multi_threaded_executor() {
    let executor = ThreadPool::builder().pool_size(4).create().unwrap();
    check_counters(&executor, || {});
}

#[test]
fn a_latch_does_not_block_the_executor() {
    for engine in engines() {
        let fixture = Fixture::numbered(Pool::builder().frames(8).engine(engine), 8);
        let mut executor = LocalPool::new();
        let mut guard = fixture.file.write(5).unwrap();
        let file = fixture.file.clone();
        let reader = async move { word(&file.read_async(5).await.unwrap()[COUNTER..]) };
        let mut reader = executor.spawner().spawn_local_with_handle(reader).unwrap();
        executor.run_until_stalled();
        assert_eq!((&mut reader).now_or_never(), None);

        set_word(&mut guard[COUNTER..], 77);
        drop(guard);
        assert_eq!(executor.run_until(reader), 77);
    }
}

#[test]
fn reads_do_not_block_the_executor() {
    for engine in engines() {
        let builder = Pool::builder().frames(512).engine(engine);
        let fixture = Fixture::numbered(builder.read_ahead(false), 512);
        if !reads_reach_a_device(&fixture) {
            return skip("reads from this file system never wait");
        }
        let read = |page| Box::pin(fixture.file.read_async(page));
        let mut waiting: Vec<_> = (0..512).map(|page| (page, read(page))).collect();
        // A read that blocked would be done after its first poll.
        waiting.retain_mut(|(_, read)| read.now_or_never().is_none());
        assert!(!waiting.is_empty());
        for (page, read) in waiting {
            assert_eq!(word(&block_on(read).unwrap()), page);
        }
    }
}

#[test]
fn writing_a_victim_out_does_not_block_the_executor() {
    for engine in engines() {
        for background_writer in [true, false] {
            // While the gate is shut the log is stuck, and so is every write.
            let gate = Arc::new(RwLock::new(()));
            let writers = Arc::new(Mutex::new(Vec::new()));
            let (hooked_gate, hooked_writers) = (Arc::clone(&gate), Arc::clone(&writers));
            let options = FileOptions::new().write_ahead(move |_| {
                hooked_writers.lock().unwrap().push(thread::current().id());
                drop(hooked_gate.read());
                Ok(())
            });
            let builder = Pool::builder().frames(4).engine(engine);
            let fixture = Fixture::with(builder.background_writer(background_writer), options, 8);
            let shut = gate.write().unwrap();
            for page in 0..4 {
                fixture.file.write(page).unwrap().set_lsn(page + 1);
            }

            let mut executor = LocalPool::new();
            let file = fixture.file.clone();
            let miss = async move { word(&file.read_async(7).await.unwrap()) };
            let mut miss = executor.spawner().spawn_local_with_handle(miss).unwrap();
            executor.run_until_stalled();
            let early = (&mut miss).now_or_never();
            drop(shut);
            assert_eq!(early, None);
            assert_eq!(executor.run_until(miss), 0);

            let writers = writers.lock().unwrap().clone();
            assert!(!writers.is_empty() && !writers.contains(&thread::current().id()));
        }
    }
}
