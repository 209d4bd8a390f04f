//! Files with no name.

use std::io::ErrorKind;

use blockdev::sim::{Disk, Fault};
use blockdev::{Engine, OpenOptions};
use sandbox::{forbid, forbid_with_flags, in_child};

use crate::support::*;

fn temporary() -> OpenOptions {
    OpenOptions::new().temporary(true)
}

/// With no name at any time, nothing can outlast a drop or a kill.
fn assert_nameless_and_apart(engine: &Engine) {
    let scratch = Scratch::new(BLOCK);
    let _namesake = engine.open(&scratch.path, &creating()).unwrap();
    let [first, second] = [(); 2].map(|()| engine.open(&scratch.path, &temporary()).unwrap());
    assert_round_trip(engine, &first);
    first.write_unaligned(3 * BLOCK as u64, b"tail").unwrap();
    assert_eq!(first.size_bytes().unwrap(), 3 * BLOCK as u64 + 4);
    assert_eq!(second.size_bytes().unwrap(), 0);
    assert_ne!(first.identity(), second.identity());
    assert_eq!(scratch.contents(), pattern(0, BLOCK));
    assert_eq!(scratch.directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_temporary_file_has_no_name_and_leaves_its_namesake_alone() {
    for engine in all_engines() {
        assert_nameless_and_apart(&engine);
        let refusal = engine.open("data".as_ref(), &temporary().read_only(true));
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

#[test]
fn a_temporary_file_is_made_where_o_tmpfile_is_refused() {
    in_child(|| {
        let own_bit = libc::O_TMPFILE & !libc::O_DIRECTORY;
        forbid_with_flags(libc::SYS_openat, 2, own_bit as u32);
        real_engines().for_each(|engine| assert_nameless_and_apart(&engine));
    });
}

#[test]
fn a_temporary_file_is_never_synced_and_needs_its_directory() {
    in_child(|| {
        forbid(libc::SYS_fdatasync);
        let (engine, scratch) = (Engine::new(None).unwrap(), Scratch::new(0));
        assert_round_trip(&engine, &engine.open(&scratch.path, &temporary()).unwrap());
        let astray = scratch.directory.path().join("missing/data");
        let refusal = engine.open(&astray, &temporary()).unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::NotFound);
    });
}

#[test]
fn a_simulated_temporary_file_takes_space_until_a_drop_or_a_power_cut() {
    let disk = Disk::new(0);
    let engine = Engine::simulated(disk.clone());
    disk.set_fault_rate(Fault::Sync, 1.0);
    let [first, second] = [(); 2].map(|()| engine.open("spill".as_ref(), &temporary()).unwrap());
    assert_round_trip(&engine, &first);
    assert_round_trip(&engine, &second);
    assert_eq!(
        (disk.used_bytes(), disk.paths()),
        (4 * BLOCK as u64, vec![])
    );
    drop(first);
    assert_eq!(disk.used_bytes(), 2 * BLOCK as u64);
    disk.power_cut();
    assert_eq!(disk.used_bytes(), 0);
    second.size_bytes().unwrap_err();
}
