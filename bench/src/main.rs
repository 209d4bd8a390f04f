//! Runs the pool beside its peers, in alternation, and reports the ratios.

mod args;
mod cases;
mod context;
mod disk;
mod hardware;
mod keys;
mod measure;
mod peers;
mod plot;
mod probe;
mod replayer;
mod report;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use clap::Parser;

use args::Args;
use context::{Context, Skip};
use report::Report;

fn main() -> ExitCode {
    run(Args::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(args: Args) -> Result<ExitCode> {
    if let Some(probe) = &args.probe {
        probe::serve(probe)?;
        return Ok(ExitCode::SUCCESS);
    }
    let cases = cases::select(&args.cases)?;
    if args.list {
        for case in cases {
            println!("{:24} {}", case.name, case.about);
        }
        return Ok(ExitCode::SUCCESS);
    }
    if cfg!(debug_assertions) {
        eprintln!("warning: this is no release build, so its figures mean nothing");
    }

    let context = Context::new(args)?;
    let mut report = Report::start(&context.args.out, hardware::describe(&context)?)?;
    let mut status = ExitCode::SUCCESS;
    for case in cases {
        let start = Instant::now();
        match (case.run)(&context) {
            Ok(rows) => report.add_rows(case.name, rows)?,
            Err(error) if error.is::<Skip>() => report.add_gap(case.name, "skipped", &error)?,
            Err(error) => {
                status = ExitCode::FAILURE;
                report.add_gap(case.name, "failed", &error)?;
            }
        }
        report.note_duration(case.name, start.elapsed());
    }
    report.finish()?;
    Ok(status)
}
