//! Pages that are appended, and that the device has yet to hear of.

use std::collections::BTreeSet;
use std::thread;

use bufpool::sim::{Disk, Fault};
use bufpool::{ErrorKind, FileOptions};
use bufpool_tests::{Fixture, PAGE, set_word, word};
use futures::executor::block_on;

use crate::support::{assert_filled, checksummed, create, expect_error, pool_on};

#[test]
fn threads_each_get_pages_of_their_own_on_a_real_file() {
    let fixture = Fixture::new(64, 0);
    let file = &fixture.file;
    let append = |thread: u64| {
        let one = |nth: u64| {
            let mut page = match nth % 8 {
                0 => block_on(file.append_async()).unwrap(),
                _ => file.append().unwrap(),
            };
            assert!(page.iter().all(|&byte| byte == 0));
            let number = page.page();
            set_word(&mut page, number + 1);
            drop(page);
            file.ensure_page_count(number / (thread + 1)).unwrap();
            number
        };
        (0..1000).map(one).collect::<Vec<_>>()
    };
    let numbers: BTreeSet<u64> = thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || append(thread)));
        (threads.into_iter().flat_map(|it| it.join().unwrap())).collect()
    });
    assert!(numbers.into_iter().eq(0..4000));
    assert_eq!(fixture.pool.stats().device_reads, 0);
    file.close().unwrap();
    assert!(fixture.on_disk().chunks(PAGE).map(word).eq(1..=4000));
}

#[test]
fn the_device_gets_one_length_for_many_appends() {
    let disk = Disk::new(1);
    let file = create(&pool_on(&disk, 256), "data", FileOptions::new(), 0);
    let before = disk.operations();
    (0..200).for_each(|_| file.append().unwrap().fill(7));
    assert_eq!((disk.operations(), file.page_count()), (before, 200));
    // No write extends the file.
    let observed = disk.clone();
    disk.observe_writes(move |path, _, _| {
        assert_eq!(observed.live_image(path).unwrap().len(), 200 * PAGE);
    });
    file.flush().unwrap();
    disk.observe_writes(|_, _, _| {});
    assert!(disk.operations() - before < 20);
    assert_eq!(disk.durable_image("data").unwrap(), vec![7; 200 * PAGE]);
}

#[test]
fn appended_pages_read_back_after_eviction_discard_and_dropped_changes() {
    for resize_failures in [0.0, 1.0] {
        let disk = Disk::new(1);
        let file = create(&pool_on(&disk, 8), "data", checksummed(), 0);
        (0..4).for_each(|_| file.append().unwrap().fill(1));
        file.discard(1..2).unwrap();
        assert_filled(&file, 1, 0);
        disk.set_fault_rate(Fault::Resize, resize_failures);
        drop(file.append().unwrap());
        let held = file.append().unwrap().hold().unwrap();
        held.write().unwrap().fill(9);
        held.drop_changes();
        (0..100).for_each(|_| file.append().unwrap().fill(2));
        for (page, byte) in (0..).zip([1, 0, 1, 1, 0, 0, 2]) {
            assert_filled(&file, page, byte);
        }
    }
}

#[test]
fn an_append_completes_a_partial_last_page() {
    let disk = Disk::new(1);
    let file = create(&pool_on(&disk, 1), "data", FileOptions::new(), 0);
    file.write_at(0, b"tail").unwrap();
    assert_eq!(file.append().unwrap().page(), 1);
    assert_eq!(file.len(), 2 * PAGE as u64);
    assert_eq!(file.read(0).unwrap()[..6], *b"tail\0\0");
}

#[test]
fn an_append_that_fails_adds_no_page() {
    let disk = Disk::new(1);
    let pool = pool_on(&disk, 1);
    let file = create(&pool, "data", FileOptions::new(), 1);
    let guard = file.read(0).unwrap();
    let kind = file.append().unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::AllFramesPinned { .. }));
    drop(guard);
    file.close().unwrap();
    expect_error(file.append(), ErrorKind::Closed, "closed");
    let reader = pool.open("data", FileOptions::new().read_only(true));
    let reader = reader.unwrap();
    expect_error(reader.append(), ErrorKind::ReadOnly, "read-only");
    assert_eq!((file.page_count(), reader.page_count()), (1, 1));
}
