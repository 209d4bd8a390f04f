//! A truncation that meets a sync, or a failing disk.

use std::time::Duration;

use bufpool::{DirectIo, FileOptions};
use bufpool_tests::PAGE;
use bufpool_tests::machine::Weather;

use crate::{after_a_cut, holding_marked_writes, marked, store, with_each_engine};

/// The kernel lets a truncation drop the cached writes that a running sync was to store.
#[test]
fn a_flush_beside_a_truncation_stores_the_writes_or_the_truncation() {
    with_each_engine(PAGE, |machine, pool| {
        for kept in [0, 100].repeat(5) {
            let path = store(machine, "data", &[1; 1000]);
            let options = FileOptions::new().direct(DirectIo::Off);
            let file = pool.open(&path, options).unwrap();
            // Only this write grows the file, and it needs no new block, so nothing else is logged.
            file.write(0).unwrap().copy_from_slice(&marked(PAGE));
            machine.set_weather(holding_marked_writes(Duration::from_millis(30)));
            std::thread::scope(|scope| {
                let flush = scope.spawn(|| file.flush().map(|()| machine.cut_power()));
                machine.wait_until(|it| it.marked_writes_in_flight > 0 || flush.is_finished());
                file.set_len(kept as u64).unwrap();
                flush.join().unwrap().unwrap();
            });
            drop(file);
            let stored = after_a_cut(machine, &path).len();
            assert!([PAGE, kept].contains(&stored), "{stored} bytes");
        }
    });
}

/// The file is cut short, and then the write of its last block fails.
#[test]
fn a_truncation_that_fails_half_way_never_shows_zeros_for_the_old_pages() {
    with_each_engine(PAGE, |machine, pool| {
        let path = store(machine, "data", &marked(3 * PAGE));
        let options = FileOptions::new().direct(DirectIo::Require);
        let file = pool.open(&path, options).unwrap();
        file.overwrite(2).unwrap().fill(2);
        machine.set_weather(Weather {
            marked_write_failures: 1.0,
            ..Weather::default()
        });
        file.set_len(1000).unwrap_err();
        machine.set_weather(Weather::default());
        // This would bring the old length back, over a hole.
        let _ = file.write_back();
        if let Ok(page) = file.read(1) {
            assert!(*page == *marked(PAGE));
        }
    });
}
