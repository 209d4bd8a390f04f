//! Memory, CPU, threads and descriptors, as the kernel counts them for a process with one pool.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use bufpool::{EngineKind, FileOptions, Pool};
use bufpool_tests::sandbox::{in_child, skip};
use bufpool_tests::{Fixture, engines, set_word, word};
use futures::FutureExt;

use crate::assert_round_trip;

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    let value = |line: &'a str| line.strip_prefix(name)?.strip_prefix(':');
    status.lines().find_map(value).unwrap().trim()
}

fn memory_bytes(name: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let kib = field(&status, name).trim_end_matches(" kB");
    kib.parse::<usize>().unwrap() << 10
}

/// Linux 7.3 leaves out of `VmPin` what a process with `CAP_IPC_LOCK` registers, so this also
/// asks the rings. They share their buffers, which each lists as `0: 0x7f0000000000/4096`.
fn pinned_bytes() -> usize {
    let buffer_bytes = |line: &str| {
        let (_, length) = line.split_once(": 0x")?.1.split_once('/')?;
        length.parse::<usize>().ok()
    };
    fs::read_dir("/proc/self/fdinfo")
        .unwrap()
        .flat_map(|descriptor| fs::read_to_string(descriptor?.path()))
        .map(|info| info.lines().filter_map(buffer_bytes).sum())
        .fold(memory_bytes("VmPin"), usize::max)
}

/// The name, state and context switches of every thread but this one, by id. The kernel's own
/// io_uring workers are left out: it keeps them for a while, and ends them by itself.
fn other_threads() -> BTreeMap<String, [String; 4]> {
    let own = fs::read_to_string("/proc/thread-self/status").unwrap();
    let fields = [
        "Name",
        "State",
        "voluntary_ctxt_switches",
        "nonvoluntary_ctxt_switches",
    ];
    fs::read_dir("/proc/self/task")
        .unwrap()
        .flat_map(|task| fs::read_to_string(task?.path().join("status")))
        .filter(|status| field(status, "Pid") != field(&own, "Pid"))
        .filter(|status| !field(status, "Name").starts_with("iou-"))
        .map(|status| {
            let values = fields.map(|name| field(&status, name).to_owned());
            (field(&status, "Pid").to_owned(), values)
        })
        .collect()
}

/// Gives the kernel, or a thread on its way to sleep, many chances to catch up.
fn eventually(mut holds: impl FnMut() -> bool) -> bool {
    (0..50).any(|_| {
        holds() || {
            std::thread::sleep(Duration::from_millis(100));
            false
        }
    })
}

/// A pool that has had cause to start all its threads, and is left with work undone: dirty pages,
/// prefetches that nobody has reaped, and the read of a dropped future.
fn used_pool(engine: EngineKind) -> Fixture {
    let builder = Pool::builder().frames(64).engine(engine);
    let options = FileOptions::new().checksums(true).double_write(true);
    let fixture = Fixture::with(builder, options, 256);
    let file = &fixture.file;
    assert_round_trip(file, 1);
    // A future that sleeps on a read is what starts io_uring's watcher.
    for page in (0..256).step_by(5) {
        let mut read = Box::pin(file.read_async(page));
        if (&mut read).now_or_never().is_none() {
            std::thread::sleep(Duration::from_millis(1));
            read.now_or_never();
        }
    }
    (0..8).for_each(|page| file.write(page).unwrap().fill(1));
    file.prefetch((100..132).step_by(2)).unwrap();
    file.read_async(201).now_or_never();
    fixture
}

#[test]
fn an_idle_pool_never_wakes_a_thread() {
    in_child(|| {
        let before = other_threads().len();
        let _pools: Vec<_> = engines().into_iter().map(used_pool).collect();
        assert!(other_threads().len() > before);
        let sleeps_throughout = || {
            let start = other_threads();
            std::thread::sleep(Duration::from_millis(500));
            let is_asleep = |[_, state, ..]: &[String; 4]| state.contains("sleeping");
            start.values().all(is_asleep) && other_threads() == start
        };
        assert!(eventually(sleeps_throughout), "{:#?}", other_threads());
    });
}

#[test]
fn a_dropped_pool_leaves_no_thread_descriptor_or_ring() {
    let holdings = || {
        let descriptors = fs::read_dir("/proc/self/fd").unwrap().count();
        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let ring_maps = maps.matches("io_uring").count();
        (other_threads().len(), descriptors, ring_maps)
    };
    in_child(|| {
        let before = holdings();
        for engine in engines() {
            for pool_goes_first in [true, false] {
                let Fixture { file, pool, folder } = used_pool(engine);
                let during = holdings();
                assert!(during.0 > before.0 && during.1 > before.1);
                if pool_goes_first {
                    drop((pool, file, folder));
                } else {
                    drop((file, pool, folder));
                }
                // A joined thread stays listed for a moment.
                eventually(|| holdings() == before);
                assert_eq!(holdings(), before, "{engine}: {:#?}", other_threads());
            }
        }
    });
}

fn assert_shrinking_returns_memory(register_buffers: bool) {
    const PAGE_BYTES: usize = 64 << 10;
    const LARGE: usize = 512;
    const SMALL: usize = 32;
    /// What writing the evicted pages out may newly touch.
    const SLACK_BYTES: usize = 4 << 20;
    let builder = Pool::builder().frames(LARGE).page_size(PAGE_BYTES);
    let builder = builder.register_buffers(register_buffers);
    let Fixture { file, pool, .. } = &Fixture::with(builder, FileOptions::new(), LARGE as u64);
    if register_buffers && pool.registered_bytes() <= SMALL * PAGE_BYTES {
        return skip("too little memory can be registered");
    }
    for page in 0..LARGE as u64 {
        let mut guard = file.overwrite(page).unwrap();
        guard.fill(1);
        set_word(&mut guard, page);
    }
    file.flush().unwrap();
    let resident = memory_bytes("RssAnon");
    let (pinned, registered) = (pinned_bytes(), pool.registered_bytes());
    assert!(pinned >= registered, "{pinned} of {registered} bytes");

    pool.resize(SMALL).unwrap();
    let returned = resident.saturating_sub(memory_bytes("RssAnon"));
    let expected = (LARGE - SMALL) * PAGE_BYTES;
    assert!(returned + SLACK_BYTES >= expected, "{returned} bytes");
    // A page that stays pinned leaves the resident count, but is not free.
    let is_unpinned = || pinned_bytes() <= SMALL * PAGE_BYTES + SLACK_BYTES;
    assert!(eventually(is_unpinned), "{}", pinned_bytes());

    // Through a stale registration, these reads would land in the memory that was given back.
    pool.resize(LARGE).unwrap();
    for page in 0..LARGE as u64 {
        let guard = file.read(page).unwrap();
        assert_eq!((word(&guard), guard[PAGE_BYTES - 1]), (page, 1));
    }
}

#[test]
fn shrinking_returns_memory() {
    in_child(|| assert_shrinking_returns_memory(false));
}

#[test]
fn shrinking_returns_registered_memory() {
    in_child(|| assert_shrinking_returns_memory(true));
}

#[test]
fn shrinking_works_on_locked_memory() {
    in_child(|| {
        let builder = Pool::builder().frames(512).register_buffers(false);
        let Fixture { file, pool, .. } = &Fixture::with(builder, FileOptions::new(), 512);
        // SAFETY: the call takes no pointers.
        if unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT) } != 0 {
            return skip("this process may not lock its memory");
        }
        assert_round_trip(file, 1);
        pool.resize(16).unwrap();
        assert_eq!(pool.frames(), 16);
        pool.resize(512).unwrap();
        assert_round_trip(file, 2);
    });
}

#[test]
fn pages_are_in_core_dumps_only_on_request() {
    let is_dumped = |builder: bufpool::PoolBuilder| {
        let fixture = Fixture::with(builder.frames(8), FileOptions::new(), 1);
        let address = fixture.file.read(0).unwrap().as_ptr().addr();
        let holds_the_page = |line: &str| {
            let (start, end) = line.split(' ').next()?.split_once('-')?;
            let number = |hex| usize::from_str_radix(hex, 16).ok();
            (number(start)?..number(end)?)
                .contains(&address)
                .then_some(())
        };
        let maps = fs::read_to_string("/proc/self/smaps").unwrap();
        let mut lines = maps
            .lines()
            .skip_while(|line| holds_the_page(line).is_none());
        let flags = lines.find(|line| line.starts_with("VmFlags")).unwrap();
        !flags.split(' ').any(|flag| flag == "dd")
    };
    assert!(!is_dumped(Pool::builder()));
    assert!(is_dumped(Pool::builder().pages_in_core_dumps(true)));
}
