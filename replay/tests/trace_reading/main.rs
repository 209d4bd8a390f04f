//! Tests of `replay::trace`, through its public interface.

mod blktrace;
mod columns;
mod containers;
mod formats;
mod home_made;
mod invariants;
mod options;
mod pool;
mod properties;
mod real_files;
mod refusals;
mod samples;
mod saved_by_people;
mod strace;
mod tools;

use replay::trace::{Op, Options, Request, Trace};

fn with(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    change(&mut options);
    options
}

fn as_format(name: &str) -> Options {
    with(|options| options.format = Some(name.parse().unwrap()))
}

fn described(spec: &str) -> Options {
    with(|options| options.columns = Some(spec.parse().unwrap()))
}

#[track_caller]
fn assert_warned(trace: &Trace, phrases: &[&str]) {
    let warnings = trace.summary().warnings.join("\n");
    for phrase in phrases {
        assert!(warnings.contains(phrase), "no `{phrase}` in: {warnings}");
    }
}

#[track_caller]
fn read_with(file: impl AsRef<[u8]>, options: &Options) -> Trace {
    match Trace::from_reader("input", file.as_ref(), options) {
        Ok(trace) => trace,
        Err(error) => panic!("{error}\nin:\n{}", String::from_utf8_lossy(file.as_ref())),
    }
}

#[track_caller]
fn read(file: impl AsRef<[u8]>) -> Trace {
    read_with(file, &Options::default())
}

#[track_caller]
fn assert_refused_with(file: impl AsRef<[u8]>, options: &Options, phrases: &[&str]) {
    let message = Trace::from_reader("input", file.as_ref(), options)
        .unwrap_err()
        .to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "no `{phrase}` in: {message}");
    }
}

#[track_caller]
fn assert_refused(file: impl AsRef<[u8]>, phrases: &[&str]) {
    assert_refused_with(file, &Options::default(), phrases);
}

fn requests(trace: &Trace) -> Vec<Request> {
    trace.requests().map(Result::unwrap).collect()
}

/// Each request as its operation, offset and length in bytes, given pages of the default size.
fn extents(trace: &Trace) -> Vec<(Op, u64, u64)> {
    let extent = |request: Request| {
        let (head, tail) = (
            u64::from(request.head_gap_bytes),
            u64::from(request.tail_gap_bytes),
        );
        (
            request.op,
            request.first_page * 4096 + head,
            request.pages * 4096 - head - tail,
        )
    };
    requests(trace).into_iter().map(extent).collect()
}

fn times_ns(trace: &Trace) -> Vec<u64> {
    requests(trace)
        .iter()
        .map(|request| request.time_ns.unwrap())
        .collect()
}
