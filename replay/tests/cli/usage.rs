//! Mistakes on the command line, and help.

use std::process::{Command, Stdio};

use crate::sandbox::{Outcome, Sandbox};

#[test]
fn mistakes_name_their_cause_and_touch_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("t", "1\n2\n3\n");
    sandbox.write("bad", "1 8 0 0\n".repeat(500) + "9 oops 0 0\n");
    sandbox.write("wide", format!("1\n{}\n", u64::MAX));
    let mistakes = [
        ("--dev img", "--trace"),
        ("--trace t", "--simulate"),
        ("--trace t --simulate --dev img", "cannot be used with"),
        ("--trace missing --dev img", "missing"),
        ("--trace bad --dev img", "bad:501"),
        ("--trace t --dev img --policy nope", "chameleon"),
        ("--trace t --dev img --policy opt", "only with --simulate"),
        ("--trace t --dev img --cache 0", "at least one frame"),
        ("--trace t --dev img --cache lots", "256MiB"),
        ("--trace t --dev img --cache 2 --threads 3", "a frame each"),
        ("--trace t --dev img --page-size 1000", "power of two"),
        ("--trace t --dev img --depth 0", "--depth"),
        ("--trace t --dev img --rate 0", "above zero"),
        ("--trace t --dev img --speed 1", "use --rate"),
        ("--trace t --dev img --warmup 3", "nothing to measure"),
        (
            "--trace wide --dev img --layout identity",
            "--layout packed",
        ),
        ("--trace t --dev t --allow-writes", "also given as --trace"),
        ("--trace t --simulate --html ./t", "also given as --trace"),
        (
            "--trace t --dev img --export-iolog img",
            "also given as --dev",
        ),
        (
            "--trace t --dev img --html nowhere/r.html",
            "no existing directory",
        ),
        ("--trace t --dev .", "is a directory"),
    ];
    for (arguments, cause) in mistakes {
        let outcome = sandbox.run(arguments).says(cause).exits(2);
        assert_eq!(outcome.stdout, "", "{arguments}");
        assert!(!sandbox.path("img").exists(), "{arguments}");
        assert_eq!(sandbox.read("t"), b"1\n2\n3\n");
    }
}

#[test]
fn help_has_examples_and_completions_have_flags() {
    let sandbox = Sandbox::new();
    let help = sandbox.run("--help").exits(0).stdout;
    assert!(help.contains("replay --workload zipf --dev file.img"));
    for shell in ["bash", "zsh", "fish"] {
        let script = sandbox.run(&format!("--completions {shell}")).exits(0);
        assert!(script.stdout.contains("allow-writes"));
    }
}

#[test]
fn a_size_that_may_mean_something_else_runs_with_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.write("t", "1\n2\n3\n");
    let run = |sizes| sandbox.run(&format!("--trace t --simulate --json --cache {sizes}"));
    let runs = &run("30,994")
        .says("2 sizes")
        .says("--cache 30994")
        .exits(0)
        .json()["runs"];
    assert_eq!([&runs[0]["frames"], &runs[1]["frames"]], [30, 994]);
    let report = run("10k")
        .says("10 KiB of memory")
        .says("--cache 10000")
        .json();
    assert_eq!(report["runs"][0]["frames"], 2);
    run("1,000,000").says("--cache 1000000").exits(2);
    assert_eq!(run("50%,100%,2000,64M,10KiB --cache 5").exits(0).stderr, "");
}

#[test]
fn policies_in_any_case_and_columns_that_begin_with_a_dash() {
    let sandbox = Sandbox::new();
    sandbox.write("t", "db:R:7\ndb:W:7\n");
    let report =
        sandbox.json("--trace t --columns -,op,page --delimiter : --simulate --policy LRU,Opt");
    assert_eq!(report["trace"]["writes"], 1);
    assert_eq!(report["runs"][0]["policy"], "lru");
}

#[test]
fn advice_names_only_a_layout_that_is_not_in_use() {
    let sandbox = Sandbox::new();
    let space = rustix::fs::statvfs(sandbox.path("")).unwrap();
    let free_gibibytes = (space.f_bavail * space.f_frsize) >> 30;
    if space.f_blocks == 0 || free_gibibytes > 10_000 {
        return eprintln!("skipped: no trace of a modest length overfills this disk");
    }
    // Each request has nearly a gibibyte.
    let rows =
        (0..2 * free_gibibytes + 100).map(|index| format!("{} 16383 0 {index}\n", index * 16_383));
    sandbox.write("t", rows.collect::<String>());
    let arguments = "--trace t --format lis --page-size 64KiB --dev img";
    let packed = sandbox.run(arguments).says("free space").says("--limit");
    assert!(!packed.stderr.contains("--layout"));
}

#[test]
fn a_file_in_memory_is_called_that() {
    let Ok(folder) = tempfile::tempdir_in("/dev/shm") else {
        return eprintln!("skipped: there is no /dev/shm");
    };
    let image = folder.path().join("img");
    let arguments = format!("--workload scan --pages 20 --dev {}", image.display());
    Sandbox::new()
        .run(&arguments)
        .says("measures memory")
        .exits(0);
}

#[test]
fn running_out_of_memory_is_an_error() {
    let sandbox = Sandbox::new();
    let run = |gibibytes: u64, arguments: &str| {
        let requests: Vec<_> = (0..gibibytes)
            .map(|at| ("read", at << 30, 1 << 30))
            .collect();
        sandbox.write_trace("t", &requests);
        let script = format!("ulimit -v 100000; exec \"$0\" --trace t --simulate {arguments}");
        let mut shell = Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_replay")]);
        shell.current_dir(sandbox.path("")).stdout(Stdio::piped());
        Outcome::of(shell.stderr(Stdio::piped()).spawn().unwrap())
    };
    run(10, "--cache 100%").says("out of memory").exits(1);
    run(30, "--cache 9 --policy opt").says("--limit").exits(1);
    // Not even the set of pages fits, which no estimate foresees.
    run(2000, "--cache 9").says("memory").exits(1);
}
