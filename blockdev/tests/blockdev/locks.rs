//! Who may open a file, and when.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use blockdev::Direction::Write;
use blockdev::{Engine, EngineKind, OpenOptions};
use sandbox::{LoopDevice, child_argument, in_child, limit, this_test_again};

use crate::mounts::{Disk, FILE_SYSTEMS, Mount};
use crate::support::*;

/// Longer than an open waits for a holder that it knows nothing about.
const STALL: Duration = Duration::from_millis(400);

/// An open that has used up its whole wait gives another message.
fn assert_refused_promptly(engine: &Engine, path: &Path, options: &OpenOptions) {
    let error = engine.open(path, options).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ResourceBusy);
    assert!(error.to_string().contains("is locked"), "{error}");
}

/// Tries for a lock on `len` bytes, or with 0 on all from `start` on.
fn lock_bytes(file: &File, command: libc::c_int, kind: libc::c_int, start: i64, len: i64) -> bool {
    // SAFETY: all zeros is a valid `flock`.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_start, lock.l_len) = (kind as _, start, len);
    // SAFETY: the call reads one `flock`.
    unsafe { libc::fcntl(file.as_raw_fd(), command, &raw const lock) == 0 }
}

/// Another process, which holds a file and writes a block of sevens to it when told to.
struct Holder(Child);

impl Holder {
    fn serve_if_child() {
        let Some(argument) = child_argument().filter(|argument| !argument.is_empty()) else {
            return;
        };
        let (kind, path) = argument.split_once(' ').unwrap();
        let demand = (kind == "threads").then_some(EngineKind::Threads);
        let engine = Engine::new(demand).unwrap();
        let device = engine.open(path.as_ref(), &OpenOptions::new()).unwrap();
        // This would end a lock that belongs to the process.
        drop(File::open(path).unwrap());
        println!("\nready");
        std::io::stdin().lines().next();
        let sevens = request(&device, Write, 0, Buffer::holding(&[7; BLOCK]), |_, _| {});
        engine.submit(engine.queue(), &mut vec![sevens]);
        println!("\nready");
        thread::sleep(Duration::from_secs(300));
    }

    fn start(kind: EngineKind, path: &Path) -> Self {
        let mut command = this_test_again(&format!("{kind} {}", path.display()));
        let child = command.stdin(Stdio::piped()).spawn().unwrap();
        let mut holder = Self(child);
        holder.await_ready();
        holder
    }

    fn submit_write(&mut self) {
        drop(self.0.stdin.take());
        self.await_ready();
    }

    fn await_ready(&mut self) {
        let mut lines = BufReader::new(self.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "ready"));
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn assert_live_is_refused_and_killed_is_awaited(path: &Path) {
    std::fs::write(path, [1; BLOCK]).unwrap();
    for engine in real_engines() {
        let mut holder = Holder::start(engine.kind(), path);
        for read_only in [false, true] {
            assert_refused_promptly(&engine, path, &OpenOptions::new().read_only(read_only));
        }
        holder.0.kill().unwrap();
        let _device = engine.open(path, &OpenOptions::new()).unwrap();
        for _ in 0..2 {
            assert_refused_promptly(&engine, path, &OpenOptions::new());
        }
    }
}

#[test]
fn a_live_process_is_reported_promptly_and_a_killed_one_is_waited_for() {
    Holder::serve_if_child();
    assert_live_is_refused_and_killed_is_awaited(&Scratch::new(0).path);
}

#[test]
fn live_and_killed_processes_are_told_apart_on_an_overlay() {
    Holder::serve_if_child();
    in_child(|| {
        let layers = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let [lower, upper, work] = layers.each_ref().map(|layer| layer.path().display());
        let options = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        if let Some(overlay) = Mount::new("overlay", &options) {
            assert_live_is_refused_and_killed_is_awaited(&overlay.path().join("data"));
        }
    });
}

/// Opens `path` while the disk is stalled, and checks that this ends only once the sevens are there.
fn assert_open_awaits_the_write(engine: &Engine, disk: &Disk, path: &Path, read_only: bool) {
    let stalled = AtomicBool::new(true);
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(STALL);
            // The open's own sync would also wait for the disk, so look at the lock itself.
            let was_free = File::open(path).unwrap().try_lock_shared().is_ok();
            stalled.store(false, SeqCst);
            disk.resume();
            assert!(!was_free);
        });
        let options = OpenOptions::new().read_only(read_only);
        let device = engine.open(path, &options).unwrap();
        assert!(!stalled.load(SeqCst));
        assert_eq!(read(engine, &device, 0, BLOCK).unwrap(), [7; BLOCK]);
    });
}

#[test]
fn nobody_opens_a_file_or_device_until_a_killed_holders_write_has_landed() {
    Holder::serve_if_child();
    in_child(|| {
        for (is_device, read_only) in [(false, false), (false, true), (true, false)] {
            for engine in real_engines() {
                let Some(mut disk) = Disk::that_can_stall() else {
                    return;
                };
                let path = if is_device {
                    disk.path().to_owned()
                } else {
                    let Some(path) = disk.file_holding(FILE_SYSTEMS[0], &[1; BLOCK]) else {
                        return;
                    };
                    path
                };
                let mut holder = Holder::start(engine.kind(), &path);
                disk.stall();
                holder.submit_write();
                disk.await_stalled_write();
                holder.0.kill().unwrap();
                assert_open_awaits_the_write(&engine, &disk, &path, read_only);
            }
        }
    });
}

#[test]
fn close_keeps_the_lock_until_a_started_write_has_landed() {
    in_child(|| {
        for engine in real_engines() {
            let Some(disk) = Disk::that_can_stall() else {
                return;
            };
            let device = engine.open(disk.path(), &OpenOptions::new()).unwrap();
            disk.stall();
            let sevens = request(&device, Write, 0, Buffer::holding(&[7; BLOCK]), |_, _| {});
            engine.submit(engine.queue(), &mut vec![sevens]);
            disk.await_stalled_write();
            device.close();
            // Nobody else reaps the write.
            assert_open_awaits_the_write(&engine, &disk, disk.path(), false);
        }
    });
}

#[test]
fn other_programs_locks_conflict_with_ours_both_ways() {
    const SQLITE_BYTES: i64 = 1 << 30;
    type Lock = fn(&File) -> bool;
    let locks: [Lock; 4] = [
        |file| file.try_lock().is_ok(),
        |file| file.try_lock_shared().is_ok(),
        |file| lock_bytes(file, libc::F_SETLK, libc::F_RDLCK, SQLITE_BYTES + 2, 510),
        // As the first release took it.
        |file| lock_bytes(file, libc::F_OFD_SETLK, libc::F_WRLCK, 0, 0),
    ];
    // A child that another test forks would share their descriptions for a moment.
    in_child(|| {
        let engine = Engine::new(None).unwrap();
        for lock in locks {
            let scratch = Scratch::new(0);
            let open = || File::options().read(true).write(true).open(&scratch.path);
            let device = scratch.open(&engine);
            drop(open());
            assert!(!lock(&open().unwrap()));
            assert_refused_promptly(&engine, &scratch.path, &OpenOptions::new());
            device.close();

            let theirs = open().unwrap();
            assert!(lock(&theirs));
            assert_refused_promptly(&engine, &scratch.path, &OpenOptions::new());
        }
    });
}

#[test]
fn a_passing_shared_lock_on_a_device_is_waited_for() {
    in_child(|| {
        let scratch = Scratch::new(16 * BLOCK);
        let Some(disk) = LoopDevice::with_4_kib_sectors(&scratch.path) else {
            return;
        };
        let udev = File::open(&disk.0).unwrap();
        udev.lock_shared().unwrap();
        thread::spawn(move || {
            thread::sleep(STALL);
            drop(udev);
        });
        let engine = Engine::new(None).unwrap();
        engine.open(&disk.0, &OpenOptions::new()).unwrap();
    });
}

#[test]
fn a_file_takes_one_descriptor_and_works_with_none_to_spare() {
    in_child(|| {
        const LIMIT: usize = 100;
        let engine = Engine::new(None).unwrap();
        let directory = tempfile::tempdir().unwrap();
        assert!(limit(libc::RLIMIT_NOFILE as _, LIMIT));
        let free = std::iter::from_fn(|| File::open(directory.path()).ok());
        let free = free.collect::<Vec<_>>().len();
        let path = |number: usize| directory.path().join(number.to_string());
        let open = |number| engine.open(&path(number), &creating()).unwrap();
        let mut devices: Vec<_> = (0..free).map(open).collect();

        let last = &devices[free - 1];
        last.write_unaligned(3, b"tail").unwrap();
        assert_round_trip(&engine, last);
        devices.remove(0);
        assert_refused_promptly(&engine, &path(free - 1), &OpenOptions::new());
    });
}
