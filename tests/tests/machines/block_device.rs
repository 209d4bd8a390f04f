//! A loop device with 4 KiB sectors, where the test may create one.

use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bufpool::{ErrorKind, FileOptions, Pool, PoolBuilder};
use bufpool_tests::sandbox::{LoopDevice, in_child};
use bufpool_tests::{PAGE, engines, word};

use crate::assert_round_trip;

/// Odd, so that larger pages leave a sector over.
const SECTORS: u64 = 129;

/// Runs `test` on a new device for each engine. In a child, because a process that another test
/// forks would share an exclusive open for a moment.
fn on_a_device(test: impl Fn(PoolBuilder, &Path, &Path)) {
    in_child(|| {
        for engine in engines() {
            let folder = tempfile::tempdir().unwrap();
            let backing = folder.path().join("backing");
            std::fs::write(&backing, vec![0; SECTORS as usize * PAGE]).unwrap();
            let Some(device) = LoopDevice::with_4_kib_sectors(&backing) else {
                return;
            };
            let builder = Pool::builder().frames(8).engine(engine);
            test(builder, &device.0, folder.path());
        }
    });
}

#[test]
fn pages_smaller_than_a_sector_are_refused_at_open() {
    on_a_device(|builder, device, _| {
        let pool = builder.page_size(512).build().unwrap();
        let error = pool.open(device, FileOptions::new()).unwrap_err();
        assert!(error.to_string().contains("multiples of 4096"), "{error}");
        assert_eq!(error.path(), Some(device));
    });
}

#[test]
fn a_device_is_opened_exclusively() {
    on_a_device(|builder, device, _| {
        // The claim that `mount` and `mkfs` make.
        let claim = || {
            let mut options = std::fs::File::options();
            options.read(true).custom_flags(libc::O_EXCL).open(device)
        };
        let pool = builder.build().unwrap();
        let refusal = |options| pool.open(device, options).unwrap_err().kind();

        let file = pool.open(device, FileOptions::new()).unwrap();
        assert_eq!(claim().unwrap_err().raw_os_error(), Some(libc::EBUSY));
        assert_eq!(refusal(FileOptions::new()), ErrorKind::Locked);
        assert_eq!(
            refusal(FileOptions::new().read_only(true)),
            ErrorKind::Locked
        );
        file.close().unwrap();

        let _claimed = claim().unwrap();
        assert_eq!(refusal(FileOptions::new()), ErrorKind::Locked);
    });
}

#[test]
fn a_device_keeps_its_size_in_whole_pages() {
    on_a_device(|builder, device, _| {
        let pool = builder.page_size(2 * PAGE).build().unwrap();
        let file = pool.open(device, FileOptions::new()).unwrap();
        let pages = SECTORS / 2;
        assert!(file.is_direct());
        file.set_page_count(pages).unwrap();
        for refused in [
            file.set_page_count(pages - 1),
            file.set_page_count(pages + 1),
            file.write_at(file.len(), b"more"),
        ] {
            assert_eq!(refused.unwrap_err().kind(), ErrorKind::InvalidArgument);
        }
        assert_eq!(file.page_count(), pages);
        assert_eq!(file.read(pages).unwrap_err().kind(), ErrorKind::OutOfRange);
        assert_round_trip(&file, 1);
    });
}

#[test]
fn discarded_pages_of_a_device_are_zeros() {
    on_a_device(|builder, device, folder| {
        let pool = builder.build().unwrap();
        let file = pool.open(device, FileOptions::new()).unwrap();
        assert_round_trip(&file, 1);
        file.write(20).unwrap().fill(0xff);
        let discarded = 10..50;
        file.discard(discarded.clone()).unwrap();
        file.flush().unwrap();

        let stored = std::fs::read(folder.join("backing")).unwrap();
        for (page, stored) in (0..).zip(stored.chunks(PAGE)) {
            assert!(*file.read(page).unwrap() == *stored, "page {page}");
            if discarded.contains(&page) {
                assert!(stored == [0; PAGE], "page {page}");
            } else {
                assert_eq!(word(stored), page + 1);
            }
        }
    });
}

#[test]
fn double_write_repairs_a_device_from_a_side_file_of_its_own() {
    const TORN: u64 = 5;
    on_a_device(|builder, device, folder| {
        let pool = builder.page_size(2 * PAGE).build().unwrap();
        let checked = FileOptions::new().checksums(true);
        let pathless = checked.clone().double_write(true);
        let error = pool.open(device, pathless).unwrap_err();
        assert!(error.to_string().contains("double_write_path"), "{error}");

        let side = folder.join("side");
        let protected = checked.clone().double_write_path(&side);
        let file = pool.open(device, protected.clone()).unwrap();
        file.write(TORN).unwrap().fill(0x77);
        file.flush().unwrap();
        let side_before_the_cut = std::fs::read(&side).unwrap();
        file.close().unwrap();

        // What a power cut in the middle of that write leaves: its second sector never came.
        std::fs::write(&side, side_before_the_cut).unwrap();
        let raw = std::fs::File::options().write(true).open(device).unwrap();
        raw.write_all_at(&[0; PAGE], (2 * TORN + 1) * PAGE as u64)
            .unwrap();
        raw.sync_all().unwrap();

        let file = pool.open(device, checked).unwrap();
        assert_eq!(file.read(TORN).unwrap_err().kind(), ErrorKind::Corrupt);
        file.close().unwrap();
        let file = pool.open(device, protected).unwrap();
        assert!(file.read(TORN).unwrap().iter().all(|&byte| byte == 0x77));
    });
}
