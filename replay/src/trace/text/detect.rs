//! Tells which known format a table is in, from its first lines.
//!
//! A header that names a format's columns decides. Failing that, the shape of the records does,
//! as long as the header does not contradict it. A tie is an error, never a guess.

use std::cmp::Reverse;

use super::fields::{self, Separator};
use super::header::Header;
use super::layout::Layout;
use super::sample::{Line, Sample};
use super::table::Table;
use super::{known, suggest};
use crate::trace::error::quote;
use crate::trace::{Error, Options};

/// The first lines of a file, divided into what stands above the records and the records.
struct Opening<'s> {
    file: &'s str,
    comment: Option<&'s [u8]>,
    preamble: &'s [Line],
    records: &'s [Line],
    separator: Separator,
    block_bytes: Option<u64>,
}

/// Fits the format that the user named, or else any. `records` are the sample's voters.
pub(super) fn table(
    file: &str,
    sample: &Sample,
    records: &[Line],
    separators: &[Separator],
    options: &Options,
) -> Result<Table, Error> {
    if records.is_empty() {
        return Err(sample.no_records(file));
    }
    let format = options.format.map(|format| format.name());
    let layout = known::layouts()
        .iter()
        .find(|layout| Some(layout.name) == format);
    let fit = |separator| {
        let opening = Opening {
            file,
            comment: sample.comment(),
            preamble: &sample.lines[..sample.preamble_len()],
            records,
            separator,
            block_bytes: options.block_bytes,
        };
        layout.map_or_else(|| opening.fit_any(), |layout| opening.fit(layout))
    };
    fit(separators[0]).or_else(|error| {
        let mut others = separators[1..].iter();
        others.find_map(|&other| fit(other).ok()).ok_or(error)
    })
}

impl Opening<'_> {
    /// Fits the format that the user named.
    fn fit(&self, layout: &Layout) -> Result<Table, Error> {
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

    fn fit_any(&self) -> Result<Table, Error> {
        let named = known::layouts()
            .iter()
            .filter_map(|layout| self.by_name(layout, true));
        let named = best(named.filter_map(|(mut table, names)| {
            let support = table.support(self.records);
            (support > 0 || !table.has_generic_header()).then_some(((support, names), table))
        }));
        if !named.is_empty() {
            return self.only(named);
        }

        let supported = known::layouts().iter().filter_map(|layout| {
            let mut table = Table::in_order(layout, self.separator);
            let support = table.support(self.records);
            (2 * support >= self.records.len()).then_some((support, table))
        });
        let mut tables = best(supported);
        let Some(layout) = tables.first().map(|table| table.layout.clone()) else {
            return Err(self.unknown());
        };
        if let Some((line, header)) = self.header() {
            tables.retain(|Table { layout, .. }| {
                !(header.misnames(layout)
                    || header.says_more_than(layout)
                    || header.states_other_units_than(layout, self.block_bytes))
            });
            let table = tables
                .first_mut()
                .ok_or_else(|| self.contradiction(line, &layout))?;
            table.header = Some(line.text.clone());
        }
        let mut table = self.only(tables)?;
        // Where no record at all can be read, as with fractions for volumes, the shape misled.
        let mut flaws = self
            .records
            .iter()
            .map(|line| table.decode(&line.text).err());
        match flaws.next().flatten() {
            Some(flaw) if flaws.len() > 1 && flaws.all(|flaw| flaw.is_some()) => {
                let message = format!("{flaw}; if it is in no known format, {}", self.advice());
                Err(Error::at_line(self.file, self.records[0].number, message))
            }
            _ => Ok(table),
        }
    }

    /// The layout as a header orders it, and how many of its columns that header names.
    fn by_name(&self, layout: &Layout, is_guess: bool) -> Option<(Table, usize)> {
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
        // Between blanks, a title can have as many words as a record has fields.
        let is_prose = |header: &Header| {
            self.separator == Separator::Blanks && 2 * header.familiar_names() < width
        };
        let headers = headers.filter(|(_, header)| header.len() == width && !is_prose(header));
        headers
            .rev()
            .max_by_key(|(_, header)| header.familiar_names())
    }

    fn width(&self) -> usize {
        fields::split(&self.records[0].text, self.separator).len()
    }

    fn only(&self, tables: Vec<Table>) -> Result<Table, Error> {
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
            "the header {} does not describe {} records ({}); {}",
            quote(&header.text),
            layout.name,
            names.join(", "),
            self.advice()
        );
        Error::at_line(self.file, header.number, message)
    }

    fn advice(&self) -> String {
        let header = self.header().map(|(line, _)| &line.text[..]);
        match suggest::columns(header, self.records, self.separator) {
            Some(spec) => format!("describe the columns, as perhaps with --columns {spec}"),
            None => "describe the columns with --columns".into(),
        }
    }

    /// Names what keeps the file from being in a known format, if that is a single thing.
    fn unknown(&self) -> Error {
        let advice = format!("give --format, or {}", self.advice());
        if let Some((line, header)) = self.header() {
            if header.is_generic() {
                let message =
                    format!("the header names no known format, so the units are unknown; {advice}");
                return Error::at_line(self.file, line.number, message);
            }
            for layout in known::layouts() {
                if let Some(name) = header.lacks_only(layout) {
                    let message = format!(
                        "the header lacks the column `{name}` of {}; {advice}",
                        layout.name
                    );
                    return Error::at_line(self.file, line.number, message);
                }
            }
        }
        let first = &self.records[0];
        let near = known::layouts()
            .iter()
            .filter(|layout| (2..=self.width() + 1).contains(&layout.columns.len()))
            .filter_map(|layout| {
                let mut table = Table::in_order(layout, self.separator);
                let distance = table.distance(&first.text);
                (distance <= 1).then_some((Reverse(distance), table))
            });
        let cause = match &mut best(near)[..] {
            [table] => match table.decode(&first.text).map(drop) {
                Err(cause) => cause,
                Ok(()) => format!(
                    "{} could be {}, but the values are not typical of it",
                    quote(&first.text),
                    table.layout.name
                ),
            },
            _ => format!("found {} columns in {}", self.width(), quote(&first.text)),
        };
        Error::at_line(
            self.file,
            first.number,
            format!("in no known format: {cause}; {advice}"),
        )
    }
}

/// The candidates that share the highest score.
fn best<Score: Ord + Copy>(candidates: impl Iterator<Item = (Score, Table)>) -> Vec<Table> {
    let candidates: Vec<_> = candidates.collect();
    let highest = candidates.iter().map(|&(score, _)| score).max();
    let winners = candidates
        .into_iter()
        .filter(|&(score, _)| Some(score) == highest);
    winners.map(|(_, table)| table).collect()
}
