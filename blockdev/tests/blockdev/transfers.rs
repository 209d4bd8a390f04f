//! What one thread's requests do, on both real engines.

use std::io::ErrorKind;

use blockdev::Direction::{Read, Write};
use blockdev::{DirectIo, EngineKind, Queue};

use crate::support::*;

#[test]
fn a_read_is_short_only_at_the_end_of_the_file() {
    for engine in real_engines() {
        for direct in [DirectIo::Prefer, DirectIo::Off] {
            for tail in [0, 100, 512, 700] {
                let scratch = Scratch::new(2 * BLOCK + tail);
                let device = engine
                    .open(&scratch.path, &creating().direct(direct))
                    .unwrap();
                let read = |offset, len| read(&engine, &device, offset, len).unwrap();
                assert_eq!(read(BLOCK, 4 * BLOCK), pattern(BLOCK, BLOCK + tail));
                assert_eq!(read(2 * BLOCK, BLOCK), pattern(2 * BLOCK, tail));
                assert_eq!(read(9 * BLOCK, BLOCK), []);
                assert_eq!(read(0, 0), []);
            }
        }
    }
}

#[test]
fn vectored_transfers_of_any_width_work_registered_or_not() {
    // The widest is past IOV_MAX. The blocks go backwards, so that none can be merged.
    for engine in real_engines() {
        for (blocks, registered_blocks) in [(1, 1), (8, 8), (8, 3), (8, 0), (1100, 1100), (1100, 0)]
        {
            let scratch = Scratch::new(0);
            let device = scratch.open(&engine);
            let bytes = pattern(0, blocks * BLOCK);
            let mut memory = Buffer::holding(&bytes);
            // SAFETY: the memory is unregistered below, before it is freed.
            let registered = unsafe {
                engine.register_memory(&[segment(&mut memory[..registered_blocks * BLOCK])])
            };
            assert!(registered <= registered_blocks * BLOCK);

            let moved = transfer(&engine, &device, Write, 0, memory.chunks_mut(BLOCK).rev());
            assert_eq!(moved.unwrap(), bytes.len());
            assert!(
                scratch
                    .contents()
                    .chunks(BLOCK)
                    .eq(bytes.chunks(BLOCK).rev())
            );
            memory.fill(0);
            let moved = transfer(&engine, &device, Read, 0, memory.chunks_mut(BLOCK).rev());
            assert_eq!(moved.unwrap(), bytes.len());
            assert!(*memory == bytes);
            // SAFETY: no regions are given.
            assert_eq!(unsafe { engine.register_memory(&[]) }, 0);
        }
    }
}

#[test]
fn memory_given_back_after_unregistering_is_not_reached_through_old_pages() {
    let Some(engine) = uring() else { return };
    let scratch = Scratch::new(BLOCK);
    let device = scratch.open(&engine);
    let mut memory = Buffer::zeroed(2 * BLOCK);
    let (kept, released) = memory.split_at_mut(BLOCK);
    // SAFETY: `released` is left out before it is emptied, and the engine stops before the rest is freed.
    unsafe {
        engine.register_memory(&[segment(kept), segment(released)]);
        engine.register_memory(&[segment(kept)]);
        assert_eq!(
            libc::madvise(released.as_mut_ptr().cast(), BLOCK, libc::MADV_DONTNEED),
            0
        );
    }
    transfer(&engine, &device, Read, 0, [&mut *released]).unwrap();
    assert_eq!(released, pattern(0, BLOCK));
    engine.shutdown();
}

#[test]
fn a_batch_larger_than_any_ring_completes_on_any_queue_number() {
    for engine in real_engines() {
        let scratch = Scratch::new(64 * BLOCK);
        let (mut requests, outcomes) =
            checked_reads(&scratch.open(&engine), (0..3000).map(|n| n % 64));
        let queue = Queue::from_bits(u16::MAX);
        engine.submit(queue, &mut requests);
        assert!(requests.is_empty());
        assert!(!engine.wait(queue, &|| false));
        assert_eq!(count_right(outcomes.try_iter()), 3000);
    }
}

#[test]
fn polling_alone_completes_requests() {
    for engine in real_engines() {
        let scratch = Scratch::new(8 * BLOCK);
        let (mut requests, outcomes) = checked_reads(&scratch.open(&engine), 0..8);
        engine.submit(engine.queue(), &mut requests);
        let mut seen = Vec::new();
        while seen.len() < 8 {
            engine.poll(engine.queue());
            seen.extend(outcomes.try_iter());
            std::thread::yield_now();
        }
        assert_eq!(count_right(seen), 8);
    }
}

#[test]
fn bad_requests_fail_with_their_cause() {
    for engine in real_engines() {
        let scratch = Scratch::new(2 * BLOCK);
        let device = scratch.open(&engine);
        let error = transfer(
            &engine,
            &device,
            Write,
            u64::MAX,
            [&mut *Buffer::zeroed(BLOCK)],
        )
        .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        // Some file systems quietly send such a read through the cache.
        match read(&engine, &device, 1, BLOCK) {
            Ok(bytes) => assert_eq!(bytes, pattern(1, BLOCK)),
            Err(error) => assert!(error.to_string().contains("aligned to"), "{error}"),
        }
        assert_eq!(scratch.contents(), pattern(0, 2 * BLOCK));
    }
}

#[test]
fn a_device_works_on_another_engine_than_the_one_that_opened_it() {
    let (Some(opener), Some(other)) = (uring(), uring()) else {
        return;
    };
    let (ours, theirs) = (Scratch::new(0), Scratch::new(0));
    let (device, _in_the_same_slot) = (ours.open(&opener), theirs.open(&other));
    assert_round_trip(&other, &device);
    assert_eq!(theirs.contents(), []);
}

#[test]
fn shutdown_finishes_what_is_in_flight_and_fails_what_follows() {
    for engine in real_engines() {
        let scratch = Scratch::new(64 * BLOCK);
        let device = scratch.open(&engine);
        let (mut requests, outcomes) = checked_reads(&device, 0..64);
        drop(engine.watch());
        engine.submit(engine.queue(), &mut requests);
        engine.shutdown();
        assert_eq!(count_right(outcomes.try_iter()), 64);
        let _outlives_the_engine = engine.watch();
        let error = read(&engine, &device, 0, BLOCK).unwrap_err();
        assert!(error.to_string().contains("shut down"), "{error}");
        drop(engine);
    }
}

#[test]
fn the_simulated_engine_cannot_be_demanded_without_a_disk() {
    let error = blockdev::Engine::new(Some(EngineKind::Simulated)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}
