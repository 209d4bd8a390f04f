//! strace's output.

use std::process::Command;

use replay::trace::Op::{Read, Sync, Write};

use crate::*;

/// Descriptor 3 is reused, shared with a thread, and changed by a child for itself alone.
pub const WITHOUT_PATHS: &str = r#"7 openat(AT_FDCWD, "/a", O_RDWR) = 3
7 pread64(3, "", 512, 0) = 512
7 close(3)              = 0
7 openat(AT_FDCWD, "/d", O_DIRECTORY) = 5
7 clone3({flags=CLONE_VM|CLONE_FILES}, 88) = 8
8 openat(5, "b\303\251", O_RDWR) = 3
7 pread64(3, "", 512, 0) = 512
7 clone(child_stack=NULL, flags=SIGCHLD <unfinished ...>
9 open("/c", O_RDONLY) = 4
9 dup2(4, 3) = 3
7 <... clone resumed>) = 9
9 pread64(3, "", 512, 0) = 512
9 +++ exited with 0 +++
8 pread64(3, "", 512, 0) = 512
"#;

fn files(trace: &Trace) -> Vec<&str> {
    let name = |request: Request| &*trace.summary().volumes[request.volume as usize];
    requests(trace).into_iter().map(name).collect()
}

#[test]
fn any_prefix_and_any_spelling_of_a_call() {
    let prefixes = [
        "",
        "4711  ",
        "[pid  4711] 13:05:59 ",
        "4711<Page Writer> 13:05:59.250000 (+     0.000100) ",
        "[pid 4711<db>]      0.000100 [  18] [00007f2d146594c7] ",
        "1700000000 ",
    ];
    let calls = [
        r#"pwrite64(3</a>, "\", 1, 2) = 3"..., 4096, 8192) = 4096 <0.000047>"#,
        r#"pwrite(3</a (deleted)>, ""..., 9000, 8192)    = 4096"#,
        r#"pwrite64(3<\x2f\x61>(deleted), 0x7f00, 0x1000, 0x2000) = 0x1000"#,
        r#"pwritev(3</a<block 8:0>>, [{iov_base="a", iov_len=4096}], 1, 8192) = 4096"#,
        r#"pwritev2(3</a>, [{iov_base="a", iov_len=4096}], 1, 8192, RWF_DSYNC) = 4096"#,
    ];
    for line in prefixes
        .map(|p| calls.map(|call| format!("{p}{call}")))
        .concat()
    {
        let trace = read(&line);
        assert_eq!(extents(&trace), [(Write, 8192, 4096)], "{line}");
        assert_eq!(files(&trace), ["/a"]);
    }
}

#[test]
fn calls_that_are_split_failed_or_have_no_offset() {
    let trace = read(
        r#"     0.000000 pread64(3</a>, strace: Process 8 attached
 <unfinished ...>
[pid 8]      1.000000 pwrite64(4</b>, "x", 512, 1024 <unfinished ...>
[pid 7]      1.000000 <... pread64 resumed>"y", 8192, 4096) = 100
 > /lib/libc.so.6(pread64+0x17) [0xf6417]
[pid 8]      0.500000 <... pwrite64 resumed>) = 512
[pid 8]      0.500000 --- SIGUSR1 {si_signo=SIGUSR1} ---
[pid 8]      0.000000 fdatasync(4</b>) = 0
[pid 8]      0.000000 pread64(9, 0x7f00, 1, 0) = -1 EBADF (Bad file descriptor)
[pid 8]      0.000000 pread64(3</a>, "", 512, 1048576) = 0
[pid 8]      0.000000 read(3</a>, "z", 512) = 512
[pid 8]      0.000000 preadv2(3</a>, [{iov_base="z", iov_len=1}], 1, -1, 0) = 1
[pid 7]      0.000000 pread64(3</a>,  <detached ...>
% time     seconds  usecs/call     calls    errors syscall
100.00    0.003890          30       127         1 total
"#,
    );
    assert_eq!(
        extents(&trace),
        [(Read, 4096, 100), (Write, 1024, 512), (Sync, 0, 0)]
    );
    assert_eq!(times_ns(&trace), [0, 500_000_000, 1_000_000_000]);
    assert_eq!(files(&trace), ["/a", "/b", "/b"]);
    assert_eq!(trace.summary().skipped(), 5);
}

#[test]
fn without_paths_descriptors_are_followed_or_warned_of() {
    let trace = read(WITHOUT_PATHS);
    assert_eq!(files(&trace), ["/a", "/d/bé", "/c", "/d/bé"]);
    assert_eq!(trace.summary().warnings, [""; 0]);

    let trace = read("pread64(3, \"\", 512, 0) = 512\npread64(4, \"\", 512, 0) = 512\n");
    assert_eq!(files(&trace), ["3", "4"]);
    assert_warned(&trace, &["strace -y"]);
}

#[test]
fn real_output_has_the_requests_that_fio_says_it_made() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name).display().to_string();
    let job = "fio --name=j --size=256k --rw=randrw --bsrange=512-16k --ioengine=psync --thread";
    for (flags, log) in [("-f", "a"), ("-fyttt", "b")] {
        let mut strace = Command::new("strace");
        let strace = strace
            .args([flags, "-o", &path("out")])
            .args(job.split(' '));
        let strace = strace.args(["--filename", &path("f"), "--write_iolog", &path(log)]);
        if !strace.output().is_ok_and(|output| output.status.success()) {
            return eprintln!("skipped: strace or fio does not run here");
        }
        let only_the_file = with(|options| options.volumes.push(path("f")));
        let [traced, logged] = ["out", log].map(|name| {
            let mut extents = extents(&Trace::read(&[path(name)], &only_the_file).unwrap());
            extents.retain(|extent| extent.0 != Sync);
            extents
        });
        assert_eq!(traced, logged);
    }
}
