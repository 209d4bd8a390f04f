//! The forms that each recording tool's output takes, across its versions and options.

use std::process::Command;

use replay::trace::Op::{Read, Sync, Trim, Write};

use crate::*;

#[test]
fn block_events_under_any_prefix_and_from_any_kernel() {
    let prefixes = [
        "Page Writer  2214 [000]  512.100900: block:",
        "db 22/23 [000] 512.100900123:          1 block:",
        "block:",
        "kworker/u8:2-91    [003] d..1.   512.100900: ",
        "a: b-91   (   90) [003] ....   512.100900: ",
        "disks: db-91 [003]   512.100900: ",
        "db-91      3d..1.   512.100900: ",
        "db-91 [003] ..... 8812736450: ",
    ];
    let events = [
        "block_rq_issue: 8,16 WS 0 () 24 + 8 [db]",
        "block_rq_issue:       8,16 W 4096 (2a 00 00 18) 24 + 8 [a + 1]",
        "block_rq_issue: 8,16 WFSU 4096 () 24 + 8 be,0,4 [Page Writer]",
        "block_rq_issue: 8,16 WSM 4096 () 24 + 8 0x2,0,4 [db]",
        "block_rq_issue:  dev=0x800010 sector=0x18 nr_sector=8 bytes=4096 rwbs=W comm=db cmd=",
        "block_rq_issue: [FAILED TO PARSE] dev=8388624 sector=24 nr_sector=8 rwbs=W comm=db",
        "block_rq_insert: 8,16 W 4096 () 24 + 8 [db]",
        "block_io_start: 8,16 W 4096 () 24 + 8 none,0,0 [db]",
        "block_rq_complete: 8,16 W () 24 + 8 [0]",
        "block_bio_queue: 8,16 W 24 + 8 [db]",
    ];
    let lines = (prefixes.iter()).flat_map(|prefix| events.map(|event| format!("{prefix}{event}")));
    for line in lines.chain(["db-91 [003] d..1 512.1:   8,16   Q  WS 24 + 8 [db]".into()]) {
        let trace = read(&line);
        assert_eq!(extents(&trace), [(Write, 12288, 4096)], "{line}");
        assert_eq!(trace.summary().volumes, ["8:16"]);
        assert_eq!(trace.summary().duration_ns.is_some(), line.contains("512."));
    }
}

#[test]
fn block_events_of_one_stage_are_counted_among_all_else() {
    let others = "db-1 [000] 1.0: sched_switch: prev_comm=db\n".repeat(200);
    let trace = read(format!(
        "cpus=2\nCPU 1 is empty\n{others}\
         db-1 [000] 1.1: block_rq_complete: 8,0 R () 800 + 8 [0]\n\
         db-1 [000] 1.2: block_rq_insert: 8,0 R 4096 () 8 + 8 [db]\n\
         db-1 [000] 1.3: block_rq_issue: 8,0 R 4096 () 8 + 8 [db]\n\
         \tffffffff8150f2a1 blk_mq_start_request+0x91 ([kernel.kallsyms])\n\
         CPU:0 [LOST 12 EVENTS]\n\
         db-1 [000] 1.4: block_rq_issue: 8,0 FF 0 () 18446744073709551615 + 0 [db]\n\
         db-1 [000] 1.5: block_rq_issue: 8,0 DS 8192 () 16 + 16 [db]\n\
         db-1 [000] 1.6: block_rq_issue: 8,0 N 36 (12 00 00 00 24 00) 0 + 0 [smartd]\n\
         db-1 [000] 1.7: block_rq_complete: 8,0 R () 8 + 8 [0]\n"
    ));
    assert_eq!(
        extents(&trace),
        [(Read, 4096, 4096), (Sync, 0, 0), (Trim, 8192, 8192)]
    );
    assert_eq!(trace.summary().skipped(), 204);
    assert_warned(&trace, &["lost 12 events"]);
    assert_refused(
        "db-1 [000] 1.3: block_rq_issue: 8,0 R 8192 () 8 + 1",
        &["input:1", "[process]"],
    );
}

#[test]
fn an_overwritten_buffer_and_stacked_devices_get_warnings() {
    let trace = read(
        "# tracer: nop\n# entries-in-buffer/entries-written: 3/10   #P:2\n#\n\
         db-1 [000] 1.1: block_bio_queue: 253,0 R 8 + 8 [db]\n\
         db-1 [000] 1.2: block_bio_remap: 8,0 R 2056 + 8 <- (253,0) 8\n\
         db-1 [000] 1.3: block_bio_queue: 8,0 R 2056 + 8 [db]\n",
    );
    assert_warned(&trace, &["lost 7 events", "253:0 lies on 8:0", "--volume"]);
}

#[test]
fn biosnoop_with_any_of_its_options() {
    for row in [
        "0.000310000 Page Writer 2214 sdb W  24 4096 0.35",
        "0.000310 db 2 2214 sdb W 24 4096 0.01 0.35",
        "0.000310 db 2214 sdb W 24 4096 R 0.35",
        "0.000310 db 2214 sdb W 24 4096 S 0.01 0.35",
        "17:58:57.814 db 2214 sdb WSM 24 4096 -1.000 0.350",
        "0.000310 0 sdb W 24 4096 0.35",
    ] {
        let trace = read(row);
        assert_eq!(extents(&trace), [(Write, 12288, 4096)], "{row}");
        assert_eq!(trace.summary().volumes, ["sdb"]);
    }
    let trace = read(
        "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n\
         0.1 ? 0         R 0 0 0.40\n\
         0.2 ? 0         R -1 8 0.40\n\
         Possibly lost 5 samples\n\
         0.3 kworker/0:1H 91 sdb FF 18446744073709551615 0 0.400\n\
         0.4 db 7         R 8 512 0.40\n^C\n",
    );
    assert_eq!(extents(&trace), [(Sync, 0, 0), (Read, 4096, 512)]);
    assert_eq!(trace.summary().skipped(), 2);
    assert_warned(&trace, &["lost 5 events"]);
}

#[test]
fn blkparse_without_processes() {
    let trace = read(
        "8,0 0 1 0.1 9 Q WS 8 + 8\n8,0 0 2 0.2 9 G WS 8 + 8\n\
         8,0 0 3 0.3 9 Q FWS\n8,0 0 4 0.4 9 Q R 16 + 16\n",
    );
    assert_eq!(
        extents(&trace),
        [(Write, 4096, 4096), (Sync, 0, 0), (Read, 8192, 8192)]
    );
}

#[test]
fn blkreplay_results_and_spreadsheets() {
    let results = "INFO: 2 threads\norig_start ; sector; length ; op ;  replay_delay; replay_duration\n\
                   0.1 ; 8 ; 8 ; R ; 0.001 ; 0.002\nWARN: slow\n0.2 ; 16 ; 1 ; W ; 0.001 ; 0.002\n\
                   =======\n# total requests : 2\n";
    for file in [results.into(), results.replace(';', ",")] {
        assert_eq!(
            extents(&read(file)),
            [(Read, 4096, 4096), (Write, 8192, 512)]
        );
    }
}

#[test]
fn fio_latency_logs_with_and_without_offsets() {
    for end in ["", ", 0", ", 0x4004", ", 1, 6003110"] {
        let file =
            format!("1, 900, 0, 4096, 0{end}\n1, 800, 1, 512, 8192{end}\n2, 70, 2, 8192, 0{end}\n");
        assert_eq!(
            extents(&read(file)),
            [(Read, 0, 4096), (Write, 8192, 512), (Trim, 0, 8192)]
        );
    }
    for end in ["", ", 0", ", 0x4004"] {
        let file = format!("1, 900, 0, 4096{end}\n2, 800, 1, 4096{end}\n");
        assert_refused(file, &["fio log with no offsets", "--log_offset=1"]);
    }
    assert_refused("500, 900, 0, 0, 0\n500, 800, 1, 0, 0\n", &["averages"]);
}

#[test]
fn a_real_latency_log_has_the_requests_of_its_iolog() {
    let folder = tempfile::tempdir().unwrap();
    let job = "--name=j --filename=f --size=1m --rw=randrw --bsrange=512-16k \
               --write_lat_log=l --log_offset=1 --write_iolog=iolog";
    let mut fio = Command::new("fio");
    let fio = fio.args(job.split_whitespace()).current_dir(&folder);
    if fio.output().is_err() {
        return eprintln!("skipped: fio is not installed");
    }
    let [latencies, iolog] = ["l_lat.1.log", "iolog"]
        .map(|name| Trace::read(&[folder.path().join(name)], &Options::default()).unwrap());
    assert_eq!(latencies.summary().format, "fio-lat");
    assert_eq!(extents(&latencies), extents(&iolog));
}
