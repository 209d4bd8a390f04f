//! Works out a table's separator, header and layout from its first lines.
//!
//! A header that names a format's columns decides. Failing that, the shape of the records does,
//! as long as the header does not contradict it. A tie is an error, never a guess.

use super::fields::{self, Separator};
use super::header::Header;
use super::known;
use super::layout::Layout;
use super::sample::{Line, Sample};
use super::table::Table;
use crate::trace::Error;
use crate::trace::error::quote;
use crate::trace::recorder::Recorder;

/// The comma is last, because it also turns up inside numbers in files that use the others.
const SEPARATORS: [u8; 4] = [b'\t', b';', b'|', b','];

/// The first lines of a file, divided into what stands above the records and the records.
struct Opening<'s> {
    file: &'s str,
    comment: Option<&'s [u8]>,
    preamble: &'s [Line],
    records: &'s [Line],
    separator: Separator,
}

/// Fits a layout to the file, and leaves only records in the sample.
pub(super) fn table<'a>(
    file: &str,
    sample: &mut Sample,
    recorder: &mut Recorder<'a>,
) -> Result<Table<'a>, Error> {
    let options = recorder.options;
    let mut preamble_len = sample.preamble_len();
    let mut separators = separators(&sample.lines[preamble_len.min(sample.lines.len() - 1)..]);
    let table = if let Some(columns) = &options.columns {
        let table;
        (table, preamble_len) = fit_described(file, &columns.0, sample, separators[0])?;
        table
    } else {
        let (preamble, records) = sample.lines.split_at(preamble_len);
        if records.is_empty() {
            return Err(no_records(file, preamble));
        }
        let format = options.format.map(|format| format.name());
        let layout = known::layouts()
            .iter()
            .find(|layout| Some(layout.name) == format);
        let fit = |separator| {
            let opening = Opening {
                file,
                comment: sample.comment.as_deref(),
                preamble,
                records,
                separator,
            };
            layout.map_or_else(|| opening.fit_any(), |layout| opening.fit(layout))
        };
        let first = fit(separators.remove(0));
        first.or_else(|error| {
            separators
                .into_iter()
                .find_map(|other| fit(other).ok())
                .ok_or(error)
        })?
    };
    for line in sample.lines.drain(..preamble_len) {
        if table.header.as_ref() != Some(&line.text) && !line.text.starts_with(b"sep=") {
            let (number, text) = (line.number, quote(&line.text));
            recorder.warn(format!("{file}:{number}: passed over {text} as a title"));
        }
    }
    Ok(table)
}

/// The separators to try, the likeliest first. Tabs may be mere blanks among spaces.
fn separators(records: &[Line]) -> Vec<Separator> {
    let divides_most = |&separator: &u8| {
        let divides = |line: &&Line| {
            let mut unquoted = line.text.split(|&byte| byte == b'"').step_by(2);
            unquoted.any(|part| part.contains(&separator))
        };
        2 * records.iter().filter(divides).count() >= records.len()
    };
    match SEPARATORS.into_iter().find(divides_most) {
        Some(b'\t') => vec![
            Separator::Byte(b'\t'),
            Separator::Byte(b','),
            Separator::Blanks,
        ],
        Some(separator) => vec![Separator::Byte(separator)],
        None => vec![Separator::Blanks],
    }
}

fn no_records(file: &str, lines: &[Line]) -> Error {
    let last = &lines[lines.len() - 1];
    let message = format!(
        "expected trace records, found only text such as {}",
        quote(&last.text)
    );
    Error::at_line(file, last.number, message)
}

/// Fits the user's own layout, and returns it with the number of lines above the records.
fn fit_described<'a>(
    file: &str,
    layout: &'a Layout,
    sample: &Sample,
    separator: Separator,
) -> Result<(Table<'a>, usize), Error> {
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
            .or_else(|| Some((bind(sample.comment.as_ref()?)?, None)))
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
    // Records here need not begin with a number, so one is also known by having any in its place.
    let mut above = lines[..sample.preamble_len()].iter().enumerate();
    let first_record = above
        .position(|(index, line)| Some(index) > header_index && table.has_any_number(&line.text));
    let preamble_len = first_record.unwrap_or(sample.preamble_len());
    if preamble_len == lines.len() {
        return Err(no_records(file, lines));
    }
    table.header = header_index
        .or(preamble_len.checked_sub(1))
        .map(|index| lines[index].text.clone());
    Ok((table, preamble_len))
}

impl Opening<'_> {
    /// Fits the format that the user named.
    fn fit<'a>(&self, layout: &'a Layout) -> Result<Table<'a>, Error> {
        if let Some((table, _)) = self.by_name(layout, false) {
            return Ok(table);
        }
        let mut table = Table::in_order(layout, self.separator);
        if let Some((line, header)) = self.header() {
            if header.misnames(layout) {
                return Err(self.contradiction(line, layout));
            }
            table.header = Some(line.text.clone());
        }
        // Blanks may yet fit where tabs do not.
        if self.separator == Separator::Byte(b'\t')
            && Table::in_order(layout, Separator::Blanks).support(self.records)
                > table.support(self.records)
        {
            table = Table::in_order(layout, Separator::Blanks);
        }
        Ok(table)
    }

    fn fit_any(&self) -> Result<Table<'static>, Error> {
        let named = known::layouts()
            .iter()
            .filter_map(|layout| self.by_name(layout, true));
        let named =
            best(named.map(|(mut table, names)| ((table.support(self.records), names), table)));
        if !named.is_empty() {
            return self.only(named);
        }

        let supported = known::layouts().iter().filter_map(|layout| {
            let mut table = Table::in_order(layout, self.separator);
            let support = table.support(self.records);
            (2 * support >= self.records.len()).then_some((support, table))
        });
        let mut tables = best(supported);
        let Some(layout) = tables.first().map(|table| table.layout) else {
            return Err(self.unknown());
        };
        if let Some((line, header)) = self.header() {
            tables.retain(|Table { layout, .. }| {
                !(header.misnames(layout)
                    || header.says_more_than(layout)
                    || header.states_other_units_than(layout))
            });
            let table = tables
                .first_mut()
                .ok_or_else(|| self.contradiction(line, layout))?;
            // A lone word above a list of ids may as well be a damaged id, so it gets its warning.
            table.header = (header.len() > 1).then(|| line.text.clone());
        }
        self.only(tables)
    }

    /// The layout as a header orders it, and how many of its columns that header names.
    fn by_name<'a>(&self, layout: &'a Layout, is_guess: bool) -> Option<(Table<'a>, usize)> {
        let rows = self
            .preamble
            .iter()
            .rev()
            .map(|line| (&line.text[..], self.separator == Separator::Blanks));
        let comment = self.comment.filter(|_| self.preamble.is_empty());
        rows.chain(comment.map(|text| (text, true)))
            .find_map(|(text, may_be_prose)| {
                let header = Header::new(text, self.separator);
                let positions = header.locate(layout)?;
                let named = positions.iter().flatten().count();
                // A sentence can hold a name or two by chance, and so can a header of another format.
                let others = header.len() - named;
                if (may_be_prose && others >= named)
                    || (is_guess && (others > named || header.says_more_than(layout)))
                {
                    return None;
                }
                let mut table = Table::new(layout, &positions, Some(header.len()), self.separator);
                table.header = Some(text.into());
                (!may_be_prose || table.support(self.records) > 0).then_some((table, named))
            })
    }

    /// Of the lines above the records that are as wide as they are, the most like a header.
    fn header(&self) -> Option<(&Line, Header)> {
        let width = self.width();
        let headers = self
            .preamble
            .iter()
            .map(|line| (line, Header::new(&line.text, self.separator)));
        let headers = headers.filter(|(_, header)| header.len() == width);
        headers
            .rev()
            .max_by_key(|(_, header)| header.familiar_names())
    }

    fn width(&self) -> usize {
        fields::split(&self.records[0].text, self.separator).len()
    }

    fn only<'a>(&self, tables: Vec<Table<'a>>) -> Result<Table<'a>, Error> {
        let [table] = tables.try_into().map_err(|tables: Vec<Table>| {
            let names: Vec<_> = tables.iter().map(|table| table.layout.name).collect();
            let message = format!(
                "the content fits both {}; say which with --format",
                names.join(" and ")
            );
            Error::in_file(self.file, message)
        })?;
        Ok(table)
    }

    fn contradiction(&self, header: &Line, layout: &Layout) -> Error {
        let names: Vec<_> = layout
            .columns
            .iter()
            .map(|column| column.names[0].as_str())
            .collect();
        let message = format!(
            "the header {} does not describe {} records ({}); say what its columns are with --columns",
            quote(&header.text),
            layout.name,
            names.join(", ")
        );
        Error::at_line(self.file, header.number, message)
    }

    /// Says why the first record is in none of the formats of its width.
    fn unknown(&self) -> Error {
        let first = &self.records[0];
        let mut message = format!(
            "expected a known format, found {} columns in {}; give --format, or describe them with --columns",
            self.width(),
            quote(&first.text)
        );
        for layout in known::layouts() {
            let mut table = Table::in_order(layout, self.separator);
            if table.split(&first.text) {
                message += &match table.decode(&first.text) {
                    Err(cause) => format!("\n  not {}: {cause}", layout.name),
                    Ok(_) => format!(
                        "\n  perhaps {}, but the values are not typical of it",
                        layout.name
                    ),
                };
            }
        }
        Error::at_line(self.file, first.number, message)
    }
}

/// The candidates that share the highest score.
fn best<'a, Score: Ord + Copy>(
    candidates: impl Iterator<Item = (Score, Table<'a>)>,
) -> Vec<Table<'a>> {
    let candidates: Vec<_> = candidates.collect();
    let highest = candidates.iter().map(|&(score, _)| score).max();
    let winners = candidates
        .into_iter()
        .filter(|&(score, _)| Some(score) == highest);
    winners.map(|(_, table)| table).collect()
}
