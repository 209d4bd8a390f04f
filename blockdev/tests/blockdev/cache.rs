//! The kernel's cache never holds what the disk does not, on ext4, XFS and block devices.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use blockdev::{Device, DirectIo, Engine, EngineKind, OpenOptions};
use sandbox::{fail_with, forbid, in_child};

use crate::mounts::{Disk, FILE_SYSTEMS};
use crate::support::*;

/// Long enough for large folios.
const LEN: usize = 256 * BLOCK;

/// How many of the pages in the first `2 * LEN` bytes the kernel has in its cache.
fn cached_pages(path: &Path) -> usize {
    let (file, mut pages) = (File::open(path).unwrap(), [0; 2 * LEN / BLOCK]);
    let (anywhere, fd) = (std::ptr::null_mut(), file.as_raw_fd());
    // SAFETY: the mapping is new and never read, and `pages` has a byte for each of its pages.
    unsafe {
        let start = libc::mmap(anywhere, 2 * LEN, libc::PROT_READ, libc::MAP_SHARED, fd, 0);
        assert_eq!(libc::mincore(start, 2 * LEN, pages.as_mut_ptr()), 0);
        libc::munmap(start, 2 * LEN);
    }
    pages.iter().filter(|&&page| page & 1 != 0).count()
}

/// Runs `test` on a file of each file system, which durably holds `bytes`.
fn on_each_file_system(bytes: &[u8], test: impl Fn(&Disk, &Path)) {
    for kind in FILE_SYSTEMS {
        if let Some(mut disk) = Disk::new()
            && let Some(path) = disk.file_holding(kind, bytes)
        {
            println!("on {kind}");
            test(&disk, &path);
        }
    }
}

fn assert_changes_leave_nothing_cached(path: &Path) {
    let engine = Engine::new(None).unwrap();
    // Some other program's write is still dirty.
    let mut model = pattern(0, LEN);
    let other = File::options().read(true).write(true).open(path).unwrap();
    other.write_all_at(&model, 0).unwrap();
    let options = OpenOptions::new().direct(DirectIo::Require);
    let device = engine.open(path, &options).unwrap();
    let check = |model: &[u8], step: &str| {
        assert_eq!(cached_pages(path), 0, "{step}");
        let len = model.len().next_multiple_of(BLOCK);
        assert!(read(&engine, &device, 0, len).unwrap() == model, "{step}");
    };
    check(&model, "open");

    for (offset, len) in [(512, 512), (BLOCK + 7, 3 * BLOCK), (8 * BLOCK, BLOCK + 512)] {
        device.zero_range(offset as u64, len as u64).unwrap();
        model[offset..][..len].fill(0);
        check(&model, "zero_range");
        device.write_unaligned(offset as u64 + 1, b"odd").unwrap();
        model[offset + 1..][..3].copy_from_slice(b"odd");
        check(&model, "write_unaligned");
    }
    if device.is_block_device() {
        return;
    }
    let resize = |model: &mut Vec<u8>, len: usize| {
        device.set_size_bytes(len as u64).unwrap();
        model.resize(len, 0);
        check(model, "set_size_bytes");
    };
    for len in [LEN - 512, LEN, LEN - 1000, LEN - 999, LEN + BLOCK, LEN] {
        resize(&mut model, len);
    }
    // Writes, too, can leave the file ending inside a block.
    write(&engine, &device, LEN, &[9; 512]).unwrap();
    model.extend([9; 512]);
    resize(&mut model, LEN + BLOCK);
    device.write_unaligned(model.len() as u64, b"tail").unwrap();
    model.extend(b"tail");
    assert_eq!(device.size_bytes().unwrap(), model.len() as u64);
    resize(&mut model, LEN + 2 * BLOCK);
}

#[test]
fn changes_to_a_direct_file_or_device_leave_nothing_cached() {
    in_child(|| {
        let check_all = || {
            on_each_file_system(&[], |_, path| assert_changes_leave_nothing_cached(path));
            if let Some(disk) = Disk::new() {
                assert_changes_leave_nothing_cached(disk.path());
            }
        };
        check_all();
        // So that the fallbacks run.
        fail_with(libc::SYS_fallocate, libc::EOPNOTSUPP);
        forbid(libc::SYS_sync_file_range);
        check_all();
    });
}

#[test]
fn growth_from_a_whole_block_needs_no_other_system_call() {
    in_child(|| {
        let (engine, scratch) = (Engine::new(None).unwrap(), Scratch::new(0));
        let device = scratch.open(&engine);
        let block_bytes = scratch.path.metadata().unwrap().blksize();
        for call in [
            libc::SYS_lseek,
            libc::SYS_sync_file_range,
            libc::SYS_fdatasync,
        ] {
            forbid(call);
        }
        for len in [16 * block_bytes, 32 * block_bytes, 32 * block_bytes + 1] {
            device.set_size_bytes(len).unwrap();
            write(&engine, &device, 0, &[1; BLOCK]).unwrap();
        }
    });
}

#[test]
fn reads_beside_unaligned_writes_see_the_latest_direct_write() {
    for engine in real_engines() {
        let scratch = Scratch::new(2 * BLOCK);
        let device = scratch.open(&engine);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 0..=u8::MAX {
                    write(&engine, &device, BLOCK, &[round; BLOCK]).unwrap();
                    device.write_unaligned(BLOCK as u64, &[round]).unwrap();
                    assert!(read(&engine, &device, BLOCK, BLOCK).unwrap() == [round; BLOCK]);
                }
            });
            while !writer.is_finished() {
                let both = read(&engine, &device, 0, 2 * BLOCK).unwrap();
                assert!(both[..BLOCK] == pattern(0, BLOCK));
            }
        });
    }
}

#[test]
fn a_failed_write_back_fails_the_change_and_the_next_sync() {
    type Change = fn(&Device) -> std::io::Result<()>;
    let changes: [Change; 3] = [
        |device| device.write_unaligned(5, b"lost"),
        |device| device.zero_range(5, 5),
        |device| device.set_size_bytes(5),
    ];
    in_child(|| {
        on_each_file_system(&[], |disk, path| {
            let engine = Engine::new(None).unwrap();
            for (byte, change) in (0xa1..).zip(changes) {
                let device = engine.open(path, &OpenOptions::new()).unwrap();
                write(&engine, &device, 0, &[byte; BLOCK]).unwrap();
                device.sync().unwrap();
                disk.break_block_of(byte);
                change(&device).unwrap_err();
                disk.mend();
                assert_eq!(cached_pages(path), 0);
                device.sync().unwrap_err();
            }
        });
    });
}

#[test]
fn a_reopened_file_shows_no_write_that_missed_the_disk() {
    let buffered = OpenOptions::new().direct(DirectIo::Off);
    let reopenings = [
        buffered.clone(),
        buffered.clone().read_only(true),
        OpenOptions::new(),
    ];
    in_child(|| {
        on_each_file_system(&[], |disk, path| {
            let engine = Engine::new(None).unwrap();
            let cases = (reopenings.iter()).flat_map(|options| [(options, true), (options, false)]);
            for (byte, (options, is_seen)) in (0xa1..).zip(cases) {
                // It tidies nothing up, like a process that is killed.
                let earlier = File::options().write(true).open(path).unwrap();
                earlier.write_all_at(&[byte; BLOCK], 0).unwrap();
                earlier.sync_all().unwrap();
                disk.break_block_of(byte);
                earlier.write_all_at(&[2; BLOCK], 0).unwrap();
                if is_seen {
                    earlier.sync_all().unwrap_err();
                }
                assert_eq!(fs::read(path).unwrap(), [2; BLOCK]);

                let device = engine.open(path, options).unwrap();
                disk.mend();
                assert_eq!(read(&engine, &device, 0, BLOCK).unwrap(), [0; BLOCK]);
                assert_eq!(cached_pages(path) > 0, !device.is_direct());
                device.sync().unwrap();
            }
        });
    });
}

#[test]
fn a_reopened_file_keeps_the_length_that_it_shows() {
    in_child(|| {
        for kind in FILE_SYSTEMS {
            let Some(mut disk) = Disk::new() else { return };
            let Some(path) = disk.file_holding(kind, &[0xa1; BLOCK]) else {
                continue;
            };
            let earlier = File::options().write(true).open(&path).unwrap();
            disk.break_block_of(0xa1);
            // The block keeps its place on the disk, so the write that follows fails.
            earlier.set_len(5).unwrap();
            let _ = earlier.sync_all();
            earlier.write_all_at(b"more", 5).unwrap();
            earlier.sync_all().unwrap_err();
            drop(earlier);
            disk.mend();

            let modified = path.metadata().unwrap().modified().unwrap();
            let engine = Engine::new(Some(EngineKind::Threads)).unwrap();
            let device = engine.open(&path, &OpenOptions::new()).unwrap();
            let shown = device.size_bytes().unwrap();
            drop(device);
            disk.remount(kind);
            let stored = path.metadata().unwrap();
            assert_eq!(stored.len(), shown, "{kind}");
            assert_eq!(stored.modified().unwrap(), modified, "{kind}");
        }
    });
}
