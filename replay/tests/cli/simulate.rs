//! `--simulate`, and the counting that all runs share.

use std::io::Write;

use serde_json::{Value, json};

use crate::sandbox::{Outcome, PAGE_BYTES, Sandbox, number, public_trace};

/// Belady's own example, on which LRU has 2 hits with 3 frames and the optimum has 5.
const CLASSIC: &str = "1\n2\n3\n4\n1\n2\n5\n1\n2\n3\n4\n5\n";

fn column(report: &Value, key: &str) -> Value {
    let runs = report["runs"].as_array().unwrap();
    runs.iter().map(|run| run[key].clone()).collect()
}

#[test]
fn there_is_a_run_for_each_policy_and_size() {
    let sandbox = Sandbox::new();
    sandbox.write("t", CLASSIC);
    let report = sandbox.json("--trace t --simulate --policy lru,opt --cache 3,16KiB,100%");
    assert_eq!(report["trace"]["format"], "ids");
    assert_eq!(report["trace"]["accesses"], 12);
    assert_eq!(report["trace"]["distinct_pages"], 5);
    assert_eq!(
        column(&report, "policy"),
        json!(["lru", "lru", "lru", "opt", "opt", "opt"])
    );
    assert_eq!(column(&report, "frames"), json!([3, 4, 5, 3, 4, 5]));
    assert_eq!(column(&report, "hits"), json!([2, 4, 7, 5, 6, 7]));
    assert_eq!(column(&report, "misses"), json!([10, 8, 5, 7, 6, 5]));
    assert_eq!(report["runs"][0]["hit_ratio"], 2.0 / 12.0);
    assert!(report["runs"][0].get("engine").is_none());
}

#[test]
fn the_hill_cache_trace_gives_the_published_counts() {
    let Some(trace) = public_trace("block/hill.lis") else {
        return;
    };
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(trace, sandbox.path("t")).unwrap();
    let report = sandbox.json("--trace t --simulate --policy lru,opt");
    assert_eq!(report["trace"]["accesses"], 1_821_409);
    assert_eq!(column(&report, "frames"), json!([30_994, 30_994]));
    assert_eq!(column(&report, "hits"), json!([257_818, 879_478]));
}

/// The run is seven turnovers long and changes phase, so there is little time to learn.
#[test]
fn a_large_cache_on_a_short_trace_keeps_up_with_lru() {
    let Some(trace) = public_trace("block/P3.lis.zst") else {
        return;
    };
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(trace, sandbox.path("t")).unwrap();
    let policies = "lru,chameleon,chameleon:seed=1,chameleon:seed=2";
    let report = sandbox.json(&format!(
        "--trace t --block-size 512 --simulate --cache 30% --policy {policies}"
    ));
    let misses = |run: usize| number(&report["runs"][run]["misses"]);
    for run in 1..4 {
        assert!(misses(run) * 100 <= misses(0) * 101, "{report}");
    }
}

#[test]
fn the_warm_up_fills_the_cache_and_is_not_counted() {
    let sandbox = Sandbox::new();
    sandbox.write("t", CLASSIC);
    for (warmup, expected) in [("4", [3, 2, 1]), ("30%", [5, 2, 3])] {
        let arguments = "--trace t --simulate --policy lru --cache 5 --limit 7";
        let run = sandbox.only_run(&format!("{arguments} --warmup {warmup}"));
        assert_eq!(
            ["accesses", "hits", "misses"].map(|key| number(&run[key])),
            expected
        );
    }
}

#[test]
fn a_trim_drops_the_pages_that_it_covers_whole() {
    let sandbox = Sandbox::new();
    let all = ("read", 0, 4 * PAGE_BYTES);
    sandbox.write_trace("t", &[all, ("trim", 512, 3 * PAGE_BYTES), all]);
    let report = sandbox.json("--trace t --simulate --policy lru,chameleon,opt --cache 8");
    assert_eq!(column(&report, "hits"), json!([2, 2, 2]));
}

#[test]
fn traces_chain_and_come_from_a_pipe() {
    let sandbox = Sandbox::new();
    sandbox.write("t", CLASSIC);
    let mut child = sandbox.spawn("--trace t --trace - --simulate --policy lru --cache 5 --json");
    child
        .stdin
        .take()
        .unwrap()
        .write_all(CLASSIC.as_bytes())
        .unwrap();
    assert_eq!(Outcome::of(child).exits(0).json()["runs"][0]["hits"], 19);
}

#[test]
fn workloads_have_their_shape_and_follow_their_seed() {
    let sandbox = Sandbox::new();
    let report = |rest: &str| sandbox.json(&format!("--pages 1600 --simulate --policy lru {rest}"));
    let hits = |rest: &str| number(&report(rest)["runs"][0]["hits"]);
    assert_eq!(hits("--workload scan --cache 100%"), 0);
    assert_eq!(hits("--workload loop --cache 1599"), 0);
    assert_eq!(hits("--workload loop --cache 1600"), 3 * 1600);
    assert_eq!(
        hits("--workload shift --cache 100"),
        hits("--workload shift --cache 1600")
    );
    let zipf = hits("--workload zipf --cache 160");
    assert!(
        zipf > 3200,
        "a tenth of the pages should serve half of the accesses"
    );
    assert_eq!(zipf, hits("--workload zipf --cache 160"));
    assert_ne!(zipf, hits("--workload zipf --cache 160 --seed 2"));
    let mixed = &report("--workload mixed")["trace"];
    assert!(number(&mixed["writes"]) > 0);
    assert!(number(&mixed["accesses"]) > number(&mixed["requests"]));
}

#[test]
fn page_writes_are_counted_alike_with_and_without_a_device() {
    let sandbox = Sandbox::new();
    let page = |op, page: u64| (op, 2 * page * PAGE_BYTES, PAGE_BYTES);
    // Page 0 is written at the sync and when it is evicted, and page 2 at the end. Page 3 never is.
    let trace = [
        page("write", 0),
        page("write", 0),
        ("sync", 0, 0),
        page("write", 0),
        page("read", 1),
        page("write", 2),
        page("write", 3),
        page("trim", 3),
    ];
    sandbox.write_trace("t", &trace);
    let writes = |rest: &str| {
        column(
            &sandbox.json(&format!("--trace t --cache 2 {rest}")),
            "page_writes",
        )
    };
    assert_eq!(writes("--simulate --policy lru,opt"), json!([3, null]));
    assert_eq!(writes("--simulate --policy lru --warmup 4"), json!([2]));
    let on_device = sandbox.only_run("--trace t --cache 8 --dev image --policy lru");
    assert_eq!(on_device["page_writes"], 3);

    let text = sandbox
        .run("--trace t --cache 2 --simulate --policy lru,opt --html page")
        .exits(0)
        .stdout;
    assert!(text.contains("page writes"), "{text}");
    let page = std::fs::read_to_string(sandbox.path("page")).unwrap();
    assert!(page.contains("Page writes against cache size"));
}

#[test]
fn the_policy_is_told_of_volumes() {
    let sandbox = Sandbox::new();
    // Each page of volume 0 comes back once, long after. Those of volume 1 never do.
    let scatter = |step: u64| step * 7919 % 100_003;
    let step = |step| {
        format!(
            "0,{}\n1,{}\n0,{}\n",
            scatter(step + 150),
            scatter(step),
            scatter(step)
        )
    };
    sandbox.write("t", (0..8000).map(step).collect::<String>());
    let policies = "--policy chameleon:no-warmth,chameleon:no-warmth:no-groups";
    for how in ["--simulate", "--dev image --page-size 512 --read-ahead off"] {
        let report = sandbox.json(&format!(
            "--trace t --columns volume,page --cache 200 {policies} {how}"
        ));
        let [told, not_told] = [0, 1].map(|run| number(&report["runs"][run]["hits"]));
        assert!(told > not_told * 5 / 4, "{how}: {told} against {not_told}");
    }
}

#[test]
fn advice_on_size_is_reported() {
    let arguments = "--workload loop --pages 300 --simulate --policy lru:size-advice --cache 200";
    let run = Sandbox::new().only_run(arguments);
    let advice = run["policy_stats"]["size_advice"].as_array().unwrap();
    assert_eq!(advice[0], json!({"frames": 100, "miss_ratio": 1.0}));
    assert_eq!(advice[1]["frames"], 400);
    assert!((advice[1]["miss_ratio"].as_f64().unwrap() - 0.25).abs() < 0.01);
}
