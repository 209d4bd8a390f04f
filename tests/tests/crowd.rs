//! More threads than there are lanes. Lanes belong to the process, so this has one to itself.

use std::sync::Barrier;
use std::{io, thread};

use bufpool_tests::Fixture;

#[test]
fn a_recording_accounts_for_threads_that_share_a_lane() {
    const THREADS: usize = 140;
    let Fixture { file, pool, .. } = &Fixture::new(8, 1);
    let recording = pool.record(io::sink()).unwrap();
    let all_alive = Barrier::new(THREADS);
    let work = || {
        (0..100).for_each(|_| drop(file.read(0).unwrap()));
        all_alive.wait();
    };
    thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(work))));
    let stats = recording.finish().unwrap();
    assert_eq!(stats.recorded + stats.dropped, THREADS as u64 * 100);
}
