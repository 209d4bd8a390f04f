//! The machine does what the other tests rely on. These use no pool.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::thread;
use std::time::Duration;

use bufpool_tests::PAGE;
use bufpool_tests::machine::{FileSystem, Machine, SECTOR_BYTES, Weather};
use bufpool_tests::victim::Victim;

use crate::{holding_marked_writes, marked, on_each_file_system, store};

#[repr(align(4096))]
struct Block([u8; PAGE]);

fn marked_block() -> Block {
    Block(marked(PAGE).try_into().unwrap())
}

/// A durable file of ones, opened for direct I/O.
fn file_of_ones(machine: &Machine, blocks: usize) -> File {
    let path = store(machine, "data", &vec![1; blocks * PAGE]);
    let mut access = File::options();
    access.read(true).write(true).custom_flags(libc::O_DIRECT);
    access.open(path).unwrap()
}

#[test]
fn reads_and_writes_overtake_a_slow_write() {
    on_each_file_system(|machine| {
        let file = file_of_ones(machine, 2);
        // Until the cut, in effect.
        machine.set_weather(holding_marked_writes(Duration::from_secs(300)));
        thread::scope(|scope| {
            scope.spawn(|| file.write_all_at(&marked_block().0, 0).unwrap());
            machine.wait_until(|status| status.marked_writes_in_flight == 1);
            let mut block = Block([0; PAGE]);
            file.read_exact_at(&mut block.0, 0).unwrap();
            file.write_all_at(&block.0, PAGE as u64).unwrap();
            let status = machine.status();
            machine.cut_power();
            assert_eq!(block.0, [1; PAGE]);
            assert_eq!(status.marked_writes_in_flight, 1);
            assert!(status.overtaking_reads > 0 && status.overtaking_writes > 0);
        });
    });
}

#[test]
fn a_cut_keeps_what_was_flushed_and_some_of_the_rest() {
    const BLOCKS: usize = 32;
    on_each_file_system(|machine| {
        // A cut may drop every write that was not flushed.
        let saw_every_fate = (0..20).any(|_| {
            let file = file_of_ones(machine, BLOCKS + 1);
            let twos = Block([2; PAGE]);
            for block in 0..BLOCKS {
                file.write_all_at(&twos.0, (block * PAGE) as u64).unwrap();
            }
            machine.cut_power();
            file.write_all_at(&twos.0, (BLOCKS * PAGE) as u64).unwrap();
            file.sync_all().unwrap();
            drop(file);
            machine.restart();

            let stored = fs::read(machine.path().join("data")).unwrap();
            assert_eq!(stored[BLOCKS * PAGE..], [1; PAGE]);
            for sector in stored.chunks(SECTOR_BYTES) {
                assert!(sector == [1; SECTOR_BYTES] || sector == [2; SECTOR_BYTES]);
            }
            let fates = [(true, false), (false, true), (true, true)];
            fates.into_iter().all(|fate| {
                let mut blocks = stored[..BLOCKS * PAGE].chunks(PAGE);
                blocks.any(|block| (block.contains(&1), block.contains(&2)) == fate)
            })
        });
        assert!(saw_every_fate);
    });
}

#[test]
fn only_marked_transfers_fail() {
    on_each_file_system(|machine| {
        let file = file_of_ones(machine, 2);
        let mut block = marked_block();
        file.write_all_at(&block.0, 0).unwrap();
        machine.set_weather(Weather {
            marked_write_failures: 1.0,
            marked_read_failures: 1.0,
            ..Weather::default()
        });
        file.write_all_at(&block.0, 0).unwrap_err();
        file.read_exact_at(&mut block.0, 0).unwrap_err();
        file.read_exact_at(&mut block.0, PAGE as u64).unwrap();
        file.write_all_at(&block.0, 0).unwrap();
        file.sync_all().unwrap();
    });
}

/// The write lands without its length, and growth then zeroes what lies past the old end.
#[test]
fn a_failed_write_past_the_end_can_tear_there() {
    const END: usize = 900;
    on_each_file_system(|machine| {
        let mut torn = marked(PAGE);
        torn[END..].fill(0);
        let has_torn = (0..50).any(|_| {
            let file = file_of_ones(machine, 1);
            file.set_len(END as u64).unwrap();
            file.sync_all().unwrap();
            machine.set_weather(Weather {
                marked_write_failures: 1.0,
                ..Weather::default()
            });
            let mut block = marked_block();
            file.write_all_at(&block.0, 0).unwrap_err();
            machine.set_weather(Weather::default());
            file.set_len(2 * PAGE as u64).unwrap();
            file.read_exact_at(&mut block.0, 0).unwrap();
            block.0 == *torn
        });
        assert!(has_torn);
    });
}

#[test]
fn a_killed_test_leaves_no_device_behind() {
    if let Some((note, kind)) = Victim::orders() {
        let machine = Machine::new(0, FileSystem::ALL[kind as usize]).unwrap();
        let file = file_of_ones(&machine, 1);
        let device = file.metadata().unwrap().dev();
        let (major, minor) = (libc::major(device), libc::minor(device));
        // This changes whenever the loop device is attached or detached.
        let counter = format!("/sys/dev/block/{major}:{minor}/diskseq");
        let sequence = fs::read_to_string(&counter).unwrap();
        let folder = machine.path().display();
        fs::write(note, format!("{counter}\n{folder}\n{sequence}")).unwrap();
        machine.set_weather(holding_marked_writes(Duration::from_millis(50)));
        loop {
            Victim::report(0);
            file.write_all_at(&marked_block().0, 0).unwrap();
        }
    }
    for (kind, file_system) in FileSystem::ALL.into_iter().enumerate() {
        if Machine::new(0, file_system).is_none() {
            continue;
        }
        let note = tempfile::NamedTempFile::new().unwrap();
        let mut victim = Victim::spawn(note.path(), kind as u64);
        victim.await_reports(2);
        victim.kill();
        let note = fs::read_to_string(note).unwrap();
        let [counter, folder, sequence] = note.lines().collect::<Vec<_>>()[..] else {
            panic!("{note}");
        };
        let is_attached = || {
            let now = fs::read_to_string(counter);
            now.is_ok_and(|now| now.trim() == sequence)
        };
        let mut waits = (0..60_000).map(|_| thread::sleep(Duration::from_millis(1)));
        assert!(waits.any(|()| !is_attached()), "{counter} has not changed");
        fs::remove_dir(folder).unwrap();
    }
}
