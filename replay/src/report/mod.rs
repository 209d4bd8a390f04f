//! The results. These types are the JSON, field for field; text and HTML are drawn from them.

mod html;
mod latency;
mod plots;
mod tables;
mod text;
mod timeline;
mod units;

use std::collections::BTreeMap;
use std::time::Duration;

use bufpool::policy::PolicyStats;
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::args::Args;
use crate::layout::LayoutKind;
use crate::plan::{Case, Plan};
pub use latency::Latencies;
pub use timeline::Timeline;
pub use units::bytes;

#[derive(Serialize)]
pub struct Report {
    trace: TraceFacts,
    layout: LayoutKind,
    page_size: u64,
    warmup_requests: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceFacts>,
    pub interrupted: bool,
    pub runs: Vec<Run>,
}

#[derive(Serialize)]
struct TraceFacts {
    name: String,
    format: String,
    requests: u64,
    reads: u64,
    writes: u64,
    syncs: u64,
    trims: u64,
    skipped: u64,
    skip_reasons: BTreeMap<&'static str, u64>,
    volumes: usize,
    accesses: u64,
    distinct_pages: u64,
}

/// What all runs on a device have in common.
#[derive(Serialize)]
pub struct DeviceFacts {
    pub path: String,
    pub foreign: bool,
    pub read_only: bool,
    pub threads: u16,
    pub depth: u16,
    pub read_ahead: bool,
}

#[derive(Serialize)]
pub struct Run {
    policy: String,
    frames: usize,
    accesses: u64,
    #[serde(flatten)]
    counts: Counts,
    hit_ratio: f64,
    /// With the last flush. `None` for `opt`, which knows only reads.
    pub page_writes: Option<u64>,
    seconds: f64,
    pub interrupted: bool,
    #[serde(flatten)]
    pub device: Option<DeviceRun>,
    #[serde(serialize_with = "serialize_policy_stats")]
    policy_stats: Option<PolicyStats>,
    #[serde(skip)]
    timeline: Timeline,
}

/// What was measured, after the warm-up.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub requests: u64,
    pub hits: u64,
    pub prefetch_hits: u64,
    pub misses: u64,
}

impl Counts {
    pub fn accesses(&self) -> u64 {
        self.hits + self.prefetch_hits + self.misses
    }
}

#[derive(Serialize)]
pub struct DeviceRun {
    pub engine: String,
    pub direct: bool,
    pub verify_failures: u64,
    pub device_reads: u64,
    pub device_writes: u64,
    pub device_syncs: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub prefetched_pages: u64,
    pub wasted_prefetches: u64,
    pub latency_ns: Latencies,
}

impl Report {
    pub fn new(args: &Args, plan: &Plan) -> Report {
        let summary = plan.summary();
        let (name, format) = match args.workload {
            Some(workload) => (workload.name(), "workload".into()),
            None => {
                let names: Vec<_> = args.trace.iter().map(|p| p.to_string_lossy()).collect();
                (names.join(", "), summary.format.clone())
            }
        };
        Report {
            trace: TraceFacts {
                name,
                format,
                requests: summary.requests(),
                reads: summary.reads,
                writes: summary.writes,
                syncs: summary.syncs,
                trims: summary.trims,
                skipped: summary.skipped(),
                skip_reasons: summary.skip_reasons.clone(),
                volumes: summary.volumes.len(),
                accesses: plan.accesses,
                distinct_pages: plan.distinct_pages,
            },
            layout: args.layout,
            page_size: plan.page_bytes,
            warmup_requests: plan.warmup_requests,
            device: None,
            interrupted: false,
            runs: Vec::new(),
        }
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("every key is a string") + "\n"
    }
}

impl Run {
    pub fn new(
        case: &Case,
        counts: Counts,
        elapsed: Duration,
        timeline: Timeline,
        policy_stats: Option<PolicyStats>,
    ) -> Run {
        Run {
            policy: case.contender.name(),
            frames: case.frames,
            accesses: counts.accesses(),
            counts,
            hit_ratio: counts.hits as f64 / counts.accesses().max(1) as f64,
            page_writes: None,
            seconds: elapsed.as_secs_f64(),
            interrupted: false,
            device: None,
            policy_stats,
            timeline,
        }
    }
}

fn serialize_policy_stats<S: Serializer>(
    stats: &Option<PolicyStats>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let stats = stats.as_ref().map(|stats| {
        let arms = stats.arms.iter();
        let arms = arms.map(|arm| json!({"name": arm.name, "score": arm.score}));
        let advice = stats.size_advice.iter();
        let advice =
            advice.map(|size| json!({"frames": size.frames, "miss_ratio": size.miss_ratio()}));
        json!({
            "mode": stats.mode.map(|mode| mode.to_string()),
            "tuning": stats.tuning,
            "window_share": stats.window_share,
            "ghost_utility": stats.ghost_utility,
            "variance_ratio": stats.variance_ratio,
            "skipping_decay": stats.skipping_decay,
            "scan_pages_turned_away": stats.scan_pages_turned_away,
            "switches": stats.switches,
            "arms": arms.collect::<Vec<_>>(),
            "size_advice": advice.collect::<Vec<_>>(),
        })
    });
    stats.serialize(serializer)
}
