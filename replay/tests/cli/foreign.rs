//! Files and devices that `replay` did not create.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use crate::sandbox::{PAGE_BYTES, Sandbox};

const PAGES: u64 = 64;

/// A sandbox with a trace that writes, trims and syncs, and the bytes of a file large enough.
fn setup() -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::new();
    let requests = [
        ("read", 0, PAGES * PAGE_BYTES),
        ("write", 512, 1024),
        ("trim", 2 * PAGE_BYTES, PAGE_BYTES),
        ("sync", 0, 0),
        ("read", 0, PAGES * PAGE_BYTES),
    ];
    sandbox.write_trace("t", &requests);
    let bytes = (0..PAGES * PAGE_BYTES + 100).map(|index| (index % 251 + 1) as u8);
    (sandbox, bytes.collect())
}

#[track_caller]
fn assert_only_the_trace_wrote(before: &[u8], after: &[u8]) {
    assert_eq!(before.len(), after.len());
    let sectors = before.chunks(512).zip(after.chunks(512)).enumerate();
    let changed = sectors
        .filter(|(_, (old, new))| old != new)
        .map(|(sector, _)| sector);
    assert!(changed.eq((1..3).chain(16..24)));
}

#[test]
fn a_foreign_file_is_never_changed() {
    let (sandbox, plain) = setup();
    sandbox.json("--trace t --dev img");
    let image = sandbox.read("img");
    let lookalikes = [
        [&plain[..4096], &image].concat(),
        [&image, &plain[..4096]].concat(),
        image[..image.len() - 4096].to_vec(),
        vec![0; plain.len()],
    ];
    for bytes in lookalikes.iter().chain([&plain]) {
        sandbox.write("theirs", bytes);
        let outcome = sandbox.run("--trace t --dev theirs --json --export-iolog log");
        let report = outcome.exits(0).says("read-only").json();
        assert_eq!(report["device"]["foreign"], true);
        assert_eq!(report["runs"][0]["accesses"], 2 * PAGES + 1);
        assert!(sandbox.read("theirs") == *bytes);
        let log = sandbox.read_text("log");
        assert!(!log.contains(" write ") && !log.contains(" trim "));
    }
}

#[test]
fn a_small_foreign_file_is_refused_with_the_size_needed() {
    let (sandbox, bytes) = setup();
    for (size, flag) in [(0, ""), (5000, ""), (5000, "--allow-writes")] {
        sandbox.write("theirs", &bytes[..size]);
        sandbox
            .run(&format!("--trace t --dev theirs {flag}"))
            .exits(2)
            .says("needs 262144");
        assert!(sandbox.read("theirs") == bytes[..size]);
    }
}

#[test]
fn allowed_writes_change_what_the_trace_names_and_claim_nothing() {
    let (sandbox, bytes) = setup();
    sandbox.write("theirs", &bytes);
    sandbox
        .run("--trace t --dev theirs --allow-writes")
        .exits(0)
        .says("destroy");
    assert_only_the_trace_wrote(&bytes, &sandbox.read("theirs"));
    sandbox
        .run("--trace t --dev theirs")
        .exits(0)
        .says("read-only");
}

struct LoopDevice(String);

impl LoopDevice {
    fn attach(backing: &std::path::Path) -> Option<LoopDevice> {
        let losetup = Command::new("losetup")
            .args(["--find", "--show"])
            .arg(backing)
            .output();
        let output = losetup.ok().filter(|output| output.status.success())?;
        Some(LoopDevice(
            String::from_utf8_lossy(&output.stdout).trim().into(),
        ))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

#[test]
fn a_block_device_is_written_only_if_allowed_and_not_in_use() {
    let (sandbox, mut bytes) = setup();
    bytes.truncate((PAGES * PAGE_BYTES) as usize);
    sandbox.write("backing", &bytes);
    let Some(device) = LoopDevice::attach(&sandbox.path("backing")) else {
        return eprintln!("skipped: cannot make a loop device");
    };
    let run = |flag: &str| sandbox.run(&format!("--trace t --dev {} {flag}", device.0));

    // Mounting claims a device in the same way.
    let exclusive = rustix::fs::OFlags::EXCL.bits() as i32;
    let claim = File::options()
        .read(true)
        .custom_flags(exclusive)
        .open(&device.0)
        .unwrap();
    run("").exits(0).says("read-only");
    run("--allow-writes").exits(2).says("mounted");
    sandbox
        .run("--trace t --dev backing --allow-writes")
        .exits(2)
        .says(&device.0);
    assert!(sandbox.read("backing") == bytes);

    drop(claim);
    run("--allow-writes").exits(0);
    assert_only_the_trace_wrote(&bytes, &sandbox.read("backing"));
}
