//! Simulates hit ratio against cache size for the HTML page, whatever sizes were asked for.

use crate::args::{Args, Contender};
use crate::failure::Result;
use crate::plan::{Case, Plan};
use crate::progress::{Progress, warn};
use crate::report::{Report, Run};
use crate::{memory, simulate};

/// Of the distinct pages. They lie about evenly on the plot's logarithmic axis.
const PERCENTS: [u64; 8] = [1, 2, 5, 10, 20, 35, 60, 100];
/// What any policy is held against: the usual one, and the best possible.
const YARDSTICKS: [&str; 2] = ["lru", Contender::OPT];

/// The points that `report` lacks. After Ctrl-C there may be none.
pub fn simulate(
    args: &Args,
    plan: &Plan,
    report: &Report,
    progress: &Progress,
) -> Result<Vec<Run>> {
    if progress.is_interrupted() {
        return Ok(Vec::new());
    }
    let yardsticks = YARDSTICKS.map(|name| name.parse().expect("these policies are built in"));
    let mut contenders: Vec<&Contender> = Vec::new();
    for contender in args.policy.iter().chain(&yardsticks) {
        if contenders
            .iter()
            .all(|seen| seen.name() != contender.name())
        {
            contenders.push(contender);
        }
    }
    let ladder = PERCENTS.map(|percent| (plan.distinct_pages * percent / 100).max(1) as usize);
    let mut sizes: Vec<_> = report.sizes().chain(ladder).collect();
    sizes.sort_unstable();
    sizes.dedup();

    let at_each_size = |contender| sizes.iter().map(move |&frames| Case { contender, frames });
    let cases = contenders.into_iter().flat_map(at_each_size);
    let (cases, too_large): (Vec<_>, Vec<_>) = cases
        .filter(|case| !report.has_simulated(case))
        .partition(|case| memory::has_room_to_spare_for(plan, case));
    if let Some(case) = too_large.first() {
        warn(format_args!(
            "for lack of memory the plot leaves out {} points, such as {} with {} frames",
            too_large.len(),
            case.contender.name(),
            case.frames
        ));
    }
    let mut curve = Report::new(args, plan);
    simulate::sweep(plan, &cases, progress, &mut curve)?;
    curve.runs.retain(|run| !run.interrupted);
    Ok(curve.runs)
}
