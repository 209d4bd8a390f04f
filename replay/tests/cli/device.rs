//! Runs through a real pool.

use serde_json::Value;

use crate::sandbox::{PAGE_BYTES, Sandbox, number};

const MIXED: &str = "--workload mixed --pages 500";

#[track_caller]
fn assert_sound(report: &Value) {
    let run = &report["runs"][0];
    assert_eq!(run["verify_failures"], 0);
    assert_eq!(run["accesses"], report["trace"]["accesses"]);
    for kind in ["prefetch_hits", "misses", "requests"] {
        let timed = run["latency_ns"][kind]["count"].as_u64().unwrap_or(0);
        assert_eq!(timed, number(&run[kind]), "{kind}");
    }
}

/// Reads and writes of all lengths, off page boundaries, with syncs and trims among them.
fn write_ragged_trace(sandbox: &Sandbox) {
    let request = |index: u64| {
        let random = index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20;
        let action = match index % 200 {
            50 => return ("sync", 0, 0),
            100 | 150 => "trim",
            _ if random.is_multiple_of(3) => "read",
            _ => "write",
        };
        (
            action,
            (random >> 8) % 2000 * 512,
            (1 + (random >> 24) % 60) * 512,
        )
    };
    sandbox.write_trace("t", &(0..800).map(request).collect::<Vec<_>>());
}

#[test]
fn every_access_is_counted_once_and_every_page_is_right() {
    let sandbox = Sandbox::new();
    write_ragged_trace(&sandbox);
    for setup in [
        "--cache 64",
        "--cache 64 --depth 8",
        "--cache 64 --threads 4",
        "--cache 64 --threads 3 --depth 16",
        "--cache 64 --threads 2 --depth 4 --engine threads",
        "--cache 4 --threads 2 --depth 256",
        "--cache 1 --depth 32",
        "--cache 8 --depth 4 --page-size 64KiB",
    ] {
        eprintln!("{setup}");
        let report = sandbox.json(&format!("--trace t --dev img {setup}"));
        assert_sound(&report);
        assert!(number(&report["runs"][0]["bytes_written"]) > 0);
    }
}

#[test]
fn the_pool_sees_the_accesses_that_the_simulator_sees() {
    let sandbox = Sandbox::new();
    let arguments = "--workload zipf --pages 500 --policy lru --warmup 300";
    let simulated = sandbox.only_run(&format!("{arguments} --simulate"));
    let real = sandbox.only_run(&format!("{arguments} --dev img --read-ahead off"));
    for key in ["requests", "hits", "prefetch_hits", "misses"] {
        assert_eq!(real[key], simulated[key], "{key}");
    }
    assert_eq!(real["device_reads"], real["misses"]);
    assert_eq!(real["latency_ns"]["hits"]["count"], real["hits"]);
    assert_eq!(real["latency_ns"]["requests"]["count"], 1700);
}

#[test]
fn the_misses_of_a_request_are_one_read() {
    let sandbox = Sandbox::new();
    let requests = [7, 2, 9, 4].map(|slot| ("read", slot * 100 * PAGE_BYTES, 16 * PAGE_BYTES));
    sandbox.write_trace("t", &requests);
    for depth in [1, 4] {
        let arguments =
            format!("--trace t --dev img --cache 1000 --read-ahead off --depth {depth}");
        let run = sandbox.only_run(&arguments);
        assert_eq!([&run["misses"], &run["device_reads"]], [64, 4]);
    }
}

#[test]
fn a_request_may_be_far_larger_than_the_pool() {
    let sandbox = Sandbox::new();
    sandbox.write_trace("t", &[("write", 512, 4 << 20), ("read", 0, 5 << 20)]);
    assert_sound(&sandbox.json("--trace t --dev img --cache 8 --depth 4"));
}

#[test]
fn read_ahead_gives_prefetch_hits_and_not_hits() {
    let report = Sandbox::new().json("--workload scan --pages 2000 --dev img --cache 512");
    assert_sound(&report);
    assert!(number(&report["runs"][0]["prefetch_hits"]) > 1000);
    assert_eq!(report["runs"][0]["hit_ratio"], 0.0);
}

#[test]
fn only_a_write_to_part_of_a_page_reads_it() {
    let sandbox = Sandbox::new();
    sandbox.write_trace("t", &[("write", 3584, 512 + 5 * PAGE_BYTES + 512)]);
    let run = sandbox.only_run("--trace t --dev img --cache 100 --read-ahead off");
    assert_eq!([&run["misses"], &run["bytes_read"]], [7, 2 * PAGE_BYTES]);
}

#[test]
fn a_paced_run_starts_nothing_early_and_reports_its_lag() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "t",
        "version,time,op,size,lbn\n1,70,28,512,0\n1,71,28,512,8\n1,80,28,512,0\n",
    );
    let paces = [
        ("--trace t --cache 4 --speed 50".to_string(), 3),
        (
            format!("{MIXED} --requests 401 --rate 2000 --threads 2 --depth 4"),
            401,
        ),
    ];
    for (pace, requests) in paces {
        let report = sandbox.json(&format!("{pace} --dev img"));
        assert_sound(&report);
        assert!(report["runs"][0]["seconds"].as_f64().unwrap() >= 0.2);
        let latency = &report["runs"][0]["latency_ns"];
        assert_eq!(latency["lag"]["count"], requests);
        assert!(number(&latency["requests"]["max"]) >= number(&latency["lag"]["max"]));
    }
}

#[test]
fn each_run_of_a_sweep_starts_from_a_fresh_image() {
    let report = Sandbox::new().json(&format!(
        "{MIXED} --dev img --policy lru,chameleon --cache 20,50"
    ));
    let runs = report["runs"].as_array().unwrap();
    assert_eq!(runs.len(), 4);
    assert!(runs.iter().all(|run| run["verify_failures"] == 0));
}
