//! A file that has been through an editor or a spreadsheet gives the clean file's requests.

use crate::samples::{CLOUDPHYSICS, IDS, LIS, MSR};
use crate::*;

const MSR_HEADER: &str = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";

fn tables() -> [String; 4] {
    [
        CLOUDPHYSICS.into(),
        MSR.into(),
        LIS.replace(' ', ","),
        IDS.into(),
    ]
}

fn with_headers() -> [String; 4] {
    let [cloudphysics, msr, lis, ids] = tables();
    [
        cloudphysics,
        MSR_HEADER.to_owned() + &msr,
        format!("start,count,ignored,index\n{lis}"),
        format!("block\n{ids}"),
    ]
}

fn each_line(text: &str, change: impl Fn(&str) -> String) -> String {
    text.lines().map(|line| change(line) + "\n").collect()
}

#[track_caller]
fn assert_same(clean: &str, saved: impl AsRef<[u8]>) {
    let (expected, trace) = (read(clean), read(&saved));
    let saved = String::from_utf8_lossy(saved.as_ref());
    assert_eq!(requests(&trace), requests(&expected), "{saved}");
    assert_eq!(trace.summary().format, expected.summary().format, "{saved}");
    assert_eq!(
        trace.summary().skipped(),
        expected.summary().skipped(),
        "{saved}"
    );
}

#[test]
fn encodings_and_line_ends_in_every_text_format() {
    for clean in samples::TEXT
        .map(|(_, file, _)| file)
        .into_iter()
        .chain([LIS, IDS])
    {
        for text in [clean.to_owned(), format!("\u{feff}{clean}")] {
            assert_same(clean, &text);
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_same(
                    clean,
                    text.encode_utf16().flat_map(to_bytes).collect::<Vec<_>>(),
                );
            }
        }
        for line_end in [
            "\r\n",
            "\r",
            " \n",
            "\n\n  \n",
            "\n# a note, with 1 or 2 numbers\n",
        ] {
            assert_same(clean, clean.replace('\n', line_end));
        }
        assert_same(clean, clean.trim_end());
        assert_same(clean, format!("```text\n{clean}```\n"));
        assert_same(clean, format!("{clean}{}", "\0".repeat(600)));
    }
}

#[test]
fn separators_quotes_case_and_empty_rows() {
    for clean in tables().iter().chain(&with_headers()) {
        for separator in [";", "\t", "|", ", ", " ", " \t"] {
            assert_same(clean, clean.replace(',', separator));
        }
        assert_same(
            clean,
            each_line(clean, |line| format!("\"{}\"", line.replace(',', "\",\""))),
        );
        assert_same(clean, each_line(clean, |line| format!("{line},")));
        assert_same(clean, clean.replace('\n', "\n,,,,\n"));
        assert_same(clean, clean.to_uppercase());
        assert_same(clean, format!("sep=;\n{}", clean.replace(',', ";")));
    }
    assert_same(LIS, "1500 3\t0 0\n20\t1 50 1\n");
}

#[test]
fn headers_added_missing_or_commented() {
    for (bare, headed) in tables().iter().zip(&with_headers()) {
        assert_same(bare, headed);
        assert_same(bare, format!("# {headed}"));
    }
    assert_same(CLOUDPHYSICS, CLOUDPHYSICS.split_once('\n').unwrap().1);
    assert_same(LIS, format!("a b c d\n{LIS}"));
    assert_same(
        MSR,
        format!("When,Server,Disk,Op,Offset (bytes),Length,Latency\n{MSR}"),
    );
}

#[test]
fn named_columns_in_another_order_or_among_others() {
    for clean in with_headers() {
        let reversed = each_line(&clean, |line| {
            line.rsplit(',').collect::<Vec<_>>().join(",")
        });
        assert_same(&clean, &reversed);
        assert_same(&clean, format!("#{reversed}"));
        let annotated = each_line(&clean, |line| format!("{line},note"));
        assert_same(&clean, &annotated);
        assert!(read(annotated).summary().warnings[0].contains("`note` is not read"));
    }
}

#[test]
fn titles_are_passed_over_aloud() {
    for clean in tables()
        .iter()
        .chain(&with_headers())
        .map(String::as_str)
        .chain([LIS])
    {
        let titled = format!("Disk trace of Monday\nRows,2\n\n{clean}");
        assert_same(clean, &titled);
        assert!(read(titled).summary().warnings[0].starts_with("input:1: passed over `Disk trace"));
    }
    assert_same(
        CLOUDPHYSICS,
        format!("2019 mail server\nDay 1, disk 2\n{CLOUDPHYSICS}"),
    );
    assert_same(
        CLOUDPHYSICS,
        CLOUDPHYSICS.replace("lbn\n", "lbn\n,s,,bytes,sectors\n"),
    );
}

#[test]
fn files_joined_with_cat_repeat_their_header() {
    let joined = read(format!("\u{feff}{CLOUDPHYSICS}").repeat(2));
    assert_eq!(extents(&joined), samples::EXTENTS.repeat(2));
}

#[test]
fn numbers_in_other_spellings_pass_if_no_digit_is_lost() {
    for spelling in ["1500.0", "1.500E+03", "0x5dc", "+1500", "001500"] {
        assert_same(IDS, IDS.replace("1500", spelling));
    }
    assert_same(
        "0,0,512,r,0.5\n0,0,512,r,1.75\n",
        "0;0;512;r;0,5\n0;0;512;r;1,75\n",
    );
}

#[test]
fn rounded_times_get_a_warning() {
    let trace = read(MSR.replace("128000000000000001", "1.28E+17"));
    assert_eq!(extents(&trace), samples::EXTENTS);
    assert!(trace.summary().warnings[0].contains("rounded the times"));
}
