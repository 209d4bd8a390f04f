//! blktrace's binary files.

use std::fs;

use replay::trace::Op::{Read, Sync, Trim, Write};

use crate::samples::BlkEvent;
use crate::*;

pub const QUEUE: u64 = 1;
const ISSUE: u64 = 7;
const COMPLETE: u64 = 8;
const WRITE: u64 = 1 << 17;

/// A read of the page with the same number as the time, on one of two processors.
pub fn event(time_ns: u64, action: u64) -> BlkEvent {
    BlkEvent {
        time_ns,
        sector: time_ns * 8,
        bytes: 4096,
        action,
        cpu: time_ns % 2,
    }
}

fn file(times: impl IntoIterator<Item = u64>) -> Vec<u8> {
    let record = |time_ns| event(time_ns, QUEUE).record(7, false);
    times.into_iter().flat_map(record).collect()
}

fn pages(trace: &Trace) -> Vec<u64> {
    let requests = requests(trace);
    requests.iter().map(|request| request.first_page).collect()
}

#[test]
fn both_versions_in_both_byte_orders() {
    let [flush, passthrough, notify, discard] = [18, 25, 26, 29].map(|bit| 1 << bit);
    let from_a_cgroup = 1 << 8;
    let events = [
        event(0, QUEUE | notify),
        event(1, COMPLETE),
        event(2, QUEUE),
        event(3, ISSUE),
        event(4, QUEUE | WRITE | flush | from_a_cgroup),
        event(5, QUEUE | WRITE | discard),
        event(6, QUEUE | passthrough),
    ];
    for (version, is_big_endian) in [(7, false), (7, true), (8, false), (8, true)] {
        let trace = read(events.map(|e| e.record(version, is_big_endian)).concat());
        let page = |op, page: u64| (op, page * 4096, 4096);
        assert_eq!(
            extents(&trace),
            [page(Read, 2), (Sync, 0, 0), page(Write, 4), page(Trim, 5)]
        );
        assert_eq!(times_ns(&trace), [0, 2, 2, 3]);
        let summary = trace.summary();
        assert_eq!((&*summary.format, summary.skipped()), ("blktrace", 3));
        assert_eq!(summary.volumes, ["259:1"]);
        assert_eq!(summary.warnings, [""; 0]);
    }
}

#[test]
fn the_files_of_all_processors_are_merged_and_missed() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let names = ["sda.blktrace.0", "sda.blktrace.1", "sda.blktrace.2"];
    let contents = [file([2, 4]), file([1, 3, 5]), Vec::new()];
    for (name, content) in names.iter().zip(&contents) {
        fs::write(path(name), content).unwrap();
    }
    let read_files = |names: &[&str]| {
        let paths: Vec<_> = names.iter().map(|name| path(name)).collect();
        Trace::read(&paths, &Options::default()).unwrap()
    };
    let members = [0, 1, 2].map(|cpu| (names[cpu], &contents[cpu][..]));
    for trace in [
        read_files(&names),
        read_files(&names[..2]),
        read_files(&["sda"]),
        read(containers::archive(&members)),
        read(contents.concat()),
    ] {
        assert_eq!(pages(&trace), [1, 2, 3, 4, 5]);
        assert_eq!(trace.summary().warnings, [""; 0]);
    }
    let alone = read_files(&names[..1]);
    assert_eq!(pages(&alone), [2, 4]);
    assert_warned(&alone, &["sda.blktrace.1 are left out", "sda.blktrace.*"]);
    assert_warned(&read(&contents[1]), &["all events are from processor 1"]);
}

#[test]
fn more_events_than_are_sorted_in_memory() {
    const EVENTS: u64 = 600_000;
    let trace = read(file((0..EVENTS).map(|index| index * 7919 % EVENTS)));
    assert!(pages(&trace).into_iter().eq(0..EVENTS));
}

#[test]
fn damage_is_located() {
    let whole = file([1, 2]);
    for cut in [1, 4, 50] {
        assert_refused(&whole[..whole.len() - cut], &["record 2", "cut off"]);
    }
    assert_refused(
        [whole.clone(), vec![1; 48]].concat(),
        &["record 3", "magic"],
    );
    assert_refused_with(whole, &as_format("blkparse"), &["binary blktrace"]);
}
