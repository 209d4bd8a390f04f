//! Each format's units and traps.

use replay::trace::Op::{Read, Sync, Trim, Write};

use crate::samples::{self, EXTENTS};
use crate::*;

fn first_pages(trace: &Trace) -> Vec<u64> {
    requests(trace)
        .iter()
        .map(|request| request.first_page)
        .collect()
}

#[test]
fn every_format_is_recognised_and_read_in_its_own_units() {
    let text = samples::TEXT.map(|(format, file, volume)| (format, file.into(), volume));
    let binary = [1, 2].map(|version| ("vscsi", samples::vscsi(version), "0"));
    for (format, file, volume) in text.into_iter().chain(binary) {
        for trace in [read(&file), read_with(&file, &as_format(format))] {
            assert_eq!(trace.summary().format, format);
            assert_eq!(extents(&trace), EXTENTS, "{format}");
            assert_eq!(times_ns(&trace), [0, 2_000_000_000], "{format}");
            assert_eq!(trace.summary().volumes, [volume]);
            assert_eq!(trace.summary().warnings, [""; 0]);
        }
    }
}

#[test]
fn a_block_is_a_page_unless_its_size_is_given() {
    let trace = read(samples::LIS);
    assert_eq!(
        extents(&trace),
        [(Read, 1500 * 4096, 3 * 4096), (Read, 20 * 4096, 4096)]
    );
    assert_eq!(trace.summary().duration_ns, None);
    let trace = read_with(
        samples::LIS,
        &with(|options| options.block_bytes = Some(512)),
    );
    assert_eq!(
        extents(&trace),
        [(Read, 1500 * 512, 3 * 512), (Read, 20 * 512, 512)]
    );
}

#[test]
fn id_lists_have_markers_gaps_and_all_64_bits() {
    let trace = read("*\n7\n\n*\n18446744073709551615\n0");
    assert_eq!(first_pages(&trace), [7, u64::MAX, 0]);
    assert_eq!(trace.summary().skipped(), 2);
}

#[test]
fn bare_ids_need_their_format_named() {
    let file = [1, 0, 0, 0, 0, 0, 0, 2];
    assert_refused(file, &["binary", "--format", "u64be"]);
    let pages = |format| first_pages(&read_with(file, &as_format(format)));
    assert_eq!(pages("u32le"), [1, 2 << 24]);
    assert_eq!(pages("u32be"), [1 << 24, 2]);
    assert_eq!(pages("u64le"), [(2 << 56) + 1]);
    assert_eq!(pages("u64be"), [(1 << 56) + 2]);
}

#[test]
fn runs_of_small_ids_do_not_pass_for_another_binary_format() {
    for (bytes, count) in [(4, 6), (4, 60), (4, 2000), (8, 3), (8, 2000)] {
        let ids: Vec<_> = (0..count).map(|id| (id, bytes)).collect();
        assert_refused(samples::pack(&ids), &["--format"]);
    }
}

#[test]
fn an_oracle_general_id_is_one_block() {
    let trace = read(samples::oracle_general());
    assert_eq!(trace.summary().format, "oracle-general");
    assert_eq!(
        extents(&trace),
        [70, 9, 70].map(|id| (Read, id * 4096, 4096))
    );
    assert_eq!(trace.summary().duration_ns, Some(2_000_000_000));
}

#[test]
fn scsi_codes_are_hexadecimal() {
    let codes = "8 28 A8 88 0a 2A aa 8a 2e ae 0x8e 35 91 12".split(' ');
    let lines: String = codes.map(|code| format!("1,0,{code},512,0\n")).collect();
    let trace = read(lines);
    let summary = trace.summary();
    assert_eq!(
        [
            summary.reads,
            summary.writes,
            summary.syncs,
            summary.skipped()
        ],
        [4, 7, 2, 1]
    );
}

#[test]
fn volumes_are_separate_address_spaces() {
    let trace = read(
        "1,web,0,Read,0,512,1\n2,db,0,Read,0,512,1\n3,web,1,Read,0,512,1\n4,WEB,00,Read,0,512,1\n",
    );
    assert_eq!(trace.summary().volumes, ["web:0", "db:0", "web:1"]);
    let volumes: Vec<_> = requests(&trace)
        .iter()
        .map(|request| request.volume)
        .collect();
    assert_eq!(volumes, [0, 1, 2, 0]);
}

#[test]
fn records_that_move_no_data_are_skipped_with_a_reason() {
    let trace = read("1.0,0.1,R,0,0,512\n1.1,,,0,0,512\n1.2,0.1,W,0,512,0\n");
    assert_eq!(trace.summary().requests(), 1);
    assert_eq!(
        trace.summary().skip_reasons,
        [("no read or write", 1), ("zero length", 1)].into()
    );
}

#[test]
fn a_fiu_process_name_may_hold_spaces() {
    assert_eq!(
        extents(&read(samples::FIU.replace("nfsd", "Web Content"))),
        EXTENTS
    );
}

#[test]
fn times_never_step_back_or_leap_by_decades() {
    let seconds = ["1.0", "3.0", "2.0", "4.0", "1266874889.7", "5.0", "6.5"];
    let lines: String = seconds
        .map(|time| format!("8,0 0 1 {time} 9 Q R 0 + 8 [db]\n"))
        .concat();
    assert_eq!(
        times_ns(&read(lines)),
        [0, 20, 20, 30, 30, 30, 45].map(|tenths| tenths * 100_000_000)
    );
}

#[test]
fn msr_times_keep_digits_that_a_float_would_lose() {
    let trace = read("128000000000000001,a,0,Read,0,512,1\n128000000000000002,a,0,Read,0,512,1\n");
    assert_eq!(times_ns(&trace), [0, 100]);
}

/// Each action has a device and a sector of its own, to show which one was counted.
fn blkparse_events(actions: &str) -> String {
    let event = |action: u8| {
        format!(
            "8,{action} 0 1 0.1 9 {} R {action} + 8 [db]\n",
            char::from(action)
        )
    };
    actions.bytes().map(event).collect()
}

#[test]
fn blkparse_counts_one_kind_of_event() {
    // The long run outgrows the spool's buffer before the better kind appears.
    let late = "C".repeat(30_000) + "DDQDCQ";
    for (actions, counted) in [
        ("CDQGIDCQ", b'Q'),
        ("CIDCD", b'D'),
        ("CIC", b'C'),
        (&late, b'Q'),
    ] {
        for limit in [None, Some(2)] {
            let trace = read_with(
                blkparse_events(actions),
                &with(|options| options.limit = limit),
            );
            assert_eq!(extents(&trace), [(Read, u64::from(counted) * 512, 4096); 2]);
            assert_eq!(trace.summary().volumes, [format!("8:{counted}")]);
            assert_eq!(trace.summary().skipped(), actions.len() as u64 - 2);
        }
    }
}

#[test]
fn blkparse_flushes_discards_and_statistics() {
    let trace = read(
        "Input file sda.blktrace.0 added\n\
         8,0 0 1 0.1 9 Q FWS [jbd2]\n\
         8,0 0 2 0.2 9 Q FWFS 8 + 8 [jbd2]\n\
         8,0 0 3 0.3 9 Q WFS 16 + 8 [db]\n\
         8,0 0 4 0.4 9 Q DS 0 + 4194304 [fstrim]\n\
         8,0 0 5 0.5 9 Q N 0 (00 ..) [smartd]\n\
         8,0 0 0 0.6 0 m N cfq9 dispatched\n\
         8,0 0 6 0.7 9 UT N [db] 1\n\
         CPU0 (8,0):\n Reads Queued: 0, 0KiB\t Writes Queued: 2, 8KiB\n\n\
         Throughput (R/W): 0KiB/s / 0KiB/s\nEvents (8,0): 7 entries\nSkips: 0 forward (0 -   0.0%)\n",
    );
    let sync = (Sync, 0, 0);
    assert_eq!(
        extents(&trace),
        [
            sync,
            sync,
            (Write, 4096, 4096),
            (Write, 8192, 4096),
            (Trim, 0, 2 << 30)
        ]
    );
    assert_eq!(trace.summary().skipped(), 3);
}

#[test]
fn fio_syncs_trims_and_appended_logs() {
    let log = "fio version 2 iolog\nf add\nf trim 0 2147483648\nf sync 0 0\nf datasync 512 0\n";
    let trace = read(log.repeat(2));
    assert_eq!(
        extents(&trace),
        [(Trim, 0, 2 << 30), (Sync, 0, 0), (Sync, 0, 0)].repeat(2)
    );
    assert_eq!(
        trace.summary().duration_ns,
        None,
        "version 2 has no times without `wait`"
    );
}
