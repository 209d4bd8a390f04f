//! Restricted and unusual machines. Filters, limits and mounts are put on a child process.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use blockdev::{DirectIo, Engine, EngineKind, OpenOptions};
use libc::{SYS_io_uring_enter, SYS_io_uring_register, SYS_io_uring_setup};
use sandbox::{LoopDevice, drop_root, forbid, in_child, limit, skip};

use crate::mounts::{Disk, Mount};
use crate::support::*;

fn assert_falls_back_when_forbidden(call: libc::c_long) {
    in_child(|| {
        forbid(call);
        let engine = Engine::new(None).unwrap();
        assert_eq!(engine.kind(), EngineKind::Threads);
        assert!(engine.fallback_reason().unwrap().contains("seccomp"));
        assert_round_trip(&engine, &Scratch::new(0).open(&engine));
        assert!(
            Engine::new(Some(EngineKind::IoUring))
                .unwrap_err()
                .to_string()
                .contains("seccomp")
        );
    });
}

#[test]
fn threads_take_over_when_setup_is_forbidden() {
    assert_falls_back_when_forbidden(SYS_io_uring_setup);
}

#[test]
fn threads_take_over_when_enter_is_forbidden() {
    assert_falls_back_when_forbidden(SYS_io_uring_enter);
}

#[test]
fn io_uring_runs_unregistered_when_register_is_forbidden() {
    in_child(|| {
        if uring().is_none() {
            return;
        }
        forbid(SYS_io_uring_register);
        let mut memory = Buffer::zeroed(BLOCK);
        let engine = Engine::new(Some(EngineKind::IoUring)).unwrap();
        // SAFETY: the memory outlives the engine.
        let registered = unsafe { engine.register_memory(&[segment(&mut memory)]) };
        assert_eq!(registered, 0);
        assert_round_trip(&engine, &Scratch::new(0).open(&engine));
    });
}

#[test]
fn requests_complete_when_enter_is_forbidden_later() {
    in_child(|| {
        let Some(engine) = uring() else { return };
        let scratch = Scratch::new(64 * BLOCK);
        let device = scratch.open(&engine);
        let (mut early, outcomes) = checked_reads(&device, (0..700).map(|n| n % 64));
        let mut late = early.split_off(50);
        engine.submit(engine.queue(), &mut early);
        forbid(SYS_io_uring_enter);
        engine.submit_and_wait(engine.queue(), &mut late, &|| false);
        assert_eq!(count_right(outcomes.try_iter()), 700);
        assert_round_trip(&engine, &device);
    });
}

#[test]
fn requests_complete_when_no_thread_can_start() {
    in_child(|| {
        let engines: Vec<_> = real_engines().collect();
        let scratch = Scratch::new(8 * BLOCK);
        forbid(libc::SYS_clone3);
        forbid(libc::SYS_clone);
        for engine in engines {
            let (mut requests, outcomes) = checked_reads(&scratch.open(&engine), 0..8);
            let _watch = engine.watch();
            engine.submit(engine.queue(), &mut requests);
            assert_eq!(count_right(outcomes), 8);
        }
    });
}

#[test]
fn writes_complete_when_the_kernel_can_start_no_worker() {
    in_child(|| {
        let scratches = [(); 2].map(|()| Scratch::new(0));
        let opened: Vec<_> = (real_engines().zip(&scratches))
            .map(|(engine, scratch)| (scratch.open(&engine), engine))
            .collect();
        // The user that we become could not remove them.
        drop(scratches);
        assert!(limit(libc::RLIMIT_NPROC as _, 1));
        drop_root();
        if std::thread::Builder::new().spawn(|| {}).is_ok() {
            return skip("RLIMIT_NPROC does not bind this user");
        }
        for (device, engine) in &opened {
            // A write that extends a file needs a worker.
            for offset in (0..100).map(|block| block * BLOCK) {
                write(engine, device, offset, &pattern(offset, BLOCK)).unwrap();
            }
            assert!(read(engine, device, 0, 100 * BLOCK).unwrap() == pattern(0, 100 * BLOCK));
        }
    });
}

#[test]
fn zeroing_a_device_frees_its_space_and_spares_the_bytes_around() {
    in_child(|| {
        for direct in [DirectIo::Require, DirectIo::Off] {
            let Some(disk) = Disk::new() else { return };
            let engine = Engine::new(None).unwrap();
            let options = OpenOptions::new().direct(direct);
            let device = engine.open(disk.path(), &options).unwrap();
            let mut model = pattern(0, 64 * BLOCK);
            write(&engine, &device, 0, &model).unwrap();
            device.sync().unwrap();
            device.zero_range(100, 62 * BLOCK as u64).unwrap();
            model[100..][..62 * BLOCK].fill(0);
            device.sync().unwrap();
            assert!(read(&engine, &device, 0, model.len()).unwrap() == model);
            let used_bytes = disk.backing().metadata().unwrap().blocks() * 512;
            assert_eq!(used_bytes, 3 * BLOCK as u64);
        }
    });
}

#[test]
fn a_small_memlock_limit_registers_a_part_and_leaves_room_for_rings() {
    in_child(|| {
        const LIMIT: usize = 2 << 20;
        if uring().is_none() {
            return;
        }
        let has_the_whole_limit = limit(libc::RLIMIT_MEMLOCK as _, LIMIT);
        let has_the_limit_to_itself = drop_root();
        let mut memory = Buffer::zeroed(4 * LIMIT);
        let engine = Engine::new(None).unwrap();
        // SAFETY: the memory outlives the engine.
        let registered = unsafe { engine.register_memory(&[segment(&mut memory)]) };
        assert!(registered <= LIMIT / 2);
        if has_the_whole_limit && has_the_limit_to_itself {
            assert!(registered > 0);
            assert_eq!(Engine::new(None).unwrap().kind(), EngineKind::IoUring);
        }
        let scratch = Scratch::new(memory.len());
        let device = scratch.open(&engine);
        for (index, part) in memory.chunks_mut(24 * BLOCK).enumerate() {
            transfer(
                &engine,
                &device,
                blockdev::Direction::Read,
                (index * 24 * BLOCK) as u64,
                [part],
            )
            .unwrap();
        }
        assert!(*memory == scratch.contents());
    });
}

#[test]
fn some_engine_runs_with_no_locked_memory_at_all() {
    in_child(|| {
        assert!(limit(libc::RLIMIT_MEMLOCK as _, 0));
        drop_root();
        let engine = Engine::new(None).unwrap();
        // Only some kernels charge for the rings themselves.
        assert_eq!(
            engine.fallback_reason().is_some(),
            engine.kind() == EngineKind::Threads
        );
        assert_round_trip(&engine, &Scratch::new(0).open(&engine));
    });
}

#[test]
fn a_write_that_the_kernel_cuts_short_is_resumed_up_to_its_error() {
    in_child(|| {
        assert!(limit(libc::RLIMIT_FSIZE as _, 3 * BLOCK));
        // SAFETY: ignoring a signal runs no code.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        for engine in real_engines() {
            let scratch = Scratch::new(0);
            let error =
                write(&engine, &scratch.open(&engine), 0, &pattern(0, 5 * BLOCK)).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::FileTooLarge);
            assert_eq!(scratch.contents(), pattern(0, 3 * BLOCK));
        }
    });
}

/// How often the watcher has gone to sleep, once it is asleep.
fn watcher_sleeps() -> u64 {
    loop {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let mut statuses =
            tasks.flat_map(|task| std::fs::read_to_string(task.path().join("status")));
        if let Some(status) = statuses
            .find(|status| status.contains("blockdev-watch") && status.contains("(sleeping)"))
        {
            let count = status
                .lines()
                .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
            return count.unwrap().trim().parse().unwrap();
        }
        std::thread::yield_now();
    }
}

#[test]
fn the_watcher_sleeps_through_completions_when_no_watch_lives() {
    in_child(|| {
        let Some(engine) = uring() else { return };
        let scratch = Scratch::new(BLOCK);
        let device = scratch.open(&engine);
        let watch = engine.watch();
        let before = watcher_sleeps();
        drop(watch);
        for _ in 0..100 {
            // Left unreaped for a while, so that a listening watcher would be sure to wake.
            let (mut requests, _outcomes) = checked_reads(&device, 0..1);
            engine.submit(engine.queue(), &mut requests);
            watcher_sleeps();
            engine.wait(engine.queue(), &|| false);
        }
        assert!(watcher_sleeps() - before <= 3);
    });
}

#[test]
fn a_file_system_without_direct_io_is_used_through_the_cache() {
    in_child(|| {
        let Some(mount) = Mount::new("ramfs", "mode=700") else {
            return;
        };
        let path = mount.path().join("data");
        for engine in real_engines() {
            let error = engine
                .open(&path, &creating().direct(DirectIo::Require))
                .unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Unsupported);
            let device = engine.open(&path, &creating()).unwrap();
            assert!(!device.is_direct());
            assert_round_trip(&engine, &device);
            // Nor can ramfs punch holes.
            device.zero_range(BLOCK as u64, u64::MAX).unwrap();
            assert_eq!(std::fs::read(&path).unwrap(), [0; 3 * BLOCK]);
        }
    });
}

#[test]
fn a_block_device_with_4_kib_sectors_is_measured_and_locked() {
    let scratch = Scratch::new(16 * BLOCK);
    let Some(disk) = LoopDevice::with_4_kib_sectors(&scratch.path) else {
        return;
    };
    // A child that another test forks could hold the exclusive open for a moment after a close.
    let open = |engine: &Engine, block_bytes| loop {
        match engine.open(&disk.0, &OpenOptions::new().block_bytes(block_bytes)) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => std::thread::yield_now(),
            opened => return opened,
        }
    };
    for engine in real_engines() {
        let error = open(&engine, 512).unwrap_err();
        assert!(error.to_string().contains("multiples of 4096"), "{error}");

        let device = open(&engine, BLOCK).unwrap();
        assert!(device.is_block_device() && device.is_direct());
        assert_eq!(
            (device.alignment_bytes(), device.size_bytes().unwrap()),
            (BLOCK, 16 * BLOCK as u64)
        );
        for options in [OpenOptions::new(), OpenOptions::new().read_only(true)] {
            assert_eq!(
                engine.open(&disk.0, &options).unwrap_err().kind(),
                ErrorKind::ResourceBusy
            );
        }
        device.set_size_bytes(16 * BLOCK as u64).unwrap();
        assert_eq!(
            device.set_size_bytes(0).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
        assert_round_trip(&engine, &device);
        assert_eq!(
            read(&engine, &device, 15 * BLOCK, 2 * BLOCK).unwrap(),
            pattern(15 * BLOCK, BLOCK)
        );
        assert_eq!(
            write(
                &engine,
                &device,
                15 * BLOCK,
                &pattern(15 * BLOCK, 2 * BLOCK)
            )
            .unwrap_err()
            .kind(),
            ErrorKind::StorageFull
        );

        device.zero_range(BLOCK as u64, BLOCK as u64).unwrap();
        device.zero_range(2 * BLOCK as u64, 10).unwrap();
        let expected = [vec![0; BLOCK + 10], pattern(77 + BLOCK + 10, BLOCK - 10)].concat();
        assert_eq!(read(&engine, &device, BLOCK, 2 * BLOCK).unwrap(), expected);
    }
}

#[test]
fn a_real_sync_failure_poisons_the_device() {
    in_child(|| {
        // The loop device promises more space than its backing file can get.
        let Some(mount) = Mount::new("tmpfs", "size=16k") else {
            return;
        };
        let backing = mount.path().join("backing");
        std::fs::File::create(&backing)
            .unwrap()
            .set_len(1 << 20)
            .unwrap();
        let Some(disk) = LoopDevice::with_4_kib_sectors(&backing) else {
            return;
        };
        let engine = Engine::new(None).unwrap();
        let device = engine
            .open(&disk.0, &OpenOptions::new().direct(DirectIo::Off))
            .unwrap();
        for block in (0..64).step_by(2) {
            write(&engine, &device, block * BLOCK, &[1; BLOCK]).unwrap();
        }
        device.sync().unwrap_err();
        assert!(device.is_poisoned());
        assert!(
            device
                .sync()
                .unwrap_err()
                .to_string()
                .contains("earlier sync failed")
        );
    });
}
