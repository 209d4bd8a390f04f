//! What holds for any input at all. The property tests and the fuzzer share it.

use replay::trace::{Error, Op, Options, Trace};

/// Panics if the outcome of reading a file called `input` breaks a promise of the interface.
pub fn check(outcome: Result<Trace, Error>, options: &Options) {
    let trace = match outcome {
        Ok(trace) => trace,
        Err(Error::Input { file, .. }) => return assert!(file.starts_with("input")),
        Err(error) => return assert!(matches!(error, Error::Options(_)), "{error}"),
    };
    let summary = trace.summary();
    assert!((1..=options.limit.unwrap_or(u64::MAX)).contains(&summary.requests()));

    let mut counts = [0; 4];
    let mut time_ns = summary.duration_ns.map(|_| 0);
    let mut volumes = 0;
    for request in trace.requests() {
        let request = request.unwrap();
        let kinds = [Op::Read, Op::Write, Op::Sync, Op::Trim];
        counts[kinds.iter().position(|&op| op == request.op).unwrap()] += 1;

        assert!(
            request.volume <= volumes,
            "volumes are numbered in order of first use"
        );
        volumes = volumes.max(request.volume + 1);

        assert_eq!(request.time_ns.is_some(), time_ns.is_some());
        assert!(request.time_ns >= time_ns);
        time_ns = request.time_ns;

        assert_eq!(request.pages == 0, request.op == Op::Sync);
        if request.op != Op::Sync {
            assert!(request.first_page.checked_add(request.pages - 1).is_some());
            let gaps = [request.head_gap_bytes, request.tail_gap_bytes].map(u64::from);
            assert!(gaps.iter().all(|&gap| gap < options.page_bytes));
            let bytes = request.pages * options.page_bytes - gaps[0] - gaps[1];
            let most = if request.op == Op::Trim {
                1 << 40
            } else {
                1 << 30
            };
            assert!((1..=most).contains(&bytes));
        }
    }
    assert_eq!(
        counts,
        [summary.reads, summary.writes, summary.syncs, summary.trims]
    );
    assert_eq!(volumes as usize, summary.volumes.len());
    assert_eq!(time_ns, summary.duration_ns);
}
