//! Recording a pool's accesses.

use std::io::{self, Write};
use std::sync::mpsc;
use std::{fs, thread};

use bufpool::{ErrorKind, FileOptions, Pool};
use bufpool_tests::Fixture;

fn accesses(pool: &Pool) -> u64 {
    let stats = pool.stats();
    stats.hits + stats.prefetch_hits + stats.misses
}

struct Output<F>(F);

impl<F: FnMut() -> io::Result<()>> Write for Output<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0().map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn every_access_between_start_and_finish_is_recorded_once_and_in_order() {
    for policy in ["chameleon", "lru"] {
        let builder = Pool::builder().frames(64).policy(policy.parse().unwrap());
        let Fixture { file, pool, folder } = &Fixture::with(builder, FileOptions::new(), 80);
        // Mostly hits on a few pages, which would not be reported, and misses that move the clock.
        let work = || {
            for round in 0..1000 {
                drop(file.read(round % 3).unwrap());
                drop(file.write(round * 7 % 80).unwrap());
                file.read_optimistic(1, |_| ()).unwrap();
            }
        };
        for name in ["first", "second"] {
            work();
            let (path, before) = (folder.path().join(name), accesses(pool));
            let recording = pool.record(fs::File::create(&path).unwrap()).unwrap();
            let again = pool.record(io::sink()).unwrap_err();
            assert_eq!(again.kind(), ErrorKind::InvalidArgument);
            thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(work))));
            let stats = recording.finish().unwrap();
            assert_eq!((stats.recorded, stats.dropped), (12_000, 0));
            assert_eq!(accesses(pool) - before, 12_000);

            let bytes = fs::read(path).unwrap();
            let entries = &bytes[40 + file.path().as_os_str().len()..];
            let words = entries.as_chunks().0.iter().step_by(2);
            let words: Vec<_> = words.map(|&word| u64::from_le_bytes(word)).collect();
            let count = |kind| words.iter().filter(|&&word| word as u8 == kind).count();
            assert_eq!([1, 2, 9].map(count), [8000, 4000, 1]);
            // A thread may be stopped between reading the clock and pushing its entry.
            let late = words.windows(2).filter(|pair| pair[1] >> 8 < pair[0] >> 8);
            assert!(late.count() < 100);
        }
    }
}

#[test]
fn a_stuck_output_holds_up_no_access_and_what_is_dropped_is_counted() {
    const ACCESSES: u64 = 1_000_000;
    let Fixture { file, pool, folder } = &Fixture::new(8, 1);
    let (release, released) = mpsc::channel::<()>();
    let recording = pool.record(Output(move || {
        _ = released.recv();
        Ok(())
    }));
    (0..ACCESSES).for_each(|_| drop(file.read(0).unwrap()));
    let other = pool.open(folder.path().join("other"), FileOptions::new().create(true));
    other.unwrap().close().unwrap();
    drop(release);
    let stats = recording.unwrap().finish().unwrap();
    assert!(stats.dropped > 0);
    assert_eq!(stats.recorded + stats.dropped, ACCESSES);
}

#[test]
fn a_failed_output_is_reported_and_spares_the_pool() {
    let Fixture { file, pool, .. } = &Fixture::new(8, 1);
    let full = || Err(io::ErrorKind::StorageFull.into());
    let recording = pool.record(Output(full)).unwrap();
    while recording.stats().is_ok() {
        file.write(0).unwrap()[0] = 7;
    }
    file.write(0).unwrap()[0] = 8;
    let error = recording.finish().unwrap_err();
    assert_eq!(error.io_error().unwrap().kind(), io::ErrorKind::StorageFull);

    let recording = pool.record(Output(|| panic!("on purpose"))).unwrap();
    assert_eq!(file.read(0).unwrap()[0], 8);
    assert_eq!(recording.finish().unwrap_err().kind(), ErrorKind::Io);
}
