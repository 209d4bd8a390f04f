//! The table, the HTML page and the iolog.

use std::process::Command;

use serde_json::Value;

use crate::sandbox::{PAGE_BYTES, Sandbox, number};

#[test]
fn the_table_marks_the_best_policy_and_its_distance_to_opt() {
    let sandbox = Sandbox::new();
    let arguments = "--workload mixed --pages 2000 --simulate --policy lru,chameleon,opt";
    let (text, report) = (
        sandbox.run(arguments).exits(0).stdout,
        sandbox.json(arguments),
    );
    let ratios = [0, 1, 2].map(|run| report["runs"][run]["hit_ratio"].as_f64().unwrap());
    assert_ne!(ratios[0], ratios[1]);
    for (policy, own, rival) in [
        ("lru", ratios[0], ratios[1]),
        ("chameleon", ratios[1], ratios[0]),
    ] {
        let row = text.lines().find(|line| line.starts_with(policy)).unwrap();
        assert!(row.contains(&format!(" {:.2}% ", 100.0 * own)), "{row}");
        assert!(
            row.contains(&format!(" {:.2}", 100.0 * (own - ratios[2]))),
            "{row}"
        );
        assert_eq!(row.ends_with("best"), own > rival, "{row}");
    }
}

#[test]
fn the_page_has_its_plots_and_keeps_names_as_text() {
    let sandbox = Sandbox::new();
    let name = "<script>&amp;.txt";
    sandbox.write(name, "1\n2\n1\n3\n".repeat(50));
    sandbox.json(&format!(
        "--trace {name} --dev <img> --cache 2,3 --html r.html"
    ));
    let page = sandbox.read_text("r.html");
    assert!(page.contains("&lt;script&gt;&amp;amp;.txt") && page.contains("&lt;img&gt;"));
    for markup in ["<script", "<img", "<link", "href=", "src=", "NaN"] {
        assert!(!page.contains(markup), "{markup}");
    }
    // One by size; and for each size, one over time and one of latency.
    assert_eq!(page.matches("<svg").count(), 5);
}

#[test]
fn the_iolog_has_the_offsets_of_the_image() {
    let sandbox = Sandbox::new();
    let far = 1 << 40;
    let requests = [
        ("read", far, 2 * PAGE_BYTES),
        ("write", 8 * PAGE_BYTES + 512, 1024),
        ("sync", 0, 0),
        ("trim", far, 1 << 30),
    ];
    sandbox.write_trace("t", &requests);
    let actions = |layout: &str| {
        sandbox
            .run(&format!("--trace t --export-iolog log --layout {layout}"))
            .exits(0);
        let log = sandbox.read_text("log").replace("replay.img ", "");
        log.lines().skip(3).take(4).collect::<Vec<_>>().join("; ")
    };
    assert_eq!(
        actions("packed"),
        "read 8192 8192; write 512 1024; sync 0 0; trim 8192 8192"
    );
    assert_eq!(
        actions("identity"),
        format!("read {far} 8192; write 33280 1024; sync 0 0; trim {far} 8192")
    );
}

#[test]
fn fio_replays_the_iolog_on_the_image() {
    let sandbox = Sandbox::new();
    let arguments = "--workload mixed --pages 300 --dev img";
    for pace in ["", "--rate 1000000"] {
        let trace = &sandbox.json(&format!("{arguments} --export-iolog log {pace}"))["trace"];
        let size_bytes = sandbox.read("img").len();
        let fio = Command::new("fio")
            .args(["--name=check", "--read_iolog=log", "--output-format=json"])
            .current_dir(sandbox.path(""))
            .output();
        let Ok(fio) = fio else {
            return eprintln!("skipped: fio is not installed");
        };
        let job = &serde_json::from_slice::<Value>(&fio.stdout).unwrap()["jobs"][0];
        assert_eq!(number(&job["read"]["total_ios"]), number(&trace["reads"]));
        assert_eq!(number(&job["write"]["total_ios"]), number(&trace["writes"]));
        assert_eq!(sandbox.read("img").len(), size_bytes);
        std::fs::remove_file(sandbox.path("img")).unwrap();
    }
}

#[test]
fn one_size_is_marked_on_whole_curves() {
    let sandbox = Sandbox::new();
    for target in ["--simulate", "--dev img"] {
        let arguments = format!("--workload zipf --pages 2000 {target} --cache 77 --html r.html");
        sandbox.only_run(&arguments);
        let page = sandbox.read_text("r.html");
        let (plot, _) = page.split_once("</svg>").unwrap();
        for policy in ["chameleon", "lru", "opt"] {
            assert!(plot.contains(&format!("\n{policy}\n</text>")), "{policy}");
        }
        let circles = |radius| plot.matches(&format!(" r=\"{radius}\"")).count();
        assert_eq!((circles(3), circles(8)), (3 * 9, 1));
    }
}
