//! Layouts that the user describes.

use replay::trace::Columns;
use replay::trace::Op::{Read, Sync, Trim, Write};

use crate::*;

#[test]
fn columns_by_place_number_or_name() {
    let records = "W;sda;9;1;500;x\nread;sda;4294967296;8;2500;y\n";
    let headed = format!("My disk\nDir;Dev;First LBA;KiB;When;Note\n{records}");
    for (spec, file) in [
        ("op,volume,offset:sectors,length:KiB,time:ms", records),
        ("op, volume, offset:sector, length:kib, time:ms, -", &headed),
        (
            "time=5:ms,length=4:kib,offset=3:sectors,op=1,volume=2",
            records,
        ),
        (
            "offset=first_lba:sectors,length=KiB:kib,op=dir,volume=2,time=When:ms",
            &headed,
        ),
    ] {
        let trace = read_with(file, &described(spec));
        assert_eq!(trace.summary().format, "columns");
        assert_eq!(extents(&trace), samples::EXTENTS, "{spec}");
        assert_eq!(times_ns(&trace), [0, 2_000_000_000]);
        assert_eq!(trace.summary().volumes, ["sda"]);
    }
}

#[test]
fn operations_in_the_users_own_words() {
    let options = described("op:read=1:read=get:write=0:sync=S:trim=T:skip=ping,page");
    let trace = read_with("1 5\nGET 6\n0 7\nS 0\nT 8\nping 0\n", &options);
    let page = |op, page: u64| (op, page * 4096, 4096);
    assert_eq!(
        extents(&trace),
        [
            page(Read, 5),
            page(Read, 6),
            page(Write, 7),
            (Sync, 0, 0),
            page(Trim, 8)
        ]
    );
    assert_eq!(trace.summary().skipped(), 1);
    assert_eq!(
        extents(&read_with("2a,3\n", &described("op:scsi,page"))),
        [page(Write, 3)]
    );
}

#[test]
fn a_file_that_does_not_match_its_description() {
    assert_refused_with(
        "0,5\n",
        &described("op,page"),
        &["input:1", "`read`", "found `0`"],
    );
    assert_refused_with(
        "X,5\nR,6\n",
        &described("op,page"),
        &["input:1", "found `X`"],
    );
    assert_refused_with(
        "R,n/a\nR,6\n",
        &described("op,page"),
        &["input:1", "found `n/a`"],
    );
    assert_refused_with(
        "1,2\n",
        &described("page=3"),
        &["input:1", "at least 3 fields"],
    );
    assert_refused_with(
        "a,b\n1,2\n",
        &described("page=c"),
        &["input:1", "a header that names"],
    );
    assert_refused_with("c,c\n1,2\n", &described("page=c"), &["input:1", "once"]);
}

#[test]
fn a_bad_description_is_explained() {
    for (spec, cause) in [
        ("length,op", "must be `offset` or `page`"),
        ("offset,page", "an earlier column has this role"),
        ("offset,length=1", "already has a role"),
        ("offset:furlongs", "bytes, sectors"),
        ("offset,time", "s, ms, us"),
        ("offset=0", "a number from 1"),
        ("offset,size", "the role must be"),
        ("offset,op:read=0:write=0", "twice"),
    ] {
        let message = spec.parse::<Columns>().unwrap_err().to_string();
        assert!(message.contains(cause), "{spec}: {message}");
    }
}

#[test]
fn a_delimiter_settles_what_separates_the_columns() {
    let mut options = described("volume,op,offset,length");
    let file = "8,16 W 4608 1024\n8,32 R 2199023255552 8192\n";
    assert_eq!(extents(&read_with(file, &options)), samples::EXTENTS);
    for (delimiter, mark) in [("space", " "), ("TAB", "\t"), (":", ":"), ("pipe", "|")] {
        options.delimiter = Some(delimiter.parse().unwrap());
        let trace = read_with(file.replace(' ', mark), &options);
        assert_eq!(extents(&trace), samples::EXTENTS);
        assert_eq!(trace.summary().volumes, ["8,16", "8,32"]);
    }
    options.delimiter = Some(",".parse().unwrap());
    assert_refused_with(file, &options, &["input:1", "at least 4 fields"]);
    assert!("7".parse::<replay::trace::Delimiter>().is_err());
}
