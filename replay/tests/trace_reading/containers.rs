//! Compression and archives.

use std::io::Read;

use crate::samples::{CLOUDPHYSICS, EXTENTS, FIU, MSR};
use crate::*;

fn drain(mut encoder: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    drain(flate2::read::GzEncoder::new(
        plain,
        flate2::Compression::fast(),
    ))
}

pub fn compressed(plain: &[u8]) -> [Vec<u8>; 4] {
    [
        gzip(plain),
        zstd::encode_all(plain, 1).unwrap(),
        drain(liblzma::read::XzEncoder::new(plain, 0)),
        drain(bzip2::read::BzEncoder::new(
            plain,
            bzip2::Compression::fast(),
        )),
    ]
}

pub fn archive(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, content) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, name, *content).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn compression_is_told_from_the_content_and_may_come_in_pieces() {
    for plain in [MSR.into(), samples::vscsi(1)] {
        for file in compressed(&plain) {
            assert_eq!(extents(&read(&file)), EXTENTS);
            assert_eq!(extents(&read(file.repeat(2))), EXTENTS.repeat(2));
        }
    }
}

#[test]
fn a_compressed_file_cut_anywhere_is_an_error() {
    let options = with(|options| options.skip_bad = true);
    let ids: String = (0..5000).map(|id| format!("{}\n", id % 50)).collect();
    for plain in [
        ids.clone().into_bytes(),
        archive(&[("ids", ids.as_bytes())]),
    ] {
        for file in compressed(&plain) {
            for len in 6..file.len() {
                assert_refused_with(&file[..len], &options, &["input", "cut off"]);
            }
        }
    }
}

#[test]
fn a_wrong_checksum_is_an_error() {
    let mut file = gzip(&archive(&[("a", MSR.repeat(100).as_bytes())]));
    let checksum_at = file.len() - 8;
    file[checksum_at] ^= 1;
    assert_refused(file, &["checksum"]);
}

#[test]
fn the_members_of_an_archive_are_chained() {
    let long_name = "day/".repeat(40) + "2.csv.gz";
    let members = [
        ("README.txt", &b"Two days."[..]),
        ("1.csv", CLOUDPHYSICS.as_bytes()),
        (&long_name, &gzip(MSR.as_bytes())),
    ];
    let trace = read(gzip(&archive(&members)));
    assert_eq!(extents(&trace), EXTENTS.repeat(2));
    assert!(trace.summary().warnings[0].starts_with("input(README.txt): left out"));
    assert_refused(
        archive(&[("a", b"1\n"), ("b", b"1\n2\nx\n")]),
        &["input(b):3: expected"],
    );
}

#[test]
fn a_cut_archive_is_an_error_but_an_excerpt_is_not() {
    let file = archive(&[("mail", FIU.repeat(100).as_bytes())]);
    let cut = &file[..512 + 2 * FIU.len()];
    assert_refused(cut, &["input(mail)", "cut off"]);
    assert_refused(&file[..file.len() - 1024], &["cut off", "no end marker"]);

    let trace = read([cut, &[0; 1024]].concat());
    assert_eq!(extents(&trace), EXTENTS.repeat(2));
    assert!(trace.summary().warnings[0].contains("an excerpt"));
}

#[test]
fn containers_cannot_demand_unbounded_memory_or_depth() {
    assert_refused(
        archive(&[(&"n".repeat(2 << 20), b"1\n")]),
        &["tar header is over 1 MiB"],
    );
    assert_refused(
        (0..5).fold(b"1\n".to_vec(), |inner, _| gzip(&inner)),
        &["too many layers"],
    );
}

#[test]
fn a_side_table_is_left_out_aloud() {
    let sizes = ("sizes.csv", &b"2,1073741824\n3,2147483648\n"[..]);
    let io = ("io.csv", MSR.as_bytes());
    for options in [Options::default(), as_format("msr")] {
        for members in [[sizes, io], [io, sizes]] {
            let trace = read_with(archive(&members), &options);
            assert_eq!(extents(&trace), EXTENTS);
            assert_eq!(trace.summary().format, "msr");
            assert_warned(&trace, &["input(sizes.csv): left out"]);
        }
    }
    assert_refused(archive(&[sizes]), &["no requests", "in no known format"]);
    let large = "1,2\n".repeat(300_000);
    assert_refused(archive(&[io, ("large", large.as_bytes())]), &["(large):1"]);
    let trace = read(archive(&[io, ("disks", b"2\n3\n")]));
    assert_warned(
        &trace,
        &["input(disks): read as ids, and an earlier file as msr"],
    );
}

#[test]
fn what_is_no_trace_is_named() {
    let lcs = [
        samples::pack(&[(0x1234_5678_9abc_def0, 8), (1, 8)]),
        vec![0; 8176],
    ]
    .concat();
    for (file, name) in [
        (&b"PK\x03\x04\x14\0"[..], "zip"),
        (&lcs, "lcs"),
        (&gzip(&lcs), "lcs"),
        (b"PAR1\x15\x04\x15\x10", "Parquet"),
        (b"PERFILE2h\0\0\0", "perf script"),
        (b"\x17\x08Dtracing6\0", "trace-cmd report"),
        (b"{\"page\": 7, \"op\": \"r\"}\n", "JSON"),
        (b"<!DOCTYPE html>\n<p>Not found</p>\n", "web page"),
        (
            b"version https://git-lfs.github.com/spec/v1\nsize 12\n",
            "Git LFS",
        ),
    ] {
        assert_refused(file, &["input: this is", name]);
    }
    assert_refused_with(&lcs, &as_format("oracle-general"), &["lcs"]);
}
