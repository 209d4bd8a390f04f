//! Mistakes on the command line, and help.

use crate::sandbox::Sandbox;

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
