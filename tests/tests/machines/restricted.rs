//! Machines that refuse io_uring or locked memory, and files that another process has.

use bufpool::{EngineKind, ErrorKind, FileOptions, Pool};
use bufpool_tests::sandbox::{drop_root, forbid, in_child, limit};
use bufpool_tests::victim::Victim;
use bufpool_tests::{Fixture, PAGE, engines, set_word, word};

use crate::assert_round_trip;

fn has_io_uring() -> bool {
    engines().contains(&EngineKind::IoUring)
}

fn assert_falls_back_without(call: libc::c_long) {
    in_child(|| {
        if !has_io_uring() {
            return;
        }
        forbid(call);
        let fixture = Fixture::new(16, 128);
        assert_eq!(fixture.pool.engine(), EngineKind::Threads);
        let reason = fixture.pool.fallback_reason().unwrap();
        assert!(reason.contains("seccomp"), "{reason}");
        assert_eq!(fixture.pool.registered_bytes(), 0);
        assert_round_trip(&fixture.file, 1);

        let demanding = |engine| Pool::builder().frames(16).engine(engine).build();
        let error = demanding(EngineKind::IoUring).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Io);
        assert!(error.to_string().contains("seccomp"), "{error}");
        let chosen = demanding(EngineKind::Threads).unwrap();
        assert_eq!(chosen.fallback_reason(), None);
    });
}

#[test]
fn a_filter_on_io_uring_setup_means_threads_and_a_reason() {
    assert_falls_back_without(libc::SYS_io_uring_setup);
}

#[test]
fn a_filter_on_io_uring_enter_means_threads_and_a_reason() {
    assert_falls_back_without(libc::SYS_io_uring_enter);
}

#[test]
fn a_pool_larger_than_the_memlock_limit_is_registered_in_part() {
    // Room for the rings and one huge page, which the kernel charges whole.
    const LIMIT_BYTES: usize = 4 << 20;
    const FRAMES: usize = 3 * LIMIT_BYTES / 2 / PAGE;
    in_child(|| {
        if !has_io_uring() {
            return;
        }
        let has_the_whole_limit = limit(libc::RLIMIT_MEMLOCK as _, LIMIT_BYTES);
        let has_the_limit_to_itself = drop_root();
        let fixture = Fixture::new(FRAMES, 2 * FRAMES as u64);
        for (salt, frames) in (1..).zip([FRAMES, FRAMES / 8, FRAMES]) {
            fixture.pool.resize(frames).unwrap();
            let registered = fixture.pool.registered_bytes();
            assert!(registered < LIMIT_BYTES, "{registered}");
            if has_the_whole_limit && has_the_limit_to_itself {
                assert_eq!(fixture.pool.engine(), EngineKind::IoUring);
                assert!(registered > 0, "nothing is registered at {frames} frames");
            }
            assert_round_trip(&fixture.file, salt);
        }
    });
}

#[test]
fn a_pool_works_with_no_locked_memory_at_all() {
    in_child(|| {
        assert!(limit(libc::RLIMIT_MEMLOCK as _, 0));
        drop_root();
        let Fixture { file, pool, .. } = &Fixture::new(16, 128);
        assert_eq!(pool.registered_bytes(), 0);
        // Only some kernels charge for the rings themselves.
        let has_fallen_back = pool.engine() == EngineKind::Threads;
        assert_eq!(pool.fallback_reason().is_some(), has_fallen_back);
        assert_round_trip(file, 1);
    });
}

#[test]
fn a_second_process_is_locked_out_until_the_first_dies() {
    let pool = Pool::builder().frames(4).build().unwrap();
    if let Some((path, value)) = Victim::orders() {
        let file = pool.open(path, FileOptions::new().create(true)).unwrap();
        file.set_page_count(1).unwrap();
        set_word(&mut file.write(0).unwrap(), value);
        file.flush().unwrap();
        // Reporting fails once the parent is gone, so this cannot outlive it.
        loop {
            Victim::report(value);
        }
    }
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("data");
    let mut holder = Victim::spawn(&path, 77);
    holder.await_reports(1);
    let any = FileOptions::new;
    for options in [any(), any().create(true), any().read_only(true)] {
        let error = pool.open(&path, options).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Locked, "{error}");
        assert_eq!(error.path(), Some(&*path));
    }
    holder.kill();
    // It had nothing in flight, so even a program that does not wait gets the file at once.
    let other_program = std::fs::File::open(&path).unwrap();
    other_program.try_lock().unwrap();
    other_program.unlock().unwrap();
    let file = pool.open(&path, any()).unwrap();
    assert_eq!(word(&file.read(0).unwrap()), 77);
}
