//! Policies as text.

use super::every_policy;
use crate::policy::{Policy, Simulator};

#[test]
fn text_round_trips() {
    for text in every_policy().iter().map(Policy::to_string) {
        assert_eq!(text.parse::<Policy>().unwrap().to_string(), text);
    }
    assert_eq!(
        super::policy("chameleon:seed=3:climb").to_string(),
        "chameleon:climb:seed=3"
    );
}

#[test]
fn errors_name_the_cause_and_the_choices() {
    let mut cases = vec![
        ("mru", "unknown policy `mru`; known: chameleon, lru"),
        ("", "unknown policy ``"),
        (
            "chameleon:fast",
            "no option `fast`; it takes: no-doorkeeper",
        ),
        ("lru:climb", "policy `lru` has no option `climb`"),
        ("chameleon:write-weight=-1", "from 0 to 100, not `-1`"),
        ("chameleon:write-weight=NaN", "from 0 to 100, not `NaN`"),
        ("chameleon:write-weight=heavy", "from 0 to 100, not `heavy`"),
        ("lru:seed=x", "`seed` takes a whole number, not `x`"),
    ];
    if cfg!(feature = "baselines") {
        cases.extend([
            ("auto", "from 2 to 32 policies"),
            ("auto:lru", "not 1"),
            ("auto:lru+mru", "unknown policy `mru`"),
            ("auto:lru+arc:hot", "it takes: cold, warm, gradual"),
        ]);
    }
    for (text, expected) in cases {
        let message = text.parse::<Policy>().unwrap_err().to_string();
        assert!(message.contains(expected), "{text}: {message}");
    }
}

#[test]
fn impossible_capacities_are_refused() {
    for frames in [0, usize::MAX] {
        let message = Simulator::new(&Policy::default(), frames)
            .unwrap_err()
            .to_string();
        assert!(
            message.ends_with(&format!("frames, not {frames}")),
            "{message}"
        );
    }
}
