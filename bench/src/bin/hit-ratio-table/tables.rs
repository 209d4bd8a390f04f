//! The tables, as Markdown.

use std::fmt::Write;

use crate::Result;
use crate::runs::{Figures, OURS, Row, VARIANTS, best_rival};

/// The groups that are compared by hit ratio.
const GROUPS: [&str; 3] = ["block", "lirs", "published"];
/// No constant was chosen with these in view.
const HELD_OUT: [&str; 2] = ["sqlite-tpcc", "w106"];
/// A ratio of fewer page writes than this is noise.
const FEWEST_TO_COMPARE: f64 = 1000.0;
/// The rivals that have a column of their own.
const SHOWN: [&str; 5] = ["lru", "arc", "lirs", "s3fifo", "wtinylfu"];

fn mean(rows: &[Row], group: &str, percent: impl Fn(&Row) -> f64) -> f64 {
    let percents: Vec<_> = rows
        .iter()
        .filter(|row| row.group == group)
        .map(percent)
        .collect();
    percents.iter().sum::<f64>() / percents.len() as f64
}

fn geometric_mean(ratios: impl Iterator<Item = f64>) -> f64 {
    let logs: Vec<_> = ratios.map(f64::ln).collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

fn database_rows(rows: &[Row]) -> impl Iterator<Item = &Row> {
    rows.iter().filter(|row| row.group == "database")
}

fn label(row: &Row) -> String {
    let mark = if HELD_OUT.contains(&row.trace) {
        " †"
    } else {
        ""
    };
    format!("{}{mark} | {}", row.trace, row.frames)
}

/// Our misses over the best rival's, our page writes over WATT's, and both over the clock sweep's.
fn database_ratios(row: &Row) -> [Option<f64>; 3] {
    let [ours, best, watt, sweep] =
        [OURS, row.best_rival().0, "watt", "clock-sweep"].map(|policy| row.of(policy));
    [
        Some(ours.misses / best.misses),
        (watt.page_writes >= FEWEST_TO_COMPARE).then(|| ours.page_writes / watt.page_writes),
        Some((ours.misses + ours.page_writes) / (sweep.misses + sweep.page_writes)),
    ]
}

pub fn databases(rows: &[Row]) -> Result<String> {
    let mut table = "| Trace | Frames | Misses | Over best other's | Best other | Page writes | Over `watt`'s | Both, over `clock-sweep`'s |\n|---|--:|--:|--:|---|--:|--:|--:|\n".to_owned();
    let cell = |ratio: Option<f64>| match ratio {
        Some(ratio) if ratio >= 1.0005 => format!("{ratio:.3} ▼"),
        Some(ratio) => format!("{ratio:.3}"),
        None => String::new(),
    };
    for row in database_rows(rows) {
        let (ours, [misses, writes, both]) = (row.of(OURS), database_ratios(row).map(cell));
        writeln!(
            table,
            "| {} | {} | {misses} | {} | {} | {writes} | {both} |",
            label(row),
            ours.misses,
            row.best_rival().0,
            ours.page_writes
        )?;
    }
    for (name, only_held_out) in [("Geometric mean", false), ("The same of † alone", true)] {
        let rows =
            || database_rows(rows).filter(|row| !only_held_out || HELD_OUT.contains(&row.trace));
        let mean =
            |column: usize| geometric_mean(rows().filter_map(|row| database_ratios(row)[column]));
        let [misses, writes, both] = [0, 1, 2].map(|column| cell(Some(mean(column))));
        writeln!(
            table,
            "| **{name}** | | | {misses} | | | {writes} | {both} |"
        )?;
    }
    Ok(table)
}

pub fn comparison(rows: &[Row]) -> Result<String> {
    let mut table = format!(
        "| Trace | Frames | {OURS} | Lead | Best other | {} | opt |\n|---|--:|--:|--:|---|{}--:|\n",
        SHOWN.join(" | "),
        "--:|".repeat(SHOWN.len())
    );
    let mut line = |label: String, percent: &dyn Fn(&str) -> f64, (rival, best): (&str, f64)| {
        let (ours, lead) = (percent(OURS), percent(OURS) - best);
        let mark = if lead <= -0.005 { " ▼" } else { "" };
        let others = SHOWN
            .map(|policy| format!("{:.2}", percent(policy)))
            .join(" | ");
        writeln!(
            table,
            "| {label} | {ours:.2} | {lead:+.2}{mark} | {best:.2} {rival} | {others} | {:.2} |",
            percent("opt")
        )
    };
    for group in GROUPS {
        for row in rows.iter().filter(|row| row.group == group) {
            line(label(row), &|policy| row.percent(policy), row.best_rival())?;
        }
        let percent = |policy: &str| mean(rows, group, |row| row.percent(policy));
        line(
            format!("**Mean of `{group}`** | "),
            &percent,
            best_rival(percent),
        )?;
        let hindsight = mean(rows, group, |row| row.best_rival().1);
        line(
            "**Against each row's best** | ".to_owned(),
            &percent,
            ("", hindsight),
        )?;
    }
    Ok(table)
}

pub fn contributions(rows: &[Row]) -> Result<String> {
    let mut table = format!(
        "| Policy | `{}` | Largest loss on those | Database misses | Database writes |\n|---|--:|--:|--:|---|--:|--:|\n",
        GROUPS.join("` | `")
    );
    for variant in VARIANTS {
        let change = |row: &Row| row.percent(variant) - row.percent(OURS);
        let means = GROUPS
            .map(|group| format!("{:+.2}", mean(rows, group, change)))
            .join(" | ");
        let percent_more = |figure: fn(Figures) -> f64| {
            let ratio = |row: &Row| {
                Some(figure(row.of(variant)) / figure(row.of(OURS)))
                    .filter(|_| figure(row.of(OURS)) >= FEWEST_TO_COMPARE)
            };
            100.0 * (geometric_mean(database_rows(rows).filter_map(ratio)) - 1.0)
        };
        let worst = rows
            .iter()
            .filter(|row| GROUPS.contains(&row.group))
            .min_by(|a, b| change(a).total_cmp(&change(b)))
            .ok_or("no rows")?;
        writeln!(
            table,
            "| `{variant}` | {means} | {:+.2} ({}, {}) | {:+.1}% | {:+.1}% |",
            change(worst),
            worst.trace,
            worst.frames,
            percent_more(|run| run.misses),
            percent_more(|run| run.page_writes),
        )?;
    }
    Ok(table)
}
