//! Owned guards, pins and optimistic guards.

use std::mem::forget;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use bufpool::{ErrorKind, File, FileOptions, Pool};
use bufpool_tests::{Fixture, set_word, word};
use futures::FutureExt;
use futures::executor::block_on;

fn numbered(frames: usize) -> Fixture {
    Fixture::numbered(Pool::builder().frames(frames).read_ahead(false), 64)
}

fn read_all(file: &File) {
    (0..file.page_count()).for_each(|page| drop(file.read(page).unwrap()));
}

#[test]
fn owned_guards_outlive_every_handle_and_move_between_threads() {
    let Fixture { file, pool, folder } = numbered(4);
    let path = file.path().to_owned();
    let mut writer = block_on(file.write_owned_async(1)).unwrap();
    let (reader, mut appended) = (
        file.read_owned(2).unwrap(),
        file.append().unwrap().into_owned(),
    );
    drop((file, pool));
    let work = move || {
        set_word(&mut writer, 100);
        set_word(&mut appended, 101);
        let writer = writer.downgrade();
        assert_eq!((word(&writer), word(&reader), reader.page()), (100, 2, 2));
    };
    thread::spawn(work).join().unwrap();
    let stored = std::fs::read(path).unwrap();
    assert_eq!([1, 64].map(|page| word(&stored[page * 4096..])), [100, 101]);
    drop(folder);
}

#[test]
fn an_owned_guard_latches_and_logs_like_any_other() {
    let Fixture { file, .. } = &numbered(4);
    let mut writer = file.write_owned(1).unwrap();
    assert!(file.try_read(1).unwrap().is_none());
    writer.set_lsn(5);
    let reader = writer.downgrade();
    assert!(file.try_write(1).unwrap().is_none() && file.try_read(1).unwrap().is_some());
    drop(reader);
    assert!(file.try_write(1).unwrap().is_some());
    assert_eq!(file.oldest_unflushed_lsn(), Some(5));
}

#[test]
fn a_pin_keeps_its_page_and_holds_nobody_up() {
    let Fixture { file, pool, .. } = &numbered(4);
    let mut guard = file.write(3).unwrap();
    let (first, second) = (file.pin(3).unwrap(), block_on(file.pin_async(3)).unwrap());
    set_word(&mut guard, 30);
    drop((guard, first));
    assert!(file.try_write(3).unwrap().is_some());
    read_all(file);
    file.flush().unwrap();
    let reads = pool.stats().device_reads;
    set_word(&mut second.write().unwrap(), 31);
    assert_eq!(word(&second.read().unwrap()), 31);
    assert_eq!(pool.stats().device_reads, reads);

    let pins = [0, 1, 2].map(|page| file.pin(page).unwrap());
    let kind = file.read(9).unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::AllFramesPinned { guards: 4, .. }));
    drop(second);
    assert_eq!(word(&file.read(9).unwrap()), 9);
    assert!(!file.is_resident(3) && pins.iter().all(|pin| file.is_resident(pin.page())));
}

#[test]
fn shrinking_moves_pinned_pages_however_cold_or_says_that_they_do_not_fit() {
    let Fixture { file, pool, .. } = &numbered(64);
    read_all(file);
    let pins = [0, 61, 62, 63].map(|page| file.pin(page).unwrap());
    set_word(&mut pins[3].write().unwrap(), 630);
    let error = pool.resize(3).unwrap_err();
    assert!(error.to_string().contains("4 pages are pinned"), "{error}");
    assert_eq!(pool.frames(), 64);
    pool.resize(4).unwrap();
    assert!(file.read(5).is_err());
    assert_eq!(
        pins.each_ref().map(|pin| word(&pin.read().unwrap())),
        [0, 61, 62, 630]
    );
    drop(pins);
    let _all = [1, 2, 3, 4].map(|page| file.read(page).unwrap());
}

#[test]
fn truncating_and_closing_end_a_pin() {
    let Fixture { file, pool, .. } = &numbered(2);
    let old = file.pin(9).unwrap();
    file.set_page_count(5).unwrap();
    assert_eq!(old.read().unwrap_err().kind(), ErrorKind::OutOfRange);
    file.ensure_page_count(10).unwrap();
    let new = file.pin(9).unwrap();
    drop(old);
    read_all(file);
    assert_eq!((pool.gauges().pinned_pages, file.is_resident(9)), (1, true));
    file.close().unwrap();
    assert_eq!(new.read().unwrap_err().kind(), ErrorKind::Closed);
    assert_eq!(new.write().unwrap_err().kind(), ErrorKind::Closed);
}

#[test]
fn an_optimistic_guard_is_current_until_its_page_is_written_evicted_or_moved() {
    let Fixture { file, pool, .. } = &numbered(8);
    // Takes the one frame that the shrink below will leave.
    drop(file.read(0).unwrap());
    set_word(&mut file.write(7).unwrap(), 70);
    let seen = file.optimistic(7).unwrap();
    drop((file.read(7).unwrap(), file.pin(7).unwrap()));
    file.flush().unwrap();
    assert_eq!(
        (seen.get(0), seen.get::<8>(4090)),
        (Some(70u64.to_le_bytes()), None)
    );
    assert!(seen.is_current());
    let writer = seen.upgrade().unwrap().unwrap();
    assert!(!seen.is_current() && seen.upgrade().unwrap().is_none());
    drop(writer);
    assert!(!seen.is_current() && seen.upgrade().unwrap().is_none());

    let seen = block_on(file.optimistic_async(7)).unwrap();
    let pin = file.pin(7).unwrap();
    pool.resize(1).unwrap();
    assert!(!seen.is_current() && seen.get::<8>(0).is_some());
    let seen = file.optimistic(7).unwrap();
    drop(pin);
    [1, 7]
        .into_iter()
        .for_each(|page| drop(file.read(page).unwrap()));
    assert!(!seen.is_current() && seen.upgrade().unwrap().is_none());

    let seen = file.optimistic(7).unwrap();
    file.close().unwrap();
    assert!(!seen.is_current());
    assert_eq!(seen.upgrade().unwrap_err().kind(), ErrorKind::Closed);
}

#[test]
fn leaks_cost_no_more_than_their_frames() {
    let fixture = numbered(8);
    let Fixture { file, pool, .. } = &fixture;
    let other = pool.open(fixture.path("other"), FileOptions::new().create(true));
    let other = other.unwrap();
    other.set_page_count(5).unwrap();
    let kept = other.read_owned(4).unwrap();
    forget(other.read_owned(0).unwrap());
    forget(other.write_owned(1).unwrap());
    forget(other.pin(2).unwrap());
    forget(other.pin(3).unwrap().write().unwrap());
    forget(other.append().unwrap());
    // The last handle releases leaked latches, and must not take the owned one for such.
    drop(other);
    read_all(file);
    assert!(kept.iter().all(|&byte| byte == 0));
    assert_eq!(pool.gauges().pinned_pages, 6);
}

#[test]
fn a_page_can_be_pinned_under_a_peek_that_a_writer_waits_for() {
    let Fixture { file, .. } = &numbered(16);
    file.prefetch([3]).unwrap();
    while !file.is_resident(3) {}
    let peek = file.read_if_resident(3).unwrap().unwrap();
    let mut writer = Box::pin(file.write_async(3));
    assert!((&mut writer).now_or_never().is_none());
    let pin = file.pin_async(3).now_or_never().expect("the pin waits");
    drop(peek);
    drop(block_on(writer).unwrap());
    read_all(file);
    assert_eq!(word(&pin.unwrap().read().unwrap()), 3);
    assert_eq!(file.stats().bytes_read, 64 * 4096);
}

#[test]
fn an_optimistic_upgrade_gives_up_when_the_reader_in_its_way_upgrades() {
    let Fixture { file, .. } = &numbered(4);
    let (reader, sighting) = (file.read(3).unwrap(), file.optimistic(3).unwrap());
    let (sender, receiver) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| sender.send(sighting.upgrade().unwrap().is_none()));
        while file.try_read(3).unwrap().is_some() {}
        // Time to fall asleep, without which this passes in any case.
        thread::sleep(Duration::from_millis(50));
        let _writer = reader.try_upgrade().unwrap();
        assert_eq!(receiver.recv_timeout(Duration::from_secs(60)), Ok(true));
    });
}
