//! Something else happens to a file while the disk sits on one of its writes.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use bufpool::{DirectIo, File, FileOptions, Result};
use bufpool_tests::victim::Victim;
use bufpool_tests::{PAGE, engines};

use crate::{
    after_a_cut, contents, holding_marked_writes, marked, on_each_file_system, pool_of, store,
    with_each_engine,
};

const ACCESSES: [DirectIo; 2] = [DirectIo::Require, DirectIo::Off];

#[test]
fn a_killed_writers_write_does_not_land_on_its_successors() {
    /// Long enough for the successor to be done, if nothing makes it wait.
    const DELAY: Duration = Duration::from_millis(400);
    let cases = engines().into_iter();
    let cases: Vec<_> = cases
        .flat_map(|engine| ACCESSES.map(|direct| (engine, direct)))
        .collect();
    let open = |path: &_, case: usize| {
        let (engine, direct) = cases[case];
        let options = FileOptions::new().direct(direct);
        pool_of(engine, PAGE).open(path, options).unwrap()
    };
    if let Some((path, case)) = Victim::orders() {
        let file = open(&path, case as usize);
        Victim::report(0);
        loop {
            // Two, since the pool may make a lone transfer with a blocking call.
            for page in [0, 2] {
                file.overwrite(page).unwrap().copy_from_slice(&marked(PAGE));
            }
            file.flush().unwrap();
        }
    }
    on_each_file_system(|machine| {
        for (case, setup) in cases.iter().enumerate() {
            let path = store(machine, "data", &[1; 3 * PAGE]);
            machine.set_weather(holding_marked_writes(DELAY));
            let mut victim = Victim::spawn(&path, case as u64);
            victim.await_reports(1);
            machine.wait_until(|status| status.marked_writes_in_flight > 0);
            victim.kill();

            let file = open(&path, case);
            let in_flight = machine.status().marked_writes_in_flight;
            file.overwrite(0).unwrap().fill(2);
            let shown = contents(&file);
            file.close().unwrap();
            machine.wait_until(|status| status.in_flight == 0);
            // Whatever landed late is now made durable too.
            store(machine, "other", &[1]);
            assert!(after_a_cut(machine, &path) == shown, "{setup:?}");
            assert_eq!(in_flight, 0, "{setup:?}");
        }
    });
}

const SMALL_PAGE: usize = 512;

/// Makes `change` to a file whose last block holds pages 8 to 11, while page 8 is on its way to the
/// disk. `expect` makes the same change to plain bytes.
fn beside_a_slow_write(change: impl Fn(&File) -> Result<()>, expect: impl Fn(&mut Vec<u8>)) {
    /// Long enough for the kernel to read the block meanwhile.
    const DELAY: Duration = Duration::from_millis(50);
    with_each_engine(SMALL_PAGE, |machine, pool| {
        // With the mark in it, a stale copy of the block is as slow as the page, and lands after it.
        let mut expected = marked(12 * SMALL_PAGE);
        let path = store(machine, "data", &expected);
        let options = FileOptions::new().direct(DirectIo::Require);
        let file = pool.open(&path, options).unwrap();
        // The kernel locks the file throughout a blocking write, which a lone one may be, and ext4
        // throughout its first. So there are two, and they repeat until both are seen in flight.
        const PAGES: [usize; 2] = [0, 8];
        let were_seen = AtomicBool::new(false);
        let mut rewrite_until_seen = || {
            for version in (0..=u8::MAX).take_while(|_| !were_seen.load(SeqCst)) {
                for page in PAGES {
                    file.write(page as u64).unwrap()[0] = version;
                    expected[page * SMALL_PAGE] = version;
                }
                file.flush().unwrap();
            }
        };

        machine.set_weather(holding_marked_writes(DELAY));
        thread::scope(|scope| {
            scope.spawn(&mut rewrite_until_seen);
            machine.wait_until(|status| status.marked_writes_in_flight == PAGES.len() as u64);
            were_seen.store(true, SeqCst);
            change(&file).unwrap();
            file.write_back().unwrap();
        });
        expect(&mut expected);
        file.close().unwrap();
        assert!(after_a_cut(machine, &path) == expected);
    });
}

#[test]
fn growing_keeps_a_write_to_the_last_block() {
    beside_a_slow_write(
        |file| file.set_page_count(13),
        |bytes| bytes.resize(13 * SMALL_PAGE, 0),
    );
}

#[test]
fn truncating_keeps_a_write_to_the_last_block() {
    beside_a_slow_write(|file| file.set_len(5200), |bytes| bytes.truncate(5200));
}

#[test]
fn discarding_keeps_a_write_to_the_same_block() {
    beside_a_slow_write(
        |file| file.discard(10..11),
        |bytes| bytes[10 * SMALL_PAGE..11 * SMALL_PAGE].fill(0),
    );
}

#[test]
fn a_partial_last_page_keeps_a_write_to_the_same_block() {
    beside_a_slow_write(
        |file| file.write_at(file.len(), &[2; 100]),
        |bytes| bytes.extend([2; 100]),
    );
}
