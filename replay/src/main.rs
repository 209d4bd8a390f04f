//! The `replay` command: reads a trace, runs it through a policy or a pool, and reports.

#![forbid(unsafe_code)]

mod args;
mod cache_size;
mod curve;
mod device;
mod failure;
mod iolog;
mod layout;
mod memory;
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
use device::Target;
use failure::{Context, Failure, Result};
use plan::Plan;
use progress::{Progress, warn};
use report::Report;

/// What shells report for a command that Ctrl-C ended.
const EXIT_INTERRUPTED: u8 = 130;
const EXIT_PANICKED: i32 = 101;

fn main() -> ExitCode {
    // Threads wait for each other, so one that panicked alone would hang the rest.
    let print_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print_panic(panic);
        std::process::exit(EXIT_PANICKED);
    }));
    memory::exit_instead_of_aborting();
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
    args.cache
        .iter()
        .flat_map(|list| &list.remarks)
        .for_each(warn);
    let plan = Plan::new(read_trace(args)?, args)?;
    let cases = plan.cases(args)?;

    let mut report = Report::new(args, &plan);
    // Until here Ctrl-C simply ends the process: there is nothing to report or to tidy up.
    let progress = Progress::catching_interrupts()?;
    let open = |path| Target::open(path, &plan, args.device.allow_writes);
    let target = args.dev.as_deref().map(open).transpose()?;
    if let Some(path) = &args.export_iolog {
        let may_write = target.as_ref().is_none_or(|target| target.may_write);
        iolog::export(&plan, path, args.dev.as_deref(), may_write)?;
    }
    // If a run fails, those before it are still reported.
    let outcome = match target {
        Some(target) => device::sweep(target, &plan, &cases, &args.device, &progress, &mut report),
        None if args.simulate => simulate::sweep(&plan, &cases, &progress, &mut report),
        None => return Ok(ExitCode::SUCCESS),
    };
    report.interrupted = progress.is_interrupted();
    if outcome.is_ok() || !report.runs.is_empty() {
        publish(&report, args, &plan, &progress)?;
    }
    outcome?;
    Ok(match progress.is_interrupted() {
        true => ExitCode::from(EXIT_INTERRUPTED),
        false => ExitCode::SUCCESS,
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

fn publish(report: &Report, args: &Args, plan: &Plan, progress: &Progress) -> Result<()> {
    let results = match args.json {
        true => report.to_json(),
        false => report.to_text(),
    };
    print(results.as_bytes())?;
    let Some(path) = &args.html else {
        return Ok(());
    };
    let curve = curve::simulate(args, plan, report, progress)?;
    let page = report
        .to_html(&curve)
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
