//! The report as one page, with no script and nothing to fetch.

use super::plots::{self, PlotResult};
use super::tables::Table;
use super::{Report, Run};
use crate::plan::Case;

const STYLE: &str = "\
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1040px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere }
h2 { font-size: 1.2em; margin-top: 2em }
h3 { font-size: 1em; margin: 1.5em 0 0 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0 1.5em }
dt { color: #666 }
dd { margin: 0; overflow-wrap: anywhere }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1.5em 0;
        font-variant-numeric: tabular-nums }
th, td { padding: .15em .6em; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd }
.name { text-align: left }
svg { max-width: 100%; height: auto }";

impl Report {
    /// The frames of each run.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.runs.iter().map(|run| run.frames)
    }

    pub fn has_simulated(&self, case: &Case) -> bool {
        let is_it = |run: &Run| run.frames == case.frames && run.policy == case.contender.name();
        self.device.is_none() && self.runs.iter().any(is_it)
    }

    /// `curve` has the further simulations that the first plot draws.
    pub fn to_html(&self, curve: &[Run]) -> PlotResult<String> {
        let title = format!("Replay of {}", self.trace.name);
        let mut body = element("h1", &title) + &definitions(self.facts());
        if !self.runs.is_empty() {
            body.extend(self.tables().iter().map(Table::to_html));
            body += &element("h2", "Hit ratio against cache size");
            body += &element(
                "p",
                "The curves are simulated. Rings mark the runs of the table.",
            );
            body += &plots::hit_ratio_by_size(self, curve)?;
            if self.has_writes() {
                body += &element("h2", "Page writes against cache size");
                body += &plots::page_writes_by_size(self, curve)?;
            }
            body += &element("h2", "Hit ratio over time");
        }
        for runs in self.runs_by_size() {
            body += &element("h3", &format!("With {}", self.cache_size(runs[0])));
            body += &plots::hit_ratio_over_time(&runs)?;
        }
        if self.device.is_some() {
            body += &element("h2", "Latency");
        }
        for run in &self.runs {
            if let Some(device) = &run.device {
                body += &element("h3", &self.label(run));
                body += &plots::latency(&device.latency_ns)?;
            }
        }
        let states = self.policy_states();
        if !states.is_empty() {
            body += &(element("h2", "Policies at the end") + &definitions(states));
        }
        Ok(format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             {}<style>\n{STYLE}\n</style>\n</head>\n<body>\n{body}</body>\n</html>\n",
            element("title", &title),
        ))
    }
}

impl Table {
    fn to_html(&self) -> String {
        let row = |tag: &str, cells: &mut dyn Iterator<Item = &str>| {
            let cells = cells.enumerate().map(|(column, cell)| {
                let is_name = column < self.name_columns;
                let class = if is_name { " class=\"name\"" } else { "" };
                format!("<{tag}{class}>{}</{tag}>", escape(cell))
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        let mut rows = row("th", &mut self.header.iter().copied());
        for cells in &self.rows {
            rows += &row("td", &mut cells.iter().map(String::as_str));
        }
        format!("<table>\n{rows}</table>\n")
    }
}

fn definitions(items: Vec<(impl AsRef<str>, String)>) -> String {
    let items = items.iter();
    let items = items.map(|(term, text)| element("dt", term.as_ref()) + &element("dd", text));
    format!("<dl>\n{}</dl>\n", items.collect::<String>())
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>\n", escape(text))
}

/// For text between tags. No user's text goes into an attribute.
fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}
