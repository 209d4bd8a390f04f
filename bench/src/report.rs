//! The results, as a Markdown table that grows case by case, and as JSON.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result};
use serde::Serialize;

use crate::hardware::Facts;

const HEADER: &str = "
Figures are medians; ± is half the range of the rounds. A ratio is pool over peer.

| Case | Measure | Pool | Peer | Peer's figure | Ratio | Target | Result | Notes |
|---|---|--:|---|--:|--:|---|---|---|";

/// One figure of one side, over the rounds.
#[derive(Clone, Serialize)]
pub struct Series {
    pub name: String,
    pub median: f64,
    min: f64,
    max: f64,
    samples: Vec<f64>,
}

impl Series {
    pub fn new(name: &str, samples: Vec<f64>) -> Series {
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        Series {
            name: name.into(),
            median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]),
            min: sorted[0],
            max: sorted[last],
            samples,
        }
    }

    pub fn single(name: &str, value: f64) -> Series {
        Series::new(name, vec![value])
    }

    fn cell(&self, unit: &str) -> String {
        let figure = format!("{} {unit}", rounded(self.median));
        if self.samples.len() == 1 || self.median == 0.0 {
            return figure;
        }
        let percent = 50.0 * (self.max - self.min) / self.median;
        format!("{figure} ±{percent:.0}%")
    }
}

/// A bound on the ratio, or on the figure itself where there is no peer.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    Above(f64),
    AtMost(f64),
}

#[derive(Serialize)]
pub struct Row {
    case: &'static str,
    measure: String,
    unit: &'static str,
    pool: Series,
    peer: Option<Series>,
    ratio: Option<f64>,
    target: Option<Target>,
    met: Option<bool>,
    note: String,
}

impl Row {
    pub fn new(measure: impl Into<String>, unit: &'static str, pool: Series) -> Row {
        Row {
            case: "",
            measure: measure.into(),
            unit,
            pool,
            peer: None,
            ratio: None,
            target: None,
            met: None,
            note: String::new(),
        }
    }

    pub fn beside(mut self, peer: Series) -> Row {
        self.ratio = Some(self.pool.median / peer.median);
        self.peer = Some(peer);
        self
    }

    pub fn target(mut self, target: impl Into<Option<Target>>) -> Row {
        self.target = target.into();
        self
    }

    pub fn note(mut self, note: impl Into<String>) -> Row {
        self.note = note.into();
        self
    }

    fn judge(&mut self) {
        let figure = self.ratio.unwrap_or(self.pool.median);
        self.met = self.target.map(|target| match target {
            Target::AtLeast(bound) => figure >= bound,
            Target::Above(bound) => figure > bound,
            Target::AtMost(bound) => figure <= bound,
        });
    }

    fn line(&self) -> String {
        let peer = self.peer.as_ref();
        let target = self.target.map(|target| match target {
            Target::AtLeast(bound) => format!("≥ {bound}"),
            Target::Above(bound) => format!("> {bound}"),
            Target::AtMost(bound) => format!("≤ {bound}"),
        });
        let result = self.met.map(|met| if met { "met" } else { "**missed**" });
        let cells = [
            Some(self.case.into()),
            Some(self.measure.clone()),
            Some(self.pool.cell(self.unit)),
            peer.map(|peer| peer.name.clone()),
            peer.map(|peer| peer.cell(self.unit)),
            self.ratio.map(|ratio| format!("{ratio:.2}")),
            target,
            result.map(String::from),
            Some(self.note.clone()),
        ];
        format!("| {} |", cells.map(Option::unwrap_or_default).join(" | "))
    }
}

/// A case that gave no figures.
#[derive(Serialize)]
struct Gap {
    case: &'static str,
    outcome: &'static str,
    reason: String,
}

#[derive(Default, Serialize)]
pub struct Report {
    machine: BTreeMap<&'static str, String>,
    rows: Vec<Row>,
    not_measured: Vec<Gap>,
    seconds_by_case: BTreeMap<&'static str, f64>,
    #[serde(skip)]
    markdown: String,
    #[serde(skip)]
    folder: PathBuf,
}

impl Report {
    pub fn start(folder: &Path, facts: Facts) -> Result<Report> {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        let mut report = Report {
            folder: folder.into(),
            ..Report::default()
        };
        for (name, value) in facts {
            report.say(&format!("- {}: {value}", name.replace('_', " ")));
            report.machine.insert(name, value);
        }
        report.say(HEADER);
        Ok(report)
    }

    pub fn add_rows(&mut self, case: &'static str, rows: Vec<Row>) -> Result<()> {
        for mut row in rows {
            row.case = case;
            row.judge();
            self.say(&row.line());
            self.rows.push(row);
        }
        self.save()
    }

    pub fn add_gap(
        &mut self,
        case: &'static str,
        outcome: &'static str,
        error: &anyhow::Error,
    ) -> Result<()> {
        let reason = format!("{error:#}").trim().replace(['\n', '|'], " ");
        self.say(&format!("| {case} | | | | | | | {outcome} | {reason} |"));
        self.not_measured.push(Gap {
            case,
            outcome,
            reason,
        });
        self.save()
    }

    pub fn note_duration(&mut self, case: &'static str, duration: Duration) {
        self.seconds_by_case.insert(case, duration.as_secs_f64());
    }

    pub fn finish(mut self) -> Result<()> {
        let count = |met| self.rows.iter().filter(|row| row.met == Some(met)).count();
        self.say(&format!(
            "\nTargets met: {}. Missed: {}. Cases not measured: {}. Time: {:.0} s.",
            count(true),
            count(false),
            self.not_measured.len(),
            self.seconds_by_case.values().sum::<f64>(),
        ));
        self.save()?;
        eprintln!(
            "results.md and results.json are in {}",
            self.folder.display()
        );
        Ok(())
    }

    fn say(&mut self, line: &str) {
        println!("{line}");
        self.markdown.extend([line, "\n"]);
    }

    /// After every case, so that an interrupted run keeps what it has.
    fn save(&self) -> Result<()> {
        let json = serde_json::to_string_pretty(self)? + "\n";
        fs::write(self.folder.join("results.json"), json)
            .and_then(|()| fs::write(self.folder.join("results.md"), &self.markdown))
            .with_context(|| format!("cannot write the results in {}", self.folder.display()))
    }
}

/// Three significant digits, which is more than the noise allows.
pub fn rounded(value: f64) -> String {
    match value.abs() {
        1e6.. => rounded(value / 1e6) + "M",
        1e4.. => rounded(value / 1e3) + "k",
        100.0.. | 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}
