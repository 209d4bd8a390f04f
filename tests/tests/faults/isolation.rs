//! One file's slow log holds up neither misses nor other files, and shrinking keeps what is hot.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use bufpool::policy::Policy;
use bufpool::sim::Disk;
use bufpool::{FileOptions, Pool, PoolBuilder};
use bufpool_tests::PAGE;
use futures::FutureExt;
use futures::executor::block_on;

use crate::support::*;

fn builder(disk: &Disk, frames: usize) -> PoolBuilder {
    Pool::builder().simulated_disk(disk.clone()).frames(frames)
}

#[test]
fn a_stuck_log_stops_no_miss_and_no_other_files_writes() {
    for (frames, stuck_pages, limit) in [(16, 15, 1.0), (1024, 100, 0.05), (1024, 900, 1.0)] {
        let (disk, log) = (Disk::new(1), StuckLog::default());
        let mut builder = builder(&disk, frames);
        if limit < 1.0 {
            builder = builder.max_dirty_share(limit);
        }
        let pool = builder.build().unwrap();
        let pages = 3 * frames as u64;
        let stuck = create(&pool, "stuck", log.options(), pages);
        let other = create(&pool, "other", FileOptions::new(), pages);
        let _release = log.release_on_drop();
        // The limit holds back the stuck file's own writers, and rightly.
        let stuck_pages = stuck_pages.min((limit * frames as f64) as u64 - 1);
        (0..stuck_pages).for_each(|page| change(&stuck, page, 1));

        (0..pages).for_each(|page| fill(&other, page, page as u8));
        (0..pages).for_each(|page| assert_filled(&other, page, page as u8));
        other.flush().unwrap();
        log.await_a_call();
        for page in stuck_pages..pages {
            assert_filled(&stuck, page, 0);
            assert_eq!(block_on(other.read_async(page)).unwrap()[0], page as u8);
        }
        if limit == 1.0 {
            change(&stuck, pages - 1, 2);
        }
        assert!(!log.callers().contains(&thread::current().id()));
    }
}

#[test]
fn a_writer_that_outruns_its_device_leaves_the_hot_pages_resident() {
    let disk = Disk::new(1);
    let pool = builder(&disk, 2048).build().unwrap();
    let [hot, bulk] = ["hot", "bulk"].map(|name| create(&pool, name, FileOptions::new(), 6000));
    let mut random = fastrand::Rng::with_seed(1);
    for step in 0..20_000 {
        assert_filled(
            &hot,
            random.u64(..if step % 8 == 0 { 6000 } else { 256 }),
            0,
        );
    }
    let once = bulk.with_hint(bufpool::policy::Hint::Once);
    // A machine that stalls the writer's thread can cost them too, so one good round is enough.
    let keeps_them = |_| {
        (0..256).for_each(|page| assert_filled(&hot, page, 0));
        (0..6000).for_each(|page| fill(&once, page, 1));
        (0..256).all(|page| hot.is_resident(page))
    };
    assert!((0..20).any(keeps_them));
}

#[test]
fn shrinking_keeps_the_hottest_pages_and_merges_the_writes() {
    for name in ["chameleon", "lru"] {
        let disk = Disk::new(1);
        let builder = builder(&disk, 2048).policy(name.parse::<Policy>().unwrap());
        let pool = builder.read_ahead(false).build().unwrap();
        let file = create(&pool, "data", FileOptions::new(), 2048);
        // The hot pages are in the highest frames. Misses in between make time pass.
        let hot = 1792..2048;
        for page in 0..2048 {
            fill(&file, page, page as u8);
            if page % 64 == 0 {
                hot.clone().for_each(|page| fill(&file, page, page as u8));
            }
        }
        hot.clone()
            .for_each(|page| assert_filled(&file, page, page as u8));
        pool.resize(300).unwrap();
        assert!(hot.clone().all(|page| file.is_resident(page)), "{name}");
        assert!(
            pool.stats().device_writes < 100,
            "{name}: {:?}",
            pool.stats()
        );
        (0..2048).for_each(|page| assert_filled(&file, page, page as u8));
        file.flush().unwrap();
        let stored = disk.durable_image("data").unwrap();
        assert!(
            stored
                .iter()
                .step_by(PAGE)
                .copied()
                .eq((0..2048).map(|page| page as u8))
        );
    }
}

#[test]
fn every_policy_can_shrink() {
    for name in Policy::names() {
        let builder = builder(&Disk::new(1), 64).policy(name.parse().unwrap());
        let pool = builder.build().unwrap();
        let file = create(&pool, "data", FileOptions::new(), 200);
        for frames in [40, 3, 64, 1] {
            (0..400).for_each(|step| fill(&file, step * step % 200, frames as u8));
            pool.resize(frames).unwrap();
            (0..400).for_each(|step| assert_filled(&file, step * step % 200, frames as u8));
        }
    }
}

#[test]
fn a_panic_in_the_disks_observer_reaches_the_test_from_any_thread() {
    for (background_writer, pages) in [(false, 1), (false, 8), (true, 1), (true, 8)] {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let disk = Disk::new(1);
            let pool = builder(&disk, 2)
                .background_writer(background_writer)
                .build()
                .unwrap();
            let file = create(&pool, "data", FileOptions::new(), 8);
            disk.observe_writes(|_, _, _| panic!("too early"));
            (0..pages).for_each(|page| drop(file.overwrite(page)));
            let _ = block_on(pool.flush_async());
            disk.observe_writes(|_, _, _| {});
        }));
        assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&"too early"));
    }
}

#[test]
fn a_shrink_that_waits_leaves_as_many_frames_as_will_stay() {
    let pool = pool_on(&Disk::new(1), 4);
    let file = create(&pool, "data", FileOptions::new(), 8);
    // Frames are taken lowest first.
    (0..2).for_each(|page| assert_filled(&file, page, 0));
    file.prefetch([2]).unwrap();
    while !file.is_resident(2) {}
    thread::scope(|scope| {
        let _in_the_top_frame = file.read(5).unwrap();
        file.discard(0..2).unwrap();
        scope.spawn(|| pool.resize(2).unwrap());
        while file.is_resident(2) {
            thread::yield_now();
        }
        assert_filled(&file, 7, 0);
    });
}

#[test]
fn a_shrink_that_waits_for_a_log_holds_only_the_pages_that_need_it() {
    // The stuck pages are among those that go, or those that move.
    for stuck_pages_are_hot in [false, true] {
        let log = StuckLog::default();
        let builder = builder(&Disk::new(1), 64).policy("lru".parse().unwrap());
        let pool = builder.read_ahead(false).build().unwrap();
        let other = create(&pool, "other", FileOptions::new(), 32);
        let stuck = create(&pool, "stuck", log.options(), 32);
        let read_the_clean_pages = || {
            (0..32).for_each(|page| assert_filled(&other, page, 0));
            (4..32).for_each(|page| assert_filled(&stuck, page, 0));
        };
        // These take the frames that will stay.
        (0..32).for_each(|page| assert_filled(&other, page, 0));
        (0..4).for_each(|page| change(&stuck, page, 1));
        read_the_clean_pages();
        if stuck_pages_are_hot {
            (0..4).for_each(|page| change(&stuck, page, 2));
        }
        thread::scope(|scope| {
            let _release = log.release_on_drop();
            scope.spawn(|| pool.resize(16).unwrap());
            log.await_a_call();
            read_the_clean_pages();
        });
    }
}

#[test]
fn a_flush_that_waits_for_the_log_holds_no_writer_back() {
    let log = StuckLog::default();
    let pool = pool_on(&Disk::new(1), 4);
    let file = create(&pool, "data", log.options(), 1);
    // Long enough for a flush to see that it is being overtaken.
    let change_slowly = || {
        let mut guard = file.write(0).unwrap();
        guard.set_lsn(1);
        thread::sleep(Duration::from_millis(2));
    };
    change_slowly();
    thread::scope(|scope| {
        let _release = log.release_on_drop();
        scope.spawn(|| file.flush().unwrap());
        while log.callers().is_empty() {
            change_slowly();
        }
        // This one waits for the first one's write.
        scope.spawn(|| file.flush().unwrap());
        (0..20).for_each(|_| change_slowly());
    });
}

#[test]
fn tasks_are_slowed_by_no_thread_that_may_wait_for_their_guards() {
    const FILES: usize = 64;
    let builder = builder(&Disk::new(1), 2 * (FILES + 1));
    let pool = builder.max_dirty_share(0.5).build().unwrap();
    let create = |name: usize| create(&pool, name.to_string(), FileOptions::new(), 2);
    let files: Vec<_> = (0..FILES).map(create).collect();
    let (done, finished) = mpsc::channel();
    thread::scope(|scope| {
        // Each keeps a flusher waiting, and together they nearly reach the limit.
        let mut guards = Vec::new();
        for file in &files {
            assert_filled(file, 0, 0);
            file.try_write(0).unwrap().unwrap().fill(1);
            guards.push(file.try_write(0).unwrap().unwrap());
            assert!(file.flush_async().now_or_never().is_none());
        }
        scope.spawn(|| done.send(block_on(files[0].write_async(1)).map(drop)));
        finished.recv_timeout(HANG).unwrap().unwrap();
    });
}

#[test]
fn a_miss_takes_a_clean_page_once_its_guard_is_dropped() {
    let log = StuckLog::default();
    let pool = builder(&Disk::new(1), 16)
        .read_ahead(false)
        .build()
        .unwrap();
    let stuck = create(&pool, "stuck", log.options(), 15);
    let other = create(&pool, "other", FileOptions::new(), 2);
    let (done, finished) = mpsc::channel();
    (0..15).for_each(|page| change(&stuck, page, 1));
    thread::scope(|scope| {
        let _release = log.release_on_drop();
        let guard = other.read(0).unwrap();
        scope.spawn(|| done.send(other.read(1).map(drop)));
        log.await_a_call();
        thread::sleep(Duration::from_millis(100));
        drop(guard);
        finished
            .recv_timeout(Duration::from_secs(60))
            .unwrap()
            .unwrap();
    });
}

#[test]
fn reading_to_change_pages_does_not_push_out_the_few_clean_ones_in_use() {
    let pool = builder(&Disk::new(1), 128)
        .read_ahead(false)
        .build()
        .unwrap();
    let slow_log = FileOptions::new().write_ahead(|_| {
        thread::sleep(Duration::from_micros(300));
        Ok(())
    });
    let file = create(&pool, "tree", slow_log, 2000);
    let mut random = fastrand::Rng::with_seed(1);
    let mut misses_on_inner_pages = |is_async: bool| {
        let mut misses = 0;
        for _ in 0..400 {
            let (inner, leaf) = (random.u64(..4), random.u64(4..2000));
            misses += u32::from(!file.is_resident(inner));
            assert_filled(&file, inner, 0);
            let leaf = match is_async {
                true => block_on(file.read_async(leaf)),
                false => file.read(leaf),
            };
            leaf.unwrap().upgrade().unwrap().into_guard().set_lsn(1);
        }
        misses
    };
    for is_async in [false, true] {
        // A machine that stalls the writer's thread can cost them too, so one good round is enough.
        assert!((0..20).any(|_| misses_on_inner_pages(is_async) == 0));
    }
}

#[test]
fn a_pinned_page_moves_down_into_the_frame_of_an_unreaped_prefetch() {
    let pool = pool_on(&Disk::new(1), 4);
    let file = create(&pool, "data", FileOptions::new(), 8);
    assert_filled(&file, 0, 0);
    let pin = file.pin(1).unwrap();
    file.discard(0..1).unwrap();
    file.prefetch([5]).unwrap();
    pool.resize(1).unwrap();
    assert_eq!(pin.read().unwrap()[0], 0);
}
