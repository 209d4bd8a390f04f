//! Input that is damaged, ambiguous or beyond the limits gets a message that names the cause.

use std::io;

use crate::samples::{CLOUDPHYSICS, IDS, LIS, MSR};
use crate::*;

#[test]
fn a_bad_line_gets_its_file_number_and_what_was_expected() {
    for line_end in ["\n", "\r\n", "\r"] {
        let file = "# note\n1 8 0 0\n\n9 8 0 1\n17 x 0 2\n".replace('\n', line_end);
        assert_refused(
            file,
            &["input:5: expected a whole number in column 2 (lis: count), found `x`"],
        );
    }
    assert_refused(
        "7\n".repeat(100_000) + "7 8\n",
        &["input:100001: expected 1 field"],
    );
    assert_refused(
        format!("{MSR}3,web,2,Wrote,0,512,1\n"),
        &["input:3", "`Read` or `Write`", "`Wrote`"],
    );
    assert_refused(
        format!("{CLOUDPHYSICS}Total,,,9216,\n"),
        &["input:4", "`Total`"],
    );
    assert_refused(
        "fio version 2 iolog\nf add\nf read 0\n",
        &["input:3", "an offset and a length"],
    );
    assert_refused(
        "fio version 9 iolog\n",
        &["input:1", "`fio version 2 iolog`"],
    );
}

#[test]
fn a_number_that_cannot_be_trusted_is_explained() {
    for (offset, cause) in [
        ("1.2E+11", "a spreadsheet has rounded"),
        ("\"4,608\"", "thousands separators"),
        ("4.000", "thousands separators"),
        ("4\u{a0}608", "thousands separators"),
        ("4608.5", "a fraction"),
        ("-4608", "negative"),
        ("18446744073709551616", "64 bits"),
        ("４６０８", "ASCII digits"),
        ("", "found nothing"),
        ("\x1b[1m4608", "`\\u{1b}[1m4608`"),
    ] {
        assert_refused(MSR.replace("4608", offset), &["input:1", "column 5", cause]);
    }
    assert_refused("1,a,0,Read,1.2E+11,512,1\n", &["a spreadsheet has rounded"]);
}

#[test]
fn a_damaged_first_record_is_not_taken_for_a_title() {
    for damaged in [
        "NaN",
        "n/a",
        "#DIV/0!",
        "about 1500",
        "１５００",
        "15oo",
        "-1500",
    ] {
        assert_refused(IDS.replace("1500", damaged), &["input:1:", damaged]);
        assert_refused(
            format!("block\n{IDS}").replace("1500", damaged),
            &["input:2:", damaged],
        );
        assert_refused(LIS.replace("1500", damaged), &["input:1:", damaged]);
    }
}

#[test]
fn content_that_fits_two_formats_is_not_guessed_at() {
    let file = "1,100,28,1,5\n";
    assert_refused(file, &["cloudphysics and tencent", "--format"]);
    assert_eq!(
        extents(&read_with(file, &as_format("tencent"))),
        [(Op::Write, 51200, 28 * 512)]
    );
    assert_eq!(
        extents(&read_with(file, &as_format("cloudphysics"))),
        [(Op::Read, 2560, 1)]
    );
}

#[test]
fn four_numbers_are_not_always_lis() {
    assert_refused(
        "10,1,4096,512\n11,0,8192,512\n12,1,0,512\n",
        &["not typical", "--columns"],
    );
    for header in [
        "time,op,offset,size",
        "offset,size,type,time",
        "offset_bytes,size,a,b",
        "a,count,lba,b",
    ] {
        assert_refused(
            format!("{header}\n10,1,0,0\n11,1,0,1\n"),
            &["input:1", "header", "--columns"],
        );
    }
    assert_refused("block,size\n1,8\n", &["--columns"]);
}

#[test]
fn a_file_one_step_from_a_format_is_told_which_step() {
    assert_refused(
        "version,time,op,size\n1,7,28,512\n1,8,28,512\n",
        &["input:1", "lacks the column `lbn`"],
    );
    assert_refused(
        "1,web,0,Lesen,0,512,1\n",
        &["input:1", "(msr: type), found `Lesen`"],
    );
    assert_refused("1,8\n9,8\n", &["in no known format: found 2 columns"]);
    assert_refused("1,8,0,\n9,8,0,\n", &["input:1", "--columns"]);
    assert_refused_with(
        "lbn,op\n1,28\n",
        &as_format("cloudphysics"),
        &["input:1", "header"],
    );
}

#[test]
fn a_stray_character_does_not_make_a_new_host() {
    for host in ["web.", "ｗｅｂ", "w\0b"] {
        assert_refused(MSR.replacen("web", host, 1), &["input:1", "a host name"]);
    }
}

#[test]
fn empty_files_are_errors() {
    assert_refused("", &["input: the file is empty"]);
    assert_refused("\u{feff}\r\n# nothing\n", &["input: the file is empty"]);
    assert_refused(
        "version,time,op,size,lbn\n",
        &["input:1", "expected trace records"],
    );
    assert_refused(
        "fio version 2 iolog\nf add\n",
        &["no requests", "skipped 1: fio add"],
    );
}

#[test]
fn files_cut_inside_a_record_are_errors() {
    assert_refused(&MSR[..MSR.len() - 8], &["input:2", "expected 7 fields"]);
    assert_refused(
        "8,0 0 1 0.1 9 Q R 0 + 8 [db]\n8,0 0 2 0.2 9 Q R 8 + 25",
        &["input:2", "[process]"],
    );
    assert_refused(&samples::vscsi(1)[..63], &["record 2", "cut off"]);
    assert_refused_with([0; 7], &as_format("u32le"), &["record 2", "cut off"]);
}

#[test]
fn text_is_not_read_as_binary_ids() {
    assert_refused_with(IDS, &as_format("u32le"), &["found text"]);
}

#[test]
fn an_endless_line_is_refused_at_once() {
    let options = with(|options| options.skip_bad = true);
    let error = Trace::from_reader("input", io::repeat(b'1'), &options).unwrap_err();
    assert_eq!(
        error.to_string(),
        "input:1: expected a line of at most 65536 bytes"
    );
}

#[test]
fn requests_have_a_largest_size_and_address() {
    assert_eq!(requests(&read("0 262144 0 0\n"))[0].pages, 262_144);
    assert_refused("0 262145 0 0\n", &["input:1", "at most 1 GiB"]);
    assert_refused(
        "fio version 2 iolog\nf trim 0 1099511627777\n",
        &["input:2", "at most 1 TiB"],
    );
    assert_refused(
        "18446744073709551615 2 0 0\n",
        &["input:1", "below page 2^64"],
    );
    assert_refused(
        "1,0,28,512,36028797018963968\n",
        &["input:1", "below byte 2^64"],
    );
}

#[test]
fn a_header_that_anybody_could_have_does_not_settle_the_units() {
    assert_refused(
        "time,op,offset,size\n1,R,0,4096\n",
        &["input:1", "units", "--columns"],
    );
    assert_refused(
        "time,volume,op,offset,size\n1,0,R,0,4096\n",
        &["input:1", "--columns"],
    );
    let reordered = read("time,volume,op,offset,size\n1,0,1,0,8\n");
    assert!(reordered.summary().warnings[0].contains("read as tencent"));
}

#[test]
fn junk_lines_do_not_outvote_the_records() {
    assert_refused("1,8,0,0\nx\ny\nz\n", &["input:2: expected 4 fields"]);
}
