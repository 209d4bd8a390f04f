//! The journal fails during one file's sync, and takes a change to another file with it.

use std::time::Duration;

use bufpool::{DirectIo, FileOptions, Pool};
use bufpool_tests::PAGE;
use bufpool_tests::machine::{FileSystem, Machine, Weather};
use bufpool_tests::seeds::number_from_env;

use crate::{holding_marked_writes, marked, on_each_file_system, store};

#[test]
fn no_flush_vouches_for_a_length_that_an_aborted_journal_held() {
    // With its folder moved, the file itself has to be asked.
    for folder in ["before", "after"] {
        on_each_file_system(|machine| {
            let pool = Pool::builder().frames(4).build().unwrap();
            std::fs::create_dir(machine.path().join("before")).unwrap();
            let [first, second] = ["before/first", "before/second"].map(|name| {
                let options = FileOptions::new().create(true);
                let file = pool.open(machine.path().join(name), options).unwrap();
                file.flush().unwrap();
                file
            });
            let folder = machine.path().join(folder);
            std::fs::rename(machine.path().join("before"), &folder).unwrap();
            std::fs::File::open(&folder).unwrap().sync_all().unwrap();

            first.set_page_count(2).unwrap();
            second.set_page_count(2).unwrap();
            machine.set_weather(Weather {
                failures: 1.0,
                ..Weather::default()
            });
            first.flush().unwrap_err();
            machine.set_weather(Weather::default());
            let is_acknowledged = second.flush().is_ok();
            drop((first, second, pool));
            machine.restart();

            let stored = folder.join("second").metadata().unwrap().len();
            assert!(!is_acknowledged || stored > 0);
        });
    }
}

/// The bytes reach the disk, but the file system can no longer record that their block is written.
#[test]
fn a_partial_page_that_is_evicted_as_the_journal_aborts_never_reads_as_zeros() {
    for is_temporary in [false, true] {
        on_each_file_system(|machine| {
            let builder = Pool::builder().frames(2).background_writer(false);
            let pool = builder.build().unwrap();
            let other = store(machine, "other", &[1; 2 * PAGE]);
            let other = pool.open(other, FileOptions::new()).unwrap();
            let options = FileOptions::new().direct(DirectIo::Require).create(true);
            let path = machine.path().join("data");
            let file = pool.open(path, options.temporary(is_temporary)).unwrap();
            let bytes = marked(1000);
            file.write_at(0, &bytes).unwrap();
            let bystander = std::fs::File::create(machine.path().join("bystander")).unwrap();

            machine.set_weather(holding_marked_writes(Duration::from_millis(300)));
            std::thread::scope(|scope| {
                let evictor = scope.spawn(|| drop([0, 1].map(|page| other.read(page))));
                machine.wait_until(|it| it.marked_writes_in_flight > 0 || evictor.is_finished());
                machine.set_weather(Weather {
                    failures: 1.0,
                    ..Weather::default()
                });
                bystander.sync_all().unwrap_err();
                machine.set_weather(Weather::default());
            });

            let mut found = vec![0; bytes.len()];
            let is_read = file.read_at(0, &mut found).is_ok();
            assert!(!is_read || found == bytes, "temporary: {is_temporary}");
        });
    }
}

/// About one round in thirty meets the race.
#[test]
fn no_flush_vouches_for_a_length_while_xfs_shuts_down() {
    let Some(machine) = &Machine::new(0, FileSystem::Xfs) else {
        return;
    };
    for round in 0..number_from_env("BUFPOOL_CUTS").unwrap_or(100) {
        let pool = Pool::builder().frames(16).build().unwrap();
        let path = |number: usize| machine.path().join(number.to_string());
        let options = FileOptions::new().create(true);
        let files: [_; 8] = std::array::from_fn(|it| pool.open(path(it), options.clone()).unwrap());
        machine.set_weather(Weather {
            failures: 0.2,
            ..Weather::default()
        });
        let acknowledged = std::thread::scope(|scope| {
            let growers = files.each_ref().map(|file| {
                scope.spawn(move || {
                    let grow = |&pages: &u64| {
                        let grown = file.set_page_count(pages);
                        grown.and_then(|()| file.flush()).is_ok()
                    };
                    (file.page_count() + 1..).take_while(grow).last()
                })
            });
            growers.map(|grower| grower.join().unwrap().unwrap_or(0))
        });
        machine.cut_power();
        drop((files, pool));
        machine.restart();
        for (number, pages) in acknowledged.into_iter().enumerate() {
            let stored = path(number).metadata().map_or(0, |it| it.len());
            assert!(stored >= pages * PAGE as u64, "round {round}");
        }
    }
}
