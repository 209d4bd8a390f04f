//! Fits a layout that the user described to the first lines of a file.

use super::fields::Separator;
use super::header::Header;
use super::layout::Layout;
use super::sample::Sample;
use super::table::Table;
use crate::trace::Error;
use crate::trace::error::quote;

/// Returns the table, and the number of lines above the records.
pub(super) fn fit(
    file: &str,
    layout: &Layout,
    sample: &Sample,
    separator: Separator,
) -> Result<(Table, usize), Error> {
    let lines = &sample.lines;
    let named = || {
        layout
            .columns
            .iter()
            .filter(|column| column.position.is_none())
    };
    let (mut table, header_index) = if named().next().is_none() {
        (Table::in_order(layout, separator), None)
    } else {
        let bind = |line: &[u8]| {
            let header = Header::new(line, separator);
            let positions = layout
                .columns
                .iter()
                .map(|column| column.position.or_else(|| header.position(&column.names)));
            let positions: Vec<_> = positions.collect();
            positions
                .iter()
                .all(Option::is_some)
                .then(|| Table::new(layout, &positions, None, separator))
        };
        let mut candidates = lines.iter().enumerate().take(sample.preamble_len());
        let found = candidates.find_map(|(index, line)| Some((bind(&line.text)?, Some(index))));
        found
            .or_else(|| Some((bind(sample.comment()?)?, None)))
            .ok_or_else(|| {
                let names: Vec<_> = named().map(|column| column.names[0].as_str()).collect();
                let (names, found) = (names.join(", "), quote(&lines[0].text));
                Error::at_line(
                    file,
                    lines[0].number,
                    format!("expected a header that names each of {names} once, found {found}"),
                )
            })?
    };
    // Records here need not begin with a number, so their first lines can look like titles.
    let mut above = lines[..sample.preamble_len()].iter().enumerate();
    let first_record = above
        .position(|(index, line)| Some(index) > header_index && table.has_any_value(&line.text));
    let preamble_len = first_record.unwrap_or(sample.preamble_len());
    if preamble_len == lines.len() {
        return Err(sample.no_records(file));
    }
    table.header = header_index
        .or(preamble_len.checked_sub(1))
        .map(|index| lines[index].text.clone());
    Ok((table, preamble_len))
}
