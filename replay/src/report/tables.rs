//! What the terminal and the HTML page both show, as rows of text.

use bufpool::policy::PolicyStats;

use super::units::{bytes, count, duration, percent, rounded};
use super::{Report, Run};
use crate::args::Contender;

pub struct Table {
    /// How many columns at the left hold names. The rest hold numbers.
    pub name_columns: usize,
    pub header: Vec<&'static str>,
    pub rows: Vec<Vec<String>>,
}

impl Report {
    /// What was run, as labels and sentences.
    pub(super) fn facts(&self) -> Vec<(&'static str, String)> {
        let trace = &self.trace;
        let kinds = [
            (trace.reads, "reads"),
            (trace.writes, "writes"),
            (trace.syncs, "syncs"),
            (trace.trims, "trims"),
        ];
        let kinds = list(kinds.into_iter().filter(|kind| kind.0 > 0));
        let mut facts = vec![
            ("trace", format!("{} ({})", trace.name, trace.format)),
            ("requests", kinds),
        ];
        if trace.skipped > 0 {
            let reasons = trace.skip_reasons.iter().map(|(why, n)| (*n, *why));
            facts.push(("skipped", list(reasons)));
        }
        if trace.volumes > 1 {
            facts.push(("volumes", count(trace.volumes as u64)));
        }
        let pages = format!(
            "{} accesses to {} pages of {} ({}), {} layout",
            count(trace.accesses),
            count(trace.distinct_pages),
            bytes(self.page_size),
            bytes(trace.distinct_pages.saturating_mul(self.page_size)),
            format!("{:?}", self.layout).to_lowercase(),
        );
        facts.push(("pages", pages));
        if self.warmup_requests > 0 {
            let requests = count(self.warmup_requests);
            facts.push(("warm-up", format!("{requests} requests, not measured")));
        }
        facts.extend(self.device_facts());
        if self.interrupted {
            facts.push(("stopped", "interrupted; this is what ran until then".into()));
        }
        facts
    }

    fn device_facts(&self) -> Vec<(&'static str, String)> {
        let runs = || self.runs.iter().filter_map(|run| run.device.as_ref());
        let Some((device, first)) = self.device.as_ref().zip(runs().next()) else {
            return Vec::new();
        };
        let setup = format!(
            "{}: {}, {}, threads {}, depth {}, read-ahead {}",
            device.path,
            first.engine,
            if first.direct { "O_DIRECT" } else { "buffered" },
            device.threads,
            device.depth,
            if device.read_ahead { "on" } else { "off" },
        );
        let contents = match runs().map(|run| run.verify_failures).sum() {
            0 if device.read_only && device.foreign => "not checked; writes ran as reads".into(),
            0 if self.interrupted => "no failures so far; the final check was cut short".into(),
            0 if device.foreign => "verified where this run wrote, no failures".into(),
            0 => "verified, no failures".into(),
            failures => format!("WRONG: {} failed checks", count(failures)),
        };
        vec![("device", setup), ("contents", contents)]
    }

    /// The runs, size by size.
    pub(super) fn runs_by_size(&self) -> Vec<Vec<&Run>> {
        let mut runs: Vec<_> = self.runs.iter().collect();
        runs.sort_by_key(|run| run.frames);
        let sizes = runs.chunk_by(|a, b| a.frames == b.frames);
        sizes.map(<[_]>::to_vec).collect()
    }

    pub(super) fn has_writes(&self) -> bool {
        self.runs.iter().any(|run| run.page_writes > Some(0))
    }

    pub(super) fn cache_size(&self, run: &Run) -> String {
        bytes((run.frames as u64).saturating_mul(self.page_size))
    }

    pub(super) fn tables(&self) -> Vec<Table> {
        let mut tables = vec![self.comparison()];
        if self.device.is_some() {
            tables.extend([self.traffic(), self.latencies()]);
        }
        tables
    }

    fn comparison(&self) -> Table {
        let has_opt = self.runs.iter().any(Run::is_opt);
        let mut header = vec!["policy", "frames", "cache", "hit ratio", "hits", "misses"];
        header.extend(self.has_writes().then_some("page writes"));
        if self.device.is_some() {
            header.extend(["prefetch hits", "time", "requests/s", "accesses/s"]);
        }
        header.extend(has_opt.then_some("to opt"));
        header.push("");
        let mut rows = Vec::new();
        for runs in self.runs_by_size() {
            // An interrupted run saw only part of the trace, and compares with nothing.
            let finished = || runs.iter().filter(|run| !run.interrupted);
            let opt = finished().find(|run| run.is_opt());
            let rivals = || finished().filter(|run| !run.is_opt());
            let most_hits = rivals().map(|run| run.counts.hits).max();
            for run in &runs {
                let mut row = run.name_cells();
                row.extend([self.cache_size(run), percent(run.hit_ratio)]);
                row.extend([run.counts.hits, run.counts.misses].map(count));
                row.extend(
                    self.has_writes()
                        .then(|| run.page_writes.map_or(String::new(), count)),
                );
                if self.device.is_some() {
                    row.extend([count(run.counts.prefetch_hits), duration(run.seconds * 1e9)]);
                    let rate = |total: u64| rounded(total as f64 / run.seconds.max(1e-9));
                    row.extend([run.counts.requests, run.accesses].map(rate));
                }
                let competes = !run.is_opt() && !run.interrupted;
                if has_opt {
                    let distance = opt.filter(|_| competes);
                    let distance = distance.map(|opt| 100.0 * (run.hit_ratio - opt.hit_ratio));
                    row.push(distance.map_or(String::new(), |points| format!("{points:.2}")));
                }
                let is_best =
                    competes && rivals().count() > 1 && Some(run.counts.hits) == most_hits;
                let mark = if is_best { "best" } else { "" };
                row.push(if run.interrupted { "partial" } else { mark }.into());
                rows.push(row);
            }
        }
        Table {
            name_columns: 1,
            header,
            rows,
        }
    }

    fn traffic(&self) -> Table {
        let row = |run: &Run| {
            let device = run.device.as_ref()?;
            let mut row = run.name_cells();
            row.extend([count(device.device_reads), bytes(device.bytes_read)]);
            row.extend([count(device.device_writes), bytes(device.bytes_written)]);
            row.extend([device.prefetched_pages, device.wasted_prefetches].map(count));
            Some(row)
        };
        Table {
            name_columns: 1,
            header: vec![
                "policy",
                "frames",
                "device reads",
                "read",
                "device writes",
                "written",
                "pages read ahead",
                "wasted",
            ],
            rows: self
                .runs_by_size()
                .into_iter()
                .flatten()
                .filter_map(row)
                .collect(),
        }
    }

    fn latencies(&self) -> Table {
        let mut rows = Vec::new();
        for run in self.runs_by_size().into_iter().flatten() {
            for (kind, latency) in run.device.iter().flat_map(|run| run.latency_ns.recorded()) {
                let at = |quantile| duration(latency.0.value_at_quantile(quantile) as f64);
                let mut row = vec![kind.to_string()];
                row.extend(run.name_cells());
                row.extend([0.5, 0.99, 0.999, 1.0].map(at));
                rows.push(row);
            }
        }
        Table {
            name_columns: 2,
            header: vec![
                "latency of",
                "policy",
                "frames",
                "p50",
                "p99",
                "p99.9",
                "max",
            ],
            rows,
        }
    }

    /// For each run whose policy adapts, a label and the state that the policy ended in.
    pub(super) fn policy_states(&self) -> Vec<(String, String)> {
        let state = |run: &Run| {
            let state = describe(run.policy_stats.as_ref()?);
            (!state.is_empty()).then(|| (self.label(run), state))
        };
        self.runs.iter().filter_map(state).collect()
    }

    pub(super) fn label(&self, run: &Run) -> String {
        format!("{}, {}", run.policy, self.cache_size(run))
    }
}

impl Run {
    pub(super) fn is_opt(&self) -> bool {
        self.policy == Contender::OPT
    }

    fn name_cells(&self) -> Vec<String> {
        vec![self.policy.clone(), count(self.frames as u64)]
    }
}

fn list<'a>(counted: impl Iterator<Item = (u64, &'a str)>) -> String {
    let items: Vec<_> = counted
        .map(|(n, what)| format!("{} {what}", count(n)))
        .collect();
    items.join(", ")
}

fn describe(stats: &PolicyStats) -> String {
    let counted = |n: u64, what: &str| (n > 0).then(|| format!("{what} {}", count(n)));
    let parts = [
        stats.mode.map(|mode| format!("{mode} mode")),
        (stats.tuning.as_ref()).map(|tuning| format!("following {tuning}")),
        (stats.window_share).map(|share| format!("window {:.1}%", 100.0 * share)),
        counted(stats.switches, "switches"),
        counted(stats.scan_pages_turned_away, "scan pages turned away"),
        stats.skipping_decay.then(|| "skipping decay".into()),
    ];
    let advice = stats.size_advice.iter().map(|size| {
        let (misses, frames) = (percent(size.miss_ratio()), count(size.frames as u64));
        format!("would miss {misses} with {frames} frames")
    });
    parts
        .into_iter()
        .flatten()
        .chain(advice)
        .collect::<Vec<_>>()
        .join(", ")
}
