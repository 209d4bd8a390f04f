//! The report for a terminal.

use super::Report;
use super::tables::Table;

impl Report {
    pub fn to_text(&self) -> String {
        let facts = self.facts().into_iter();
        let mut blocks = vec![lines(
            facts.map(|(label, fact)| format!("{label:10}{fact}")),
        )];
        if !self.runs.is_empty() {
            blocks.extend(self.tables().iter().map(Table::to_text));
        }
        let states = self.policy_states().into_iter();
        blocks.push(lines(states.map(|(run, state)| format!("{run}: {state}"))));
        blocks.retain(|block| !block.is_empty());
        blocks.join("\n")
    }
}

impl Table {
    fn to_text(&self) -> String {
        let header: Vec<_> = self.header.iter().map(|title| title.to_string()).collect();
        let rows = || [&header].into_iter().chain(&self.rows);
        let widths: Vec<_> = (0..header.len())
            .map(|column| rows().fold(0, |width, row| row[column].chars().count().max(width)))
            .collect();
        lines(rows().map(|row| {
            let cells = row.iter().zip(&widths).enumerate();
            let cells = cells.map(
                |(column, (cell, &width))| match column < self.name_columns {
                    true => format!("{cell:width$}  "),
                    false => format!("{cell:>width$}  "),
                },
            );
            cells.collect()
        }))
    }
}

/// File names may hold control characters, which must not reach the terminal.
fn lines(lines: impl Iterator<Item = String>) -> String {
    let clean = |line: String| line.trim_end().replace(char::is_control, "\u{fffd}") + "\n";
    lines.map(clean).collect()
}
