//! Makes running out of memory an error: foreseen where that is possible, and caught where not.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use signal_hook::consts::SIGABRT;

use crate::args::Contender;
use crate::failure::{EXIT_FAILED, Failure, Result};
use crate::plan::{Case, Plan};
use crate::report::bytes;

/// What a simulated frame takes, to within a factor of two for every policy.
const FRAME_BYTES: u64 = 40;
/// `opt` keeps the next use of each access, whether it will hit, and a heap of the same.
const OPT_ACCESS_BYTES: u64 = 17;
/// Work that can be put off or left out is begun only with this many times its estimate to spare.
const MARGIN: u64 = 3;

/// A failed allocation prints its size and aborts, and stable Rust has no hook in between. This
/// turns the abort into the exit status of any other failure.
pub fn exit_instead_of_aborting() {
    let always = Arc::new(true.into());
    // If this is refused, an abort merely stays one.
    let _ = signal_hook::flag::register_conditional_shutdown(SIGABRT, EXIT_FAILED.into(), always);
}

fn needed_bytes(plan: &Plan, case: &Case) -> u64 {
    match case.contender {
        Contender::Opt => OPT_ACCESS_BYTES.saturating_mul(plan.accesses),
        Contender::Policy(_) => FRAME_BYTES * plan.distinct_pages.min(case.frames as u64),
    }
}

pub fn has_room_to_spare_for(plan: &Plan, case: &Case) -> bool {
    needed_bytes(plan, case) <= available_bytes() / MARGIN
}

/// How many of these simulations may run at once. It fails if the largest cannot run at all.
pub fn simulations_at_once(plan: &Plan, cases: &[Case]) -> Result<usize> {
    let Some(case) = cases.iter().max_by_key(|case| needed_bytes(plan, case)) else {
        return Ok(1);
    };
    let (needed, available) = (needed_bytes(plan, case), available_bytes());
    if needed <= available {
        return Ok((available / MARGIN / needed.max(1)).max(1) as usize);
    }
    let remedy = match case.contender {
        Contender::Opt => "--limit",
        Contender::Policy(_) => "a smaller --cache or a larger --page-size",
    };
    Err(Failure::Run(format!(
        "out of memory: simulating {} with {} frames takes about {}, and {} is left; try {remedy}",
        case.contender.name(),
        case.frames,
        bytes(needed),
        bytes(available),
    )))
}

/// The least that the machine, the process's limits and its control groups leave.
fn available_bytes() -> u64 {
    let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let [machine, status, limits] =
        ["meminfo", "self/status", "self/limits"].map(|name| read(&format!("/proc/{name}")));
    let kib = |text, label| Some(number_after(text, label)? * 1024);
    let swap = kib(&machine, "SwapFree:").unwrap_or(0);
    let under =
        |limit, used| Some(number_after(&limits, limit)?.saturating_sub(kib(&status, used)?));
    let groups = read("/proc/self/cgroup");
    let group = groups.lines().find_map(|line| line.strip_prefix("0::"));
    let groups = group
        .into_iter()
        .flat_map(|group| Path::new(group).ancestors());
    let in_group = |group: &Path| {
        let read = |name| read(&format!("/sys/fs/cgroup{}/memory.{name}", group.display()));
        // The group's page cache gives way.
        let used = number_after(&read("stat"), "anon ")?;
        Some(number_after(&read("max"), "")?.saturating_sub(used) + swap)
    };
    let bounds = [
        kib(&machine, "MemAvailable:").map(|memory| memory + swap),
        under("Max address space", "VmSize:"),
        under("Max data size", "VmData:"),
        groups.filter_map(in_group).min(),
    ];
    bounds.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// `None` also where a word such as `unlimited` stands for the number.
fn number_after(text: &str, label: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}
