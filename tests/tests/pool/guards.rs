//! What guards promise, and what the pool does when they hold everything.

use bufpool::{ErrorKind, FileOptions, Pool, Upgrade};
use bufpool_tests::{Fixture, PAGE, engines, set_word, word};
use futures::FutureExt;
use futures::executor::block_on;

#[test]
fn with_every_frame_pinned_a_miss_is_a_typed_error() {
    for engine in engines() {
        let fixture = Fixture::numbered(Pool::builder().frames(4).engine(engine), 100);
        let file = &fixture.file;
        let mut readers: Vec<_> = [0, 10, 20, 20]
            .iter()
            .map(|&page| file.read(page).unwrap())
            .collect();
        let _writer = file.write(30).unwrap();

        for error in [
            file.read(50).unwrap_err(),
            file.overwrite(50).unwrap_err(),
            block_on(file.read_async(50)).unwrap_err(),
        ] {
            assert!(
                matches!(
                    error.kind(),
                    ErrorKind::AllFramesPinned {
                        frames: 4,
                        guards: 5,
                        ..
                    }
                ),
                "{error}"
            );
            assert_eq!((error.path(), error.page()), (Some(file.path()), Some(50)));
        }
        assert_eq!(word(&file.read(10).unwrap()), 10);
        drop(readers.remove(0));
        assert_eq!(word(&file.read(50).unwrap()), 50);
    }
}

#[test]
fn an_idle_stream_or_future_does_not_keep_the_last_frames() {
    let fixture = Fixture::numbered(Pool::builder().frames(8).read_ahead(false), 100);
    let file = &fixture.file;
    let mut stream = file.stream(50..60);
    stream.start();
    let mut future = Box::pin(file.read_async(70));
    drop((&mut future).now_or_never());
    let guards: Vec<_> = (0..8).map(|page| file.read(page).unwrap()).collect();
    drop(guards);
    assert!(stream.map(|page| word(&page.unwrap())).eq(50..60));
}

#[test]
fn overwriting_reads_nothing_and_starts_from_zeros() {
    let fixture = Fixture::numbered(Pool::builder().frames(2), 10);
    drop(fixture.file.read(9).unwrap());
    for page in [9, 0, 1, 2, 3] {
        assert_eq!(*fixture.file.overwrite(page).unwrap(), [0; PAGE]);
    }
    assert_eq!(fixture.pool.stats().device_reads, 1);
    fixture.file.flush().unwrap();
    assert_eq!(fixture.on_disk()[..4 * PAGE], [0; 4 * PAGE]);
}

#[test]
fn a_write_guard_that_changes_nothing_costs_no_write() {
    let fixture = Fixture::numbered(Pool::builder().frames(2), 10);
    assert_eq!(word(&fixture.file.write(3).unwrap()), 3);
    fixture.file.flush().unwrap();
    assert_eq!(fixture.pool.stats().device_writes, 0);
}

#[test]
fn try_forms_never_wait() {
    let fixture = Fixture::numbered(Pool::builder().frames(4), 10);
    let file = &fixture.file;
    assert!(file.try_read(1).unwrap().is_none() && file.try_write(1).unwrap().is_none());
    assert_eq!(fixture.pool.stats().device_reads, 0);

    let reader = file.read(1).unwrap();
    assert!(file.try_read(1).unwrap().is_some() && file.try_write(1).unwrap().is_none());
    drop(reader);
    let _writer = file.try_write(1).unwrap().unwrap();
    assert!(file.try_read(1).unwrap().is_none() && file.try_write(1).unwrap().is_none());
}

#[test]
fn reading_if_resident_leaves_the_policy_alone() {
    let fixture = Fixture::numbered(Pool::builder().frames(2).policy("lru".parse().unwrap()), 10);
    let file = &fixture.file;
    drop((file.read(1).unwrap(), file.read(5).unwrap()));
    let before = fixture.pool.stats();
    assert_eq!(word(&file.read_if_resident(1).unwrap().unwrap()), 1);
    assert!(file.read_if_resident(2).unwrap().is_none());
    assert_eq!(fixture.pool.stats(), before);
    drop(file.read(8).unwrap());
    assert!(!file.is_resident(1) && file.is_resident(5));
}

#[test]
fn upgrade_and_downgrade_keep_the_latch() {
    let fixture = Fixture::new(4, 1);
    let file = &fixture.file;
    let (first, second) = (file.read(0).unwrap(), file.read(0).unwrap());
    let first = first.try_upgrade().unwrap_err();
    drop(second);
    let mut writer = first.try_upgrade().unwrap();
    set_word(&mut writer, 7);
    let reader = writer.downgrade();
    assert!(file.try_write(0).unwrap().is_none());
    assert_eq!((word(&reader), word(&file.read(0).unwrap())), (7, 7));
    file.flush().unwrap();
    assert_eq!(word(&fixture.on_disk()), 7);
}

#[test]
fn of_two_upgraders_one_learns_of_the_other() {
    let fixture = Fixture::new(4, 1);
    let readers = [fixture.file.read(0).unwrap(), fixture.file.read(0).unwrap()];
    let mut outcomes = std::thread::scope(|scope| {
        let upgrade = |reader: bufpool::ReadGuard| {
            let (changed, mut writer) = match reader.upgrade().unwrap() {
                Upgrade::Unchanged(writer) => (false, writer),
                Upgrade::MayHaveChanged(writer) => (true, writer),
            };
            writer[0] += 1;
            (changed, writer[0])
        };
        readers
            .map(|reader| scope.spawn(move || upgrade(reader)))
            .map(|thread| thread.join().unwrap())
    });
    outcomes.sort();
    assert_eq!(outcomes, [(false, 1), (true, 2)]);
}

#[test]
fn an_optimistic_read_that_a_writer_crosses_runs_again() {
    let fixture = Fixture::new(4, 1);
    let file = &fixture.file;
    set_word(&mut file.write(0).unwrap(), 1);
    let mut runs = 0;
    let seen = file.read_optimistic(0, |view| {
        let seen = view.get(0).map(u64::from_le_bytes);
        runs += 1;
        if runs == 1 {
            set_word(&mut file.write(0).unwrap(), 2);
        }
        assert_eq!(
            (view.get::<2>(PAGE - 1), view.get::<1>(usize::MAX)),
            (None, None)
        );
        seen
    });
    assert_eq!((seen.unwrap(), runs), (Some(2), 2));
}

#[test]
fn a_dropped_writer_future_lets_readers_in_again() {
    let fixture = Fixture::new(4, 1);
    let file = &fixture.file;
    let _reader = file.read(0).unwrap();
    let mut writer = Box::pin(file.write_async(0));
    assert!((&mut writer).now_or_never().is_none());
    assert!(file.try_read(0).unwrap().is_none());
    drop(writer);
    assert!(file.try_read(0).unwrap().is_some());
}

#[test]
fn leaked_guards_neither_hang_the_files_drop_nor_lose_the_page() {
    let Fixture { file, pool, folder } = Fixture::new(4, 4);
    let mut writer = file.write(0).unwrap();
    set_word(&mut writer, 9);
    std::mem::forget(writer);
    let refusal = loop {
        match file.read(1) {
            Ok(reader) => std::mem::forget(reader),
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::InvalidArgument);
    drop(file);

    let file = pool
        .open(folder.path().join("data"), FileOptions::new())
        .unwrap();
    let all: Vec<_> = (0..4).map(|page| file.read(page).unwrap()).collect();
    assert_eq!(word(&all[0]), 9);
}

#[test]
fn a_future_that_is_left_unpolled_does_not_keep_its_frame_from_other_futures() {
    let fixture = Fixture::numbered(Pool::builder().frames(2), 10);
    let file = &fixture.file;
    let _held = file.read(0).unwrap();
    let mut left = Box::pin(file.read_async(1));
    drop((&mut left).now_or_never());
    assert_eq!(word(&block_on(file.read_async(2)).unwrap()), 2);
}

/// Executors whose wakers own their tasks drop them, files and all, from inside the wake-up.
#[test]
fn a_waker_may_own_the_last_handle() {
    use std::pin::Pin;
    use std::sync::{Arc, Mutex};
    use std::task::{Context, Wake, Waker};

    struct Task(Mutex<Pin<Box<dyn Future<Output = ()> + Send>>>);
    impl Wake for Task {
        fn wake(self: Arc<Self>) {}
    }

    for engine in engines() {
        let Fixture { file, pool, folder } =
            Fixture::numbered(Pool::builder().frames(1).engine(engine), 10);
        set_word(&mut file.write(0).unwrap(), 99);
        drop(pool);
        // The only frame is dirty, so the task sleeps until the writer thread has cleaned it.
        let task = Arc::new(Task(Mutex::new(Box::pin(async move {
            drop(file.read_async(5).await)
        }))));
        let waker = Waker::from(task.clone());
        let _ = task
            .0
            .lock()
            .unwrap()
            .as_mut()
            .poll(&mut Context::from_waker(&waker));
        drop((task, waker));

        let other = Pool::builder().frames(1).build().unwrap();
        let reopened = loop {
            match other.open(folder.path().join("data"), FileOptions::new()) {
                Err(error) if error.kind() == ErrorKind::Locked => std::thread::yield_now(),
                opened => break opened.unwrap(),
            }
        };
        assert_eq!(word(&reopened.read(0).unwrap()), 99);
    }
}
