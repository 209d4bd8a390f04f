//! The life of an image: creation, reuse, damage, and runs that are cut short.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};

use crate::sandbox::{Outcome, PAGE_BYTES, Sandbox, number, wait_until};

const SCAN: &str = "--workload scan --pages 100 --dev img";
const MIXED: &str = "--workload mixed --pages 100 --dev img";

fn damage(sandbox: &Sandbox, offset_bytes: u64, bytes: &[u8]) {
    let image = File::options().write(true).open(sandbox.path("img"));
    image.unwrap().write_all_at(bytes, offset_bytes).unwrap();
}

#[track_caller]
fn assert_reusable(sandbox: &Sandbox, arguments: &str) {
    let report = sandbox.json(arguments);
    assert_eq!(report["device"]["foreign"], false);
    assert_eq!(report["runs"][0]["verify_failures"], 0);
}

/// Starts a run that would last for hours, and returns once a write has reached the image.
fn start_long_run(sandbox: &Sandbox) -> Child {
    assert_reusable(sandbox, SCAN);
    let fresh = sandbox.read("img");
    let arguments = "--requests 200000 --rate 200 --threads 2 --depth 2 --json";
    let child = sandbox.spawn(&format!("{MIXED} {arguments}"));
    let data = ..100 * PAGE_BYTES as usize;
    wait_until(|| sandbox.read("img")[data] != fresh[data]);
    child
}

#[test]
fn a_new_image_is_really_written_and_at_most_twice_the_footprint() {
    let sandbox = Sandbox::new();
    let ids: String = (0..50_u64).map(|id| format!("{}\n", id << 40)).collect();
    sandbox.write("t", ids);
    assert_reusable(&sandbox, "--trace t --dev img");
    let image = sandbox.read("img");
    assert_eq!(image.len() as u64, 100 * PAGE_BYTES);
    assert!(fs::metadata(sandbox.path("img")).unwrap().blocks() * 512 >= 100 * PAGE_BYTES);
    let sectors: std::collections::HashSet<_> = image.chunks(512).take(99 * 8).collect();
    assert_eq!(sectors.len(), 99 * 8);
    assert!(!sectors.contains(&[0; 512][..]));
}

/// Images outlive releases, so these bytes never change for format 1.
#[test]
fn the_stored_format_is_fixed() {
    let sandbox = Sandbox::new();
    assert_reusable(&sandbox, "--workload scan --pages 2 --cache 2 --dev img");
    let image = sandbox.read("img");
    let mut label = b"\x89chameleon replay image\n".to_vec();
    label.extend([1_u64, 8192, 8192].map(u64::to_le_bytes).concat());
    label.resize(4096, 0);
    assert_eq!(image[8192..], label);
    let word = |index: usize| u64::from_le_bytes(image.as_chunks().0[index]);
    // SplitMix64's first outputs from seed 0, XORed with sector 1 and version 0.
    assert_eq!(
        [word(64), word(65)],
        [0xe220_a839_7b1d_cdaf ^ 1, 0x6e78_9e6a_a1b9_65f4]
    );
    assert_eq!(word(66), 0x06c4_5d18_8009_454f ^ 0xe220_a839_7b1d_cdaf);

    damage(&sandbox, 8192 + 24, &[2]);
    let newer = sandbox.read("img");
    sandbox.run(MIXED).exits(1).says("format 2");
    assert!(sandbox.read("img") == newer);
}

#[test]
fn an_image_serves_other_traces_page_sizes_and_layouts() {
    let sandbox = Sandbox::new();
    for arguments in [
        "--workload mixed --pages 3 --page-size 512",
        "--workload mixed --pages 100",
        "--workload zipf --pages 50 --page-size 32KiB",
        "--workload mixed --pages 900 --requests 50 --layout identity",
        "--workload scan --pages 10",
        "--workload scan --pages 1000",
    ] {
        assert_reusable(&sandbox, &format!("{arguments} --dev img"));
    }
}

#[test]
fn a_write_changes_just_its_own_sectors_of_the_file() {
    let sandbox = Sandbox::new();
    assert_reusable(&sandbox, SCAN);
    let before = sandbox.read("img");
    sandbox.write_trace("t", &[("write", 21 * 512, 13 * 512)]);
    assert_reusable(&sandbox, "--trace t --dev img --layout identity --cache 8");
    let after = sandbox.read("img");
    let changed =
        (0..800).filter(|sector| before[sector * 512..][..512] != after[sector * 512..][..512]);
    assert!(changed.eq(21..34));
}

#[test]
fn damage_fails_the_run_and_the_next_run_mends_it() {
    let sandbox = Sandbox::new();
    assert_reusable(&sandbox, SCAN);
    let other_page = sandbox.read("img")[..4096].to_vec();
    // A wrong page fails when read and in the final check; a wrong byte only in the latter.
    for (offset_bytes, bytes, failures) in [(0, &other_page[..], 2), (1000, b"??", 1)] {
        damage(&sandbox, 7 * PAGE_BYTES + offset_bytes, bytes);
        let outcome = sandbox
            .run(&format!("{SCAN} --json"))
            .exits(1)
            .says("page 7 is wrong");
        assert_eq!(outcome.json()["runs"][0]["verify_failures"], failures);
        assert_reusable(&sandbox, SCAN);
    }
}

#[test]
fn an_image_that_another_program_wrote_over_is_left_alone() {
    let sandbox = Sandbox::new();
    assert_reusable(&sandbox, MIXED);
    damage(&sandbox, 0, b"somebody's precious data");
    let before = sandbox.read("img");
    sandbox.run(MIXED).exits(1).says("written over its start");
    assert!(sandbox.read("img") == before);
    assert_reusable(&sandbox, &format!("{MIXED} --allow-writes"));
}

#[test]
fn ctrl_c_reports_what_ran_and_leaves_a_usable_image() {
    let sandbox = Sandbox::new();
    let child = start_long_run(&sandbox);
    let second = sandbox.run(MIXED);
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    second.exits(1).says("locked");
    let report = Outcome::of(child).exits(130).json();
    assert_eq!(
        [&report["interrupted"], &report["runs"][0]["interrupted"]],
        [true, true]
    );
    assert!((1..200_000).contains(&number(&report["runs"][0]["requests"])));
    assert_reusable(&sandbox, SCAN);
}

#[test]
fn a_killed_run_leaves_a_usable_image() {
    let sandbox = Sandbox::new();
    let mut child = start_long_run(&sandbox);
    child.kill().unwrap();
    child.wait().unwrap();
    assert_reusable(&sandbox, SCAN);
}

#[test]
fn a_kill_while_the_image_is_made_leaves_a_usable_image() {
    let sandbox = Sandbox::new();
    sandbox.write("t", "0\n6000\n");
    let arguments = "--trace t --dev img --layout identity --cache 2";
    for written_bytes in [0, 2 << 20] {
        let mut child = sandbox.spawn(arguments);
        let image = sandbox.path("img");
        wait_until(|| fs::metadata(&image).is_ok_and(|file| file.blocks() * 512 >= written_bytes));
        child.kill().unwrap();
        child.wait().unwrap();
        assert_reusable(&sandbox, arguments);
        fs::remove_file(image).unwrap();
    }
}

#[test]
fn an_image_that_cannot_fit_is_not_begun() {
    let sandbox = Sandbox::new();
    sandbox.write("t", format!("{}\n", 1_u64 << 48));
    sandbox
        .run("--trace t --dev img --layout identity")
        .exits(1)
        .says("free space");
    assert!(!sandbox.path("img").exists());
}
