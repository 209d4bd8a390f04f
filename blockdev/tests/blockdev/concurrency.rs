//! Threads that share queues, leave, or panic. A lost wake-up shows as a hang.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;

use blockdev::Direction::{Read, Write};
use blockdev::{Device, DirectIo, Engine, Queue};

use crate::support::*;

/// Reads one block, finishing it in one of the four ways that there are.
fn read_one(engine: &Engine, device: &Device, queue: Queue, block: usize, way: usize) {
    let (sender, outcome) = mpsc::channel();
    let finished = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&finished);
    let requests = &mut vec![request(
        device,
        Read,
        block * BLOCK,
        Buffer::zeroed(BLOCK),
        move |result, buffer| {
            sender.send((result, buffer)).unwrap();
            flag.store(true, SeqCst);
        },
    )];
    let done = || finished.load(SeqCst);
    let mut _watch = None;
    if way == 0 {
        assert!(engine.submit_and_wait(queue, requests, &done));
    } else {
        engine.submit(queue, requests);
        match way {
            1 => assert!(engine.wait(queue, &done)),
            2 => _watch = Some(engine.watch()),
            _ => {
                engine.poll(queue);
                assert!(engine.wait(queue, &done));
            }
        }
    }
    let (result, buffer) = outcome.recv().unwrap();
    assert_eq!(result.unwrap(), BLOCK);
    assert!(*buffer == pattern(block * BLOCK, BLOCK));
}

#[test]
fn many_threads_share_one_queue() {
    for engine in real_engines() {
        // Short rounds, because only the last request of a round has no later one to rescue it.
        for round in 0..60 {
            let scratch = Scratch::new(16 * BLOCK);
            let direct = [DirectIo::Prefer, DirectIo::Off][round % 2];
            let device = engine
                .open(&scratch.path, &creating().direct(direct))
                .unwrap();
            let (engine, device, queue) = (&engine, &device, engine.queue());
            thread::scope(|scope| {
                for thread in 0..2 + round % 7 {
                    scope.spawn(move || {
                        (0..16).for_each(|block| {
                            read_one(engine, device, queue, block, (thread + block * round) % 4)
                        })
                    });
                }
            });
        }
    }
}

#[test]
fn a_leader_that_is_leaving_runs_what_was_left_to_it() {
    let Some(engine) = uring() else { return };
    let scratch = Scratch::new(0);
    let (device, queue) = (scratch.open(&engine), engine.queue());
    // An empty read is ready as soon as it is submitted.
    let empty_read = |done: Box<dyn FnOnce() + Send>| {
        vec![request(&device, Read, 0, Buffer::zeroed(0), |_, _| done())]
    };
    let meeting = Arc::new(std::sync::Barrier::new(2));
    let (first_ran, second_ran) = (
        Arc::new(AtomicBool::new(false)),
        Arc::new(AtomicBool::new(false)),
    );
    let (leader, first_flag, second_flag) = (
        Arc::clone(&meeting),
        Arc::clone(&first_ran),
        Arc::clone(&second_ran),
    );
    let mut first = empty_read(Box::new(move || {
        leader.wait();
        leader.wait();
        first_flag.store(true, SeqCst);
    }));
    thread::scope(|scope| {
        scope.spawn(|| engine.submit_and_wait(queue, &mut first, &|| first_ran.load(SeqCst)));
        meeting.wait();
        engine.submit(
            queue,
            &mut empty_read(Box::new(move || second_flag.store(true, SeqCst))),
        );
        engine.poll(queue);
        meeting.wait();
    });
    assert!(second_ran.load(SeqCst));
}

#[test]
fn a_watch_covers_requests_from_before_and_after_on_every_queue() {
    for engine in real_engines() {
        let scratch = Scratch::new(8 * BLOCK);
        let device = scratch.open(&engine);
        for queue in (0..40).map(Queue::from_bits) {
            let (mut before, outcomes) = checked_reads(&device, 0..8);
            let mut after = before.split_off(4);
            engine.submit(queue, &mut before);
            let _watch = engine.watch();
            assert_eq!(count_right(outcomes.iter().take(4)), 4);
            engine.submit(queue, &mut after);
            assert_eq!(count_right(outcomes), 4);
        }
    }
}

#[test]
fn gathered_requests_start_however_they_are_awaited() {
    for engine in real_engines() {
        let scratch = Scratch::new(8 * BLOCK);
        let (device, queue) = (scratch.open(&engine), engine.queue());
        let mut earlier_outcomes = Vec::new();
        let mut gather = || {
            // Nothing gathers on an idle queue.
            let (mut earlier, outcomes) = checked_reads(&device, 1..2);
            engine.submit(queue, &mut earlier);
            earlier_outcomes.push(outcomes);
            let (mut requests, outcomes) = checked_reads(&device, 0..1);
            engine.submit_soon(queue, &mut requests);
            outcomes
        };
        let outcomes = gather();
        engine.wait(queue, &|| false);
        assert_eq!(count_right(outcomes), 1);

        let outcomes = gather();
        let polled =
            std::iter::repeat_with(|| engine.poll(queue)).find_map(|()| outcomes.try_recv().ok());
        assert_eq!(count_right(polled), 1);

        let before = gather();
        let _watch = engine.watch();
        assert_eq!(count_right(before), 1);
        assert_eq!(count_right(gather()), 1);
        assert_eq!(count_right(earlier_outcomes.into_iter().flatten()), 4);
    }
}

#[test]
fn requests_outlive_the_thread_that_submitted_them() {
    const BLOCKS: usize = 200;
    for engine in real_engines() {
        // Buffered and extending writes queue for the kernel's workers, which belong to the thread.
        for direct in [DirectIo::Off, DirectIo::Prefer].repeat(3) {
            let scratch = Scratch::new(0);
            let device = engine
                .open(&scratch.path, &creating().direct(direct))
                .unwrap();
            let queue = engine.queue();
            let submit_and_exit = |mut requests| {
                thread::scope(|scope| scope.spawn(|| engine.submit(queue, &mut requests)).join())
                    .unwrap();
                engine.wait(queue, &|| false);
            };
            let written = Arc::new(AtomicUsize::new(0));
            let write = |block| {
                let (written, buffer) = (
                    Arc::clone(&written),
                    Buffer::holding(&pattern(block * BLOCK, BLOCK)),
                );
                request(&device, Write, block * BLOCK, buffer, move |result, _| {
                    written.fetch_add(result.unwrap(), SeqCst);
                })
            };
            submit_and_exit((0..BLOCKS).map(write).collect());
            assert_eq!(written.load(SeqCst), BLOCKS * BLOCK);

            // Reads that miss the kernel's cache are issued again by the thread that submitted them.
            device.sync().unwrap();
            let file = std::fs::File::open(&scratch.path).unwrap();
            // SAFETY: the call takes no pointers.
            unsafe {
                libc::posix_fadvise(
                    std::os::fd::AsRawFd::as_raw_fd(&file),
                    0,
                    0,
                    libc::POSIX_FADV_DONTNEED,
                )
            };
            let (reads, outcomes) = checked_reads(&device, (0..BLOCKS).rev());
            submit_and_exit(reads);
            assert_eq!(count_right(outcomes.try_iter()), BLOCKS);
        }
    }
}

#[test]
fn a_panicking_completion_leaves_the_engine_working() {
    for engine in real_engines() {
        let scratch = Scratch::new(8 * BLOCK);
        let device = scratch.open(&engine);
        for watched in [false, true] {
            let (mut requests, outcomes) = checked_reads(&device, 0..8);
            requests.insert(
                0,
                request(&device, Read, 0, Buffer::zeroed(BLOCK), |_, _| {
                    panic!("on purpose")
                }),
            );
            let _watch = watched.then(|| engine.watch());
            engine.submit(engine.queue(), &mut requests);
            if !watched {
                engine.wait(engine.queue(), &|| false);
            }
            assert_eq!(count_right(outcomes), 8);
        }
        assert_round_trip(&engine, &device);
    }
}

#[test]
fn memory_is_registered_anew_under_running_reads() {
    let Some(engine) = uring() else { return };
    let scratch = Scratch::new(4 * BLOCK);
    let device = scratch.open(&engine);
    let mut memory = Buffer::zeroed(4 * BLOCK);
    let blocks: Vec<_> = memory.chunks_mut(BLOCK).map(segment).collect();
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for offset in (0..400).map(|n| n % 4 * BLOCK) {
                let target = &mut memory[2 * BLOCK..3 * BLOCK];
                transfer(&engine, &device, Read, offset as u64, [&mut *target]).unwrap();
                assert!(*target == pattern(offset, BLOCK));
            }
        });
        for first in (0..=4).cycle().take_while(|_| !reader.is_finished()) {
            // SAFETY: the engine stops before the memory is freed.
            unsafe { engine.register_memory(&blocks[first..]) };
            thread::yield_now();
        }
    });
    engine.shutdown();
}
