//! Child processes with filters and limits, and loop devices: unusual machines made to order.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const CHILD_ARGUMENT: &str = "TEST_CHILD_ARGUMENT";

/// Says what was left out. Goes past the test harness, which hides what a passing test prints.
pub fn skip(reason: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "skipped: {reason}");
}

/// A command that runs the current test again, alone in a new process.
pub fn this_test_again(argument: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", std::thread::current().name().unwrap()])
        .arg("--nocapture")
        .env(CHILD_ARGUMENT, argument)
        .stdout(Stdio::piped())
        .stderr(Stdio::inherit());
    command
}

/// What [`this_test_again`] was given, if this process is its child.
pub fn child_argument() -> Option<String> {
    std::env::var(CHILD_ARGUMENT).ok()
}

/// Runs `body` in a process that has no other test in it.
pub fn in_child(body: impl FnOnce()) {
    if child_argument().is_some() {
        return body();
    }
    let output = this_test_again("").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && report.contains("1 passed"),
        "{report}"
    );
}

/// Makes a system call fail with EPERM, on this thread and those that it starts.
pub fn forbid(call: libc::c_long) {
    fail_with(call, libc::EPERM);
}

/// Like [`forbid`], with another error.
pub fn fail_with(call: libc::c_long, error: libc::c_int) {
    filter(call, error, 0, 0);
}

/// Like [`forbid`], but only where the argument with this index has all of `flags`.
pub fn forbid_with_flags(call: libc::c_long, argument: u32, flags: u32) {
    filter(call, libc::EPERM, argument, flags);
}

fn filter(call: libc::c_long, error: libc::c_int, argument: u32, flags: u32) {
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, offset);
    let arguments = std::mem::offset_of!(libc::seccomp_data, args) as u32;
    let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
    let mut steps = [
        load(0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 4, call as u32),
        load(arguments + 8 * argument + low_half),
        step(libc::BPF_ALU | libc::BPF_AND, 0, flags),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, flags),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | error as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: the program outlives the call that copies it.
    unsafe {
        assert_eq!(
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64),
            0
        );
        assert_eq!(
            libc::prctl(
                libc::PR_SET_SECCOMP,
                u64::from(libc::SECCOMP_MODE_FILTER),
                &raw const program
            ),
            0
        );
    }
}

/// Lowers a resource limit of this process for good. Returns false if it was lower already.
pub fn limit(resource: libc::c_int, bytes: usize) -> bool {
    let limit = libc::rlimit {
        rlim_cur: bytes as _,
        rlim_max: bytes as _,
    };
    // SAFETY: `limit` outlives the call.
    unsafe { libc::setrlimit(resource as _, &raw const limit) == 0 }
}

/// Returns whether the process now has a user, and so a count of locked memory, to itself.
pub fn drop_root() -> bool {
    let unused_user = 60_000 + std::process::id() % 5000;
    // SAFETY: the call takes no pointers.
    unsafe { libc::setuid(unused_user) == 0 }
}

/// The output of a command, or `None`, said aloud, if this machine cannot run it.
pub fn run(command: &mut Command) -> Option<String> {
    match command.output() {
        Ok(output) if output.status.success() => {
            return Some(String::from_utf8(output.stdout).unwrap().trim().to_owned());
        }
        Ok(output) => skip(String::from_utf8_lossy(&output.stderr).trim()),
        Err(error) => skip(format_args!("{command:?}: {error}")),
    }
    None
}

/// The path of a loop device, which is detached when this is dropped.
pub struct LoopDevice(pub PathBuf);

impl LoopDevice {
    /// Gives `None`, and says so, where the test may not create one.
    pub fn with_4_kib_sectors(backing: &Path) -> Option<Self> {
        let name = run(Command::new("losetup")
            .args(["--find", "--show", "--sector-size", "4096"])
            .arg(backing))?;
        Some(Self(name.into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        run(Command::new("losetup").arg("--detach").arg(&self.0));
    }
}
