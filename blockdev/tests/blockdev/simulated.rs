//! The simulated disk's own promises.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};

use blockdev::Direction::{Read, Write};
use blockdev::sim::{Disk, Fault, SECTOR_BYTES};
use blockdev::{Device, Engine, Request};

use crate::support::*;

const PATH: &str = "data";
const SEEDS: std::ops::Range<u64> = 0..100;

fn open(engine: &Engine) -> Device {
    engine
        .open(PATH.as_ref(), &creating().block_bytes(BLOCK))
        .unwrap()
}

/// A disk with one file, which durably holds `bytes`.
fn disk_holding(seed: u64, bytes: &[u8]) -> (Disk, Engine, Device) {
    let disk = Disk::new(seed);
    let engine = Engine::simulated(disk.clone());
    let device = open(&engine);
    write(&engine, &device, 0, bytes).unwrap();
    device.sync().unwrap();
    (disk, engine, device)
}

#[test]
fn a_power_cut_keeps_drops_or_tears_only_what_was_unsynced() {
    let mut new_sector_counts = BTreeSet::new();
    for seed in SEEDS {
        let (disk, engine, device) = disk_holding(seed, &[1; 2 * BLOCK]);
        write(&engine, &device, BLOCK, &[2; BLOCK]).unwrap();
        assert_eq!(disk.durable_image(PATH).unwrap(), [1; 2 * BLOCK]);
        disk.power_cut();
        assert!(device.size_bytes().is_err() && read(&engine, &device, 0, BLOCK).is_err());

        let image = read(&engine, &open(&engine), 0, 2 * BLOCK).unwrap();
        assert_eq!(image, disk.durable_image(PATH).unwrap());
        assert_eq!(image[..BLOCK], [1; BLOCK], "seed {seed}");
        let count = |value| {
            image[BLOCK..]
                .chunks(SECTOR_BYTES)
                .filter(|sector| *sector == [value; SECTOR_BYTES])
                .count()
        };
        assert_eq!(count(1) + count(2), 8, "seed {seed}");
        new_sector_counts.insert(count(2));
    }
    assert!(
        [0, 4, 8]
            .iter()
            .all(|count| new_sector_counts.contains(count))
    );
}

#[test]
fn a_power_cut_keeps_or_drops_size_changes_and_zeroed_ranges() {
    let outcomes = SEEDS.map(|seed| {
        let (disk, _engine, device) = disk_holding(seed, &[1; 2 * BLOCK]);
        device.zero_range(0, BLOCK as u64).unwrap();
        device.set_size_bytes(BLOCK as u64).unwrap();
        disk.power_cut();
        let image = disk.live_image(PATH).unwrap();
        (image.len() / BLOCK, image[0])
    });
    assert_eq!(
        outcomes.collect::<BTreeSet<_>>(),
        [(1, 0), (1, 1), (2, 0), (2, 1)].into()
    );
}

#[test]
fn a_dropped_truncation_may_still_zero_the_rest_of_its_block() {
    let outcomes = SEEDS.map(|seed| {
        let (disk, _engine, device) = disk_holding(seed, &[1; 2 * BLOCK]);
        device.set_size_bytes(100).unwrap();
        disk.power_cut();
        let image = disk.live_image(PATH).unwrap();
        (image.len(), image.iter().filter(|&&byte| byte == 0).count())
    });
    assert_eq!(
        outcomes.collect::<BTreeSet<_>>(),
        [(100, 0), (2 * BLOCK, 0), (2 * BLOCK, BLOCK - 100)].into()
    );
}

#[test]
fn a_scheduled_cut_replaces_the_chosen_operation_and_loses_unsynced_files() {
    let disk = Disk::new(0);
    let engine = Engine::simulated(disk.clone());
    let device = open(&engine);
    disk.power_cut_after(1);
    write(&engine, &device, 0, &[1; BLOCK]).unwrap();
    assert_eq!((disk.power_cuts(), disk.paths().len()), (0, 1));
    device.sync().unwrap_err();
    assert_eq!(
        (disk.power_cuts(), disk.operations(), disk.paths().len()),
        (1, 1, 0)
    );

    let successor = open(&engine);
    assert_ne!(successor.identity(), device.identity());
    drop(device);
    assert_eq!(
        disk.remove(PATH).unwrap_err().kind(),
        ErrorKind::ResourceBusy
    );
    assert_round_trip(&engine, &successor);
}

#[test]
fn a_failed_sync_poisons_and_its_loss_shows_after_reopening() {
    let losses = SEEDS.filter(|&seed| {
        let (disk, engine, device) = disk_holding(seed, &[1; BLOCK]);
        write(&engine, &device, 0, &[2; BLOCK]).unwrap();
        disk.set_fault_rate(Fault::Sync, 1.0);
        device.sync().unwrap_err();
        disk.clear_faults();
        assert!(device.is_poisoned() && device.clone().sync().is_err());
        assert_eq!(read(&engine, &device, 0, BLOCK).unwrap(), [2; BLOCK]);

        let survived = disk.durable_image(PATH).unwrap();
        device.close();
        let device = open(&engine);
        device.sync().unwrap();
        assert_eq!(read(&engine, &device, 0, BLOCK).unwrap(), survived);
        assert_eq!(disk.durable_image(PATH).unwrap(), survived);
        survived != [2; BLOCK]
    });
    assert!(losses.count() > 0);
}

#[test]
fn short_transfers_are_resumed_across_segments_and_up_to_a_ragged_end() {
    for seed in SEEDS {
        let (disk, engine, device) = disk_holding(seed, &[]);
        disk.set_fault_rate(Fault::ShortTransfer, 1.0);
        let bytes = pattern(0, 5 * BLOCK);
        let mut memory = Buffer::holding(&bytes);
        assert_eq!(
            transfer(&engine, &device, Write, 0, memory.chunks_mut(BLOCK).rev()).unwrap(),
            bytes.len()
        );
        memory.fill(0);
        assert_eq!(
            transfer(&engine, &device, Read, 0, memory.chunks_mut(BLOCK).rev()).unwrap(),
            bytes.len()
        );
        assert!(*memory == bytes, "seed {seed}");

        device.set_size_bytes(3 * BLOCK as u64 + 700).unwrap();
        assert_eq!(
            read(&engine, &device, 0, 5 * BLOCK).unwrap(),
            disk.live_image(PATH).unwrap()
        );
        assert!(disk.fault_count(Fault::ShortTransfer) >= 3);
    }
}

#[test]
fn errors_strike_while_their_rate_is_set_and_a_failed_write_may_land_in_part() {
    let partial_writes = SEEDS.filter(|&seed| {
        let (disk, engine, device) = disk_holding(seed, &[1; BLOCK]);
        for fault in [Fault::Read, Fault::Write, Fault::Resize] {
            disk.set_fault_rate(fault, 1.0);
        }
        read(&engine, &device, 0, BLOCK).unwrap_err();
        write(&engine, &device, 0, &[2; BLOCK]).unwrap_err();
        device.set_size_bytes(0).unwrap_err();
        disk.clear_faults();
        let image = read(&engine, &device, 0, BLOCK).unwrap();
        assert_eq!(image[BLOCK - 1], 1);
        image[0] == 2
    });
    assert!((1..SEEDS.count()).contains(&partial_writes.count()));
}

#[test]
fn a_full_disk_refuses_only_new_sectors() {
    let (disk, engine, device) = disk_holding(0, &[1; BLOCK]);
    disk.set_capacity_bytes(Some(2 * BLOCK as u64));
    device.set_size_bytes(1 << 40).unwrap();
    assert_eq!(
        write(&engine, &device, BLOCK, &[2; 2 * BLOCK])
            .unwrap_err()
            .kind(),
        ErrorKind::StorageFull
    );
    assert_eq!(disk.used_bytes(), 2 * BLOCK as u64);
    write(&engine, &device, 0, &[3; 2 * BLOCK]).unwrap();
    device.zero_range(0, BLOCK as u64).unwrap();
    write(&engine, &device, 9 * BLOCK, &[4; BLOCK]).unwrap();
}

#[test]
fn a_misdirected_write_lands_on_another_block_and_the_observer_sees_where() {
    for seed in SEEDS {
        let (disk, engine, device) = disk_holding(seed, &[1; 4 * BLOCK]);
        let (sender, seen) = mpsc::channel();
        disk.observe_writes(move |path, offset, bytes| {
            sender
                .send((path.to_owned(), offset as usize, bytes.to_vec()))
                .unwrap()
        });
        disk.set_fault_rate(Fault::MisdirectedWrite, 1.0);
        write(&engine, &device, BLOCK, &[2; BLOCK]).unwrap();

        let (path, offset, bytes) = seen.try_recv().unwrap();
        assert!(
            path == *PATH && [0, 2 * BLOCK, 3 * BLOCK].contains(&offset) && bytes == [2; BLOCK]
        );
        let mut expected = [1; 4 * BLOCK];
        expected[offset..][..BLOCK].fill(2);
        assert_eq!(disk.live_image(PATH).unwrap(), expected);
    }
}

#[test]
fn damage_reaches_reads_and_survives_a_power_cut() {
    let (disk, engine, device) = disk_holding(0, &[1; BLOCK]);
    disk.damage(PATH, 5, &[9]).unwrap();
    assert_eq!(read(&engine, &device, 0, BLOCK).unwrap()[4..7], [1, 9, 1]);
    disk.power_cut();
    assert_eq!(disk.live_image(PATH).unwrap()[4..7], [1, 9, 1]);
}

#[test]
fn the_seed_decides_order_faults_and_what_a_cut_leaves() {
    let history = |seed, reorders| {
        let (disk, engine, device) = disk_holding(seed, &pattern(0, 16 * BLOCK));
        disk.set_reordering(reorders);
        disk.set_fault_rate(Fault::Read, 0.3);
        let (mut requests, outcomes) = checked_reads(&device, 0..16);
        engine.submit_and_wait(engine.queue(), &mut requests, &|| false);
        (0..16)
            .for_each(|block| assert!(write(&engine, &device, block * BLOCK, &[0; BLOCK]).is_ok()));
        disk.power_cut();
        (
            outcomes.into_iter().collect::<Vec<_>>(),
            disk.live_image(PATH).unwrap(),
        )
    };
    assert!(history(1, true) == history(1, true));
    assert!(history(1, true) != history(2, true));
    assert!(!history(1, true).0.is_sorted());
    assert!(history(1, false).0.is_sorted());
}

#[test]
fn requests_wait_to_be_reaped_unless_watched() {
    let (_disk, engine, device) = disk_holding(0, &pattern(0, 8 * BLOCK));
    let (mut requests, outcomes) = checked_reads(&device, 0..8);
    let queue = engine.queue();
    engine.submit(queue, &mut requests.split_off(4));
    assert_eq!(outcomes.try_iter().count(), 0);
    let watch = engine.watch();
    assert_eq!(count_right(outcomes.try_iter()), 4);
    engine.submit(queue, &mut requests.split_off(2));
    assert_eq!(count_right(outcomes.try_iter()), 2);
    drop(watch);
    engine.submit(queue, &mut requests.split_off(1));
    assert_eq!(outcomes.try_iter().count(), 0);
    engine.poll(queue);
    assert_eq!(count_right(outcomes.try_iter()), 1);
    engine.submit(queue, &mut requests);
    engine.shutdown();
    assert_eq!(count_right(outcomes.try_iter()), 1);
}

#[test]
fn no_lock_is_held_around_a_completion_a_condition_or_the_observer() {
    // A model checker may switch to another caller of the engine inside any of them.
    let (disk, engine, device) = disk_holding(0, &[]);
    let engine = Arc::new(engine);
    let reenter = {
        let (engine, device) = (Arc::clone(&engine), device.clone());
        move || {
            drop(engine.watch());
            device.sync().is_ok()
        }
    };
    let (in_observer, in_completion) = (reenter.clone(), reenter.clone());
    disk.observe_writes(move |_, _, _| assert!(in_observer()));
    let write = request(
        &device,
        Write,
        0,
        Buffer::holding(&[1; BLOCK]),
        move |_, _| assert!(in_completion()),
    );
    assert!(engine.submit_and_wait(engine.queue(), &mut vec![write], &reenter));
    assert_eq!(disk.durable_image(PATH).unwrap(), [1; BLOCK]);
    disk.observe_writes(|_, _, _| {});
}

#[test]
fn opening_stores_what_the_last_holder_left_unsynced() {
    let (disk, engine, device) = disk_holding(0, &[1; BLOCK]);
    write(&engine, &device, 0, &[2; 2 * BLOCK]).unwrap();
    device.close();
    assert_eq!(disk.durable_image(PATH).unwrap(), [1; BLOCK]);
    open(&engine);
    assert_eq!(disk.durable_image(PATH).unwrap(), [2; 2 * BLOCK]);
}

#[test]
fn a_change_to_part_of_a_block_undoes_a_direct_write_in_flight_to_it() {
    const LEN: u64 = (BLOCK + 2 * SECTOR_BYTES) as u64;
    let changes: [fn(&Device) -> std::io::Result<()>; 4] = [
        |device| device.set_size_bytes(4 * LEN),
        |device| device.set_size_bytes(LEN - 1),
        |device| device.zero_range(LEN - 2, 1),
        |device| device.write_unaligned(LEN, b"tail"),
    ];
    for change in changes {
        for (offset, survives) in [(0, true), (BLOCK, false)] {
            let (disk, engine, device) = disk_holding(0, &[1; LEN as usize]);
            let twos = Buffer::holding(&[2; SECTOR_BYTES]);
            let write = request(&device, Write, offset, twos, |result, _| {
                result.unwrap();
            });
            engine.submit(engine.queue(), &mut vec![write]);
            change(&device).unwrap();
            engine.wait(engine.queue(), &|| false);
            assert_eq!(disk.live_image(PATH).unwrap()[offset] == 2, survives);
        }
    }
}

#[test]
fn the_observers_panic_reaches_the_caller_after_every_completion() {
    /// Writes as it is unwound, like a file that is flushed on drop.
    struct WritesOnDrop<'a>(&'a Engine, &'a Device);
    impl Drop for WritesOnDrop<'_> {
        fn drop(&mut self) {
            write(self.0, self.1, 0, &[3; BLOCK]).unwrap_err();
            self.1.write_unaligned(0, b"tail").unwrap_err();
        }
    }
    let ways: [fn(&Engine, &mut Vec<Request>); 5] = [
        |engine, all| assert!(engine.submit_and_wait(engine.queue(), all, &|| false)),
        |engine, all| {
            engine.submit(engine.queue(), all);
            engine.poll(engine.queue());
        },
        |engine, all| {
            engine.submit(engine.queue(), all);
            drop(engine.watch());
        },
        |engine, all| {
            engine.submit(engine.queue(), all);
            engine.shutdown();
        },
        |engine, all| {
            let first = all.remove(0);
            engine.submit(engine.queue(), all);
            first.run_blocking();
        },
    ];
    for way in ways {
        let (disk, engine, device) = disk_holding(0, &[]);
        disk.observe_writes(|_, _, _| panic!("on purpose"));
        let (sender, outcomes) = mpsc::channel();
        let write = |block| {
            let (sender, buffer) = (sender.clone(), Buffer::zeroed(BLOCK));
            let done = move |result: std::io::Result<_>, _| sender.send(result.is_err()).unwrap();
            request(&device, Write, block * BLOCK, buffer, done)
        };
        let panic = catch_unwind(AssertUnwindSafe(|| {
            let _file = WritesOnDrop(&engine, &device);
            way(&engine, &mut (0..4).map(write).collect());
        }));
        assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"on purpose"));
        assert_eq!(outcomes.try_iter().collect::<Vec<_>>(), [true; 4]);
    }
}
