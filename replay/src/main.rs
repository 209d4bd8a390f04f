//! The `replay` command: reads a trace, runs it through a policy or a pool, and reports.

#![forbid(unsafe_code)]

mod args;
mod cache_size;
mod failure;
mod iolog;
mod layout;
mod plan;
mod progress;
mod report;
mod simulate;
mod workload;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use replay::trace::Trace;

use args::Args;
use failure::{Context, Failure, Result};
use plan::Plan;
use progress::{Progress, warn};
use report::Report;

/// What shells report for a command that Ctrl-C ended.
const EXIT_INTERRUPTED: u8 = 130;

fn main() -> ExitCode {
    run(&Args::parse()).unwrap_or_else(|failure| {
        progress::tell(format_args!("error: {failure}"));
        failure.exit_code()
    })
}

fn run(args: &Args) -> Result<ExitCode> {
    if let Some(shell) = args.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Args::command(), "replay", &mut script);
        print(&script)?;
        return Ok(ExitCode::SUCCESS);
    }
    args.check()?;
    let plan = Plan::new(read_trace(args)?, args)?;
    let cases = plan.cases(args);

    let mut report = Report::new(args, &plan);
    // Until here Ctrl-C simply ends the process: there is nothing to report or to tidy up.
    let progress = Progress::catching_interrupts()?;
    if let Some(path) = &args.export_iolog {
        iolog::export(&plan, path, None, true)?;
    }
    if !args.simulate {
        return Ok(ExitCode::SUCCESS);
    }
    report.runs = simulate::sweep(&plan, &cases, &progress)?;
    report.interrupted = progress.is_interrupted();
    drop(progress);

    let results = if args.json {
        report.to_json()
    } else {
        report.to_text()
    };
    print(results.as_bytes())?;
    if let Some(path) = &args.html {
        write_html(&report, path)?;
    }
    Ok(if report.interrupted {
        ExitCode::from(EXIT_INTERRUPTED)
    } else {
        ExitCode::SUCCESS
    })
}

fn read_trace(args: &Args) -> Result<Trace> {
    let options = args.trace_options();
    let trace = match args.workload {
        Some(workload) => workload.generate(&args.shape, &options)?,
        None => Trace::read(&args.trace, &options)?,
    };
    trace.summary().warnings.iter().for_each(warn);
    Ok(trace)
}

fn write_html(report: &Report, path: &Path) -> Result<()> {
    let page = report
        .to_html()
        .map_err(|error| Failure::Run(format!("cannot draw the plots: {error}")))?;
    std::fs::write(path, page).context("write", path)
}

/// A reader that has seen enough, such as `head`, is no failure.
fn print(bytes: &[u8]) -> Result<()> {
    let mut output = io::stdout().lock();
    match output.write_all(bytes).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("write", Path::new("standard output")),
    }
}
