//! A pool's recording, made by hand from `docs/formats.md`. Every release must read these bytes.

use replay::trace::Op::{Read, Sync, Trim, Write};

use crate::*;

const PAGE: u64 = 8192;

fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn recording() -> Vec<u8> {
    let entry = |time_ns: u64, kind: u64, low: u64| words(&[time_ns << 8 | kind, 2 << 48 | low]);
    [
        b"CHAMTRAC".to_vec(),
        words(&[1, PAGE]),
        [entry(0, 5, 4), b"a.db".into()].concat(),
        entry(10, 1, 7),
        entry(20, 1, 8),
        entry(30, 4, 7),
        entry(40, 3, 9),
        words(&[50 << 8 | 8, 12]),
        [entry(60, 7, 9), words(&[500])].concat(),
        entry(70, 6, 0),
        [entry(80, 5, 1), b"b".into()].concat(),
        entry(90, 2, 7),
        words(&[100 << 8 | 9, 0]),
    ]
    .concat()
}

#[test]
fn every_kind_of_entry() {
    let trace = read(recording());
    assert_eq!(
        extents(&trace),
        [
            (Write, 7 * PAGE, PAGE - 512),
            (Read, 8 * PAGE, PAGE),
            (Write, 9 * PAGE, PAGE),
            (Trim, 9 * PAGE, PAGE),
            (Sync, 0, 0),
            (Trim, 0, 10 * PAGE),
            (Write, 7 * PAGE, PAGE - 512),
        ]
    );
    assert_eq!(times_ns(&trace), [0, 10, 30, 50, 60, 60, 80]);
    assert_eq!(trace.summary().volumes, ["a.db", "b"]);
    assert_warned(&trace, &["lost 12 events"]);

    let own_pages = with(|options| options.prefer_stated_page_size = true);
    let trace = read_with(recording(), &own_pages);
    assert_eq!(trace.summary().page_bytes, PAGE);
    assert_eq!(requests(&trace)[0].first_page, 7);
}

#[test]
fn an_unfinished_recording_is_read_and_a_damaged_one_is_not() {
    let whole = recording();
    let trace = read(&whole[..whole.len() - 20]);
    assert_eq!(trace.summary().requests(), 6);
    assert_warned(&trace, &["not finished"]);

    let changed = |at: usize, byte| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    assert_refused(changed(8, 2), &["version 2"]);
    assert_refused(changed(16, 1), &["page size"]);
    assert_refused(changed(44, 0), &["entry 2", "kind 0"]);
    assert_refused(whole.repeat(2), &["more follows"]);
}
