//! Files that this project did not write: public traces, and a log from fio itself.

use std::path::Path;
use std::process::Command;
use std::{env, io};

use rustc_hash::FxHashSet;

use crate::*;

/// Page accesses, and distinct pages.
fn footprint(trace: &Trace) -> [u64; 2] {
    let (mut accesses, mut distinct) = (0, FxHashSet::default());
    for request in trace.requests().map(Result::unwrap) {
        accesses += request.pages;
        distinct
            .extend((0..request.pages).map(|index| (request.volume, request.first_page + index)));
    }
    [accesses, distinct.len() as u64]
}

#[test]
fn public_traces_have_their_known_counts() {
    let Some(folder) = env::var_os("BUFPOOL_TRACES") else {
        return eprintln!("skipped: BUFPOOL_TRACES does not name the folder of public traces");
    };
    let told = Options::default;
    let in_sectors = with(|options| options.block_bytes = Some(512));
    for (file, options, format, counts, pages) in [
        (
            "block/hill.lis",
            told(),
            "lis",
            [100_000, 0],
            Some([1_821_409, 309_942]),
        ),
        (
            "block/cloudphysics.csv",
            told(),
            "cloudphysics",
            [113_872, 66_898],
            Some([1_141_869, 269_210]),
        ),
        (
            "formats/cloudphysics.vscsi.zst",
            told(),
            "vscsi",
            [113_872, 66_898],
            Some([1_141_869, 269_210]),
        ),
        (
            "block/P3.lis.zst",
            in_sectors,
            "lis",
            [238_578, 0],
            Some([611_918, 102_348]),
        ),
        (
            "block/w106.u32le.xz",
            as_format("u32le"),
            "u32le",
            [5_292_456, 0],
            Some([5_292_456, 275_171]),
        ),
        (
            "formats/tencent.csv.bz2",
            told(),
            "tencent",
            [50_000, 25_479],
            Some([378_253, 348_239]),
        ),
        ("formats/msr-hm_0.csv", told(), "msr", [7016, 1196], None),
        ("formats/systor.csv.gz", told(), "systor", [999, 173], None),
        (
            "formats/blkparse-ext4.txt.gz",
            told(),
            "blkparse",
            [9887, 848],
            None,
        ),
        ("formats/fiu-mail.txt.gz", told(), "fiu", [9998, 1102], None),
        (
            "formats/cloudphysics.oracleGeneral.zst",
            told(),
            "oracle-general",
            [113_872, 0],
            None,
        ),
        (
            "formats/corda.u64be.gz",
            as_format("u64be"),
            "u64be",
            [135_702, 0],
            None,
        ),
        ("lirs/cs.trace.gz", told(), "ids", [6781, 0], None),
    ] {
        let trace = Trace::read(&[Path::new(&folder).join(file)], &options).unwrap();
        let summary = trace.summary();
        assert_eq!(
            (
                summary.format.as_str(),
                [summary.requests(), summary.writes]
            ),
            (format, counts),
            "{file}"
        );
        if let Some(pages) = pages {
            assert_eq!(footprint(&trace), pages, "{file}");
        }
    }
}

#[test]
fn a_log_from_fio_has_the_requests_that_fio_reports() {
    let folder = tempfile::tempdir().unwrap();
    let job = "--name=job --nrfiles=2 --size=1m --rw=randrw --bsrange=1k-16k --write_iolog=log --output-format=json";
    let output = match Command::new("fio")
        .args(job.split(' '))
        .current_dir(&folder)
        .output()
    {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return eprintln!("skipped: fio is not installed");
        }
        output => output.unwrap(),
    };
    assert!(output.status.success(), "{output:?}");
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();

    let trace = Trace::read(&[folder.path().join("log")], &Options::default()).unwrap();
    assert_eq!(trace.summary().volumes.len(), 2);
    for (op, key) in [(Op::Read, "read"), (Op::Write, "write")] {
        let extents = extents(&trace).into_iter().filter(|extent| extent.0 == op);
        let lengths: Vec<_> = extents.map(|(_, _, bytes)| bytes).collect();
        assert_eq!(report["jobs"][0][key]["total_ios"], lengths.len());
        assert_eq!(
            report["jobs"][0][key]["io_bytes"],
            lengths.iter().sum::<u64>()
        );
    }
}
