//! Skipping, filtering, limiting and chaining.

use std::io::{self, Read};
use std::{fs, thread};

use crate::samples::{CLOUDPHYSICS, EXTENTS, LIS, MSR};
use crate::*;

const THREE_VOLUMES: &str = "1,R,0,512,0\n2,R,512,512,1\n3,W,1024,512,2\n2,W,1536,512,3\n";

#[test]
fn skip_bad_counts_bad_lines_and_shows_the_first() {
    let options = with(|options| options.skip_bad = true);
    let trace = read_with(format!("{MSR}junk\n{MSR}1,web,2,Read,0\n"), &options);
    assert_eq!(extents(&trace), EXTENTS.repeat(2));
    assert_eq!(trace.summary().skip_reasons, [("malformed", 2)].into());
    assert!(
        matches!(&trace.summary().warnings[..], [warning] if warning.contains("input:3: expected"))
    );

    let trace = read_with(
        "8,0 0 1 0.1 9 D R 0 + 8 [a]\njunk\n8,0 0 1 0.1 9 Q R 0 + 8 [a]\n",
        &options,
    );
    assert_eq!(
        (trace.summary().requests(), trace.summary().skipped()),
        (1, 2)
    );
}

#[test]
fn the_volume_filter_accounts_for_what_it_drops() {
    let only = |name: &str| with(|options| options.volumes.push(name.into()));
    let trace = read_with(THREE_VOLUMES, &only("2"));
    assert_eq!(
        extents(&trace),
        [(Op::Read, 512, 512), (Op::Write, 1536, 512)]
    );
    assert_eq!(trace.summary().skip_reasons, [("other volume", 2)].into());
    assert_refused_with(THREE_VOLUMES, &only("9"), &["volume `9`", "`1`, `2`, `3`"]);
    assert_eq!(
        read_with("8,16 0 1 0.1 9 Q R 0 + 8 [a]\n", &only("8,16"))
            .summary()
            .reads,
        1
    );
}

#[test]
fn the_limit_ends_an_endless_stream() {
    let mut options = as_format("u64le");
    options.limit = Some(10_000);
    assert_eq!(
        requests(&Trace::from_reader("input", io::repeat(1), &options).unwrap()).len(),
        10_000
    );

    let options = with(|options| options.limit = Some(2));
    let text = "7\n".repeat(5000);
    let endless = text.as_bytes().chain(io::repeat(b'\n'));
    assert_eq!(
        Trace::from_reader("input", endless, &options)
            .unwrap()
            .summary()
            .reads,
        2
    );
}

#[test]
fn chained_files_share_volumes_and_follow_on_in_time() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, text: &str| {
        let path = folder.path().join(name);
        fs::write(&path, text).unwrap();
        path
    };
    let (timed, untimed, bad) = (
        save("a", CLOUDPHYSICS),
        save("b", LIS),
        save("c", "1\n2\nx\n"),
    );
    let chain = |paths: [_; 2]| Trace::read(&paths, &Options::default());

    let trace = chain([&timed, &timed]).unwrap();
    assert_eq!(
        times_ns(&trace),
        [0, 2, 2, 4].map(|seconds| seconds * 1_000_000_000)
    );
    let trace = chain([&timed, &untimed]).unwrap();
    assert_eq!(trace.summary().format, "cloudphysics+lis");
    assert_eq!(trace.summary().volumes, ["0"]);
    assert!(
        requests(&trace)
            .iter()
            .all(|request| request.time_ns.is_none())
    );

    assert!(
        chain([&timed, &bad])
            .unwrap_err()
            .to_string()
            .contains("/c:3: ")
    );
    let missing = folder.path().join("missing");
    assert!(
        chain([&timed, &missing])
            .unwrap_err()
            .to_string()
            .contains("/missing: No such file")
    );
}

#[test]
fn passes_run_side_by_side() {
    let pages =
        || (0..100_000u64).map(|index| index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (index % 64));
    let trace = read(pages().map(|page| format!("{page}\n")).collect::<String>());
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                assert!(
                    trace
                        .requests()
                        .map(|request| request.unwrap().first_page)
                        .eq(pages())
                )
            });
        }
    });
}

#[test]
fn options_that_make_no_sense() {
    assert_refused_with(
        LIS,
        &with(|options| options.page_bytes = 3000),
        &["power of two"],
    );
    assert_refused_with(
        LIS,
        &with(|options| options.block_bytes = Some(0)),
        &["block size"],
    );
    let trace = read_with(MSR, &with(|options| options.block_bytes = Some(512)));
    assert!(trace.summary().warnings[0].contains("--block-size has no effect"));
}
