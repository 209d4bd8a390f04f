//! Tables in no known format: those that state their units, and those that look like a known one.

use replay::trace::Op::{Read, Write};

use crate::samples::EXTENTS;
use crate::*;

/// With a latency last, it has the shape of `spc`.
pub const TIME_FIRST: &str = "700,8192,4096,W,0.31\n950,65536,8192,R,0.52\n1400,8192,4096,R,0.09\n\
                              1900,73728,4096,R,0.11\n2300,0,512,W,0.30\n2950,65536,8192,R,0.12\n";

/// The `--columns` that the refusal, or else a warning, suggests.
#[track_caller]
fn suggestion(file: &str, options: &Options) -> String {
    let message = match Trace::from_reader("input", file.as_bytes(), options) {
        Ok(trace) => trace.summary().warnings.concat(),
        Err(error) => error.to_string(),
    };
    let (_, rest) = message.rsplit_once("--columns ").expect(&message);
    rest.split(' ').next().unwrap().into()
}

/// A thousand requests: time in seconds, sector, sectors, and whether it writes.
fn table(row: impl Fn(u64, u64, u64, usize) -> String) -> String {
    let line = |index: u64| {
        let noise = index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let time = 1_600_000_000 + index / 9;
        row(time, noise * 8, 8 << (noise % 4), (noise % 3 / 2) as usize) + "\n"
    };
    (0..1000).map(line).collect()
}

#[test]
fn a_header_may_state_its_units() {
    for file in [
        "op,offset_bytes,length_bytes\nw,4608,1024\nr,2199023255552,8192\n",
        "Size (KiB);Start sector;Kind\n1;9;Write\n8;4294967296;Read\n",
        "# byte_offset nr_sectors is_write\n4608 2 1\n2199023255552 16 0\n",
        // These have the shapes of `spc` and `tencent`.
        "disk,offset_bytes,bytes,op,time_ms\n0,4608,1024,w,1\n0,2199023255552,8192,r,2\n",
        "time_ms,sector,sectors,is_write,volume\n1,9,2,1,0\n2,4294967296,16,0,0\n",
    ] {
        let trace = read(file);
        assert_eq!(extents(&trace), EXTENTS, "{file}");
        assert_eq!(trace.summary().format, "header");
        assert_eq!(trace.summary().warnings, [""; 0]);
        assert!(trace.summary().duration_ns.is_none_or(|ns| ns == 1_000_000));
    }
    let trace = read("op,file,page,time\nr,a.db,7,1\nw,b.db,7,2\n");
    assert_eq!(extents(&trace), [(Read, 28672, 4096), (Write, 28672, 4096)]);
    assert_eq!(trace.summary().volumes, ["a.db", "b.db"]);
    assert_warned(&trace, &["not read", "`time`"]);
    assert_eq!(
        read("page,file_id\n7,1\n7,2\n").summary().volumes,
        ["1", "2"]
    );
}

#[test]
fn a_header_that_leaves_a_doubt_gets_a_suggestion() {
    for (file, columns) in [
        ("page,op\n7,0\n8,1\n", "page,op:read=0:write=1"),
        ("page,size\n7,4096\n8,4096\n", "page,length:bytes"),
        (
            "block,bytes\n9,512\n17,4096\n",
            "offset:sectors,length:bytes",
        ),
        ("offset\n0\n512\n8192\n", "offset:bytes"),
    ] {
        assert_refused(file, &["--columns"]);
        assert_eq!(suggestion(file, &Options::default()), columns);
    }
    assert_refused("file,page\n1,7\n#N/A,7\n", &["input:3", "#N/A"]);
    assert_warned(&read("lba\n9\n17\n"), &["bytes, sectors or pages"]);
}

#[test]
fn a_guess_that_cannot_be_right_is_refused_unless_it_is_an_order() {
    let offset_first = "81920 4096 1 700\n65536 8192 0 950\n81920 4096 0 1400\n0 4096 0 1900\n";
    for (file, format, cause, columns) in [
        (
            TIME_FIRST,
            "spc",
            "6 volumes",
            "time:us,offset:bytes,length:bytes,op",
        ),
        (
            offset_first,
            "lis",
            "as if they were bytes",
            "offset:bytes,length:bytes,op:read=0:write=1,time:us",
        ),
    ] {
        assert_refused(file, &[cause, &format!("--format {format}")]);
        assert_eq!(suggestion(file, &Options::default()), columns);
        assert_warned(&read_with(file, &as_format(format)), &[cause]);
        assert_eq!(
            read_with(file, &described(columns)).summary().warnings,
            [""; 0]
        );
    }
}

#[test]
fn no_rewriting_of_a_trace_is_misread_in_silence() {
    let op = |flag: usize| ["R", "W"][flag];
    let clean = table(|time, at, len, flag| format!("{time},{at},{len},{flag},0"));
    assert_eq!(read(&clean).summary().warnings, [""; 0]);
    for file in [
        table(|time, at, len, flag| format!("{time},{at},{},{},0", len * 512, op(flag))),
        table(|time, at, len, flag| format!("{time}.5,{at},{},{},0", len * 512, op(flag))),
        table(|time, at, len, flag| format!("{time},{at},{len},{},0.{at}", op(flag))),
        table(|time, at, len, flag| format!("0,{},{},{},{time}", at * 512, len * 512, op(flag))),
        table(|time, at, len, flag| format!("0,{at},{len},{},{time}", op(flag))),
        table(|time, at, len, flag| format!("{time},{},{},{},0", op(flag), at * 512, len * 512)),
        table(|time, at, len, flag| format!("0,{},{at},{len},{time}000000", op(flag))),
        table(|time, at, len, flag| format!("{time},{},{},{flag},0", at * 512, len * 512)),
        table(|time, at, len, flag| format!("{time} {at} {len} {flag}")),
    ] {
        let columns = suggestion(&file, &Options::default());
        let trace = read_with(&file, &described(&columns));
        assert!(
            extents(&trace) == extents(&read(&clean)),
            "{columns} for {}",
            &file[..50]
        );
        assert_eq!(trace.summary().warnings, [""; 0]);
    }
}

#[test]
fn columns_that_give_nonsense_are_obeyed_with_a_warning() {
    let file = table(|time, at, len, _| format!("{time}000 {at} {len}"));
    let right = "time:ms,offset:sectors,length:sectors";
    for wrong in [
        "time:ms,offset:sectors,length",
        "time:ms,offset,length:sectors",
        "time:s,offset:sectors,length:sectors",
    ] {
        assert_eq!(suggestion(&file, &described(wrong)), right);
    }
    let trace = read_with("8 16\n24 8\n", &described("offset:sectors,length"));
    assert_eq!(extents(&trace), [(Read, 4096, 16), (Read, 12288, 8)]);
    assert_warned(&trace, &["all lengths are under a sector"]);
}

#[test]
fn cloudphysics_times_may_be_microseconds() {
    let file = "version,time,op,size,lbn\n1,5600000000000,28,512,9\n1,5600002000000,2a,512,9\n";
    let trace = read(file);
    assert_eq!(times_ns(&trace), [0, 2_000_000_000]);
    assert_warned(&trace, &["read as microseconds"]);
    assert!(suggestion(file, &as_format("cloudphysics")).contains("time:us"));
}
