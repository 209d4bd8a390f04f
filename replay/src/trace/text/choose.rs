//! Settles how a table is read: as described, as its header states, or as a known format. Then
//! says what is doubtful about that, and refuses a guess that cannot be right.

use super::fields::Separator;
use super::lines::Lines;
use super::sample::{Line, Sample};
use super::table::Table;
use super::{described, detect, known, plausible, stated};
use crate::trace::error::quote;
use crate::trace::record::MICROSECOND_NS;
use crate::trace::recorder::Recorder;
use crate::trace::{Error, Options, foreign};

/// The comma is last, because it also turns up inside numbers in files that use the others.
const SEPARATORS: [u8; 4] = *b"\t;|,";

/// Fits a layout to the file, and leaves only records in the sample.
pub(super) fn table(
    sample: &mut Sample,
    lines: &mut Lines,
    recorder: &mut Recorder,
) -> Result<Table, Error> {
    let (file, options) = (lines.file(), recorder.options);
    let (mut table, preamble_len) = fit(file, sample, options).map_err(|error| {
        foreign::text(&sample.lines[0].text).map_or(error, |what| Error::in_file(file, what))
    })?;
    let mut warnings = Vec::new();
    if options.columns.is_none() {
        warnings.extend(unread_columns(file, &table, options));
    }
    for line in sample.lines.drain(..preamble_len) {
        if table.header.as_ref() != Some(&line.text) && !line.text.starts_with(b"sep=") {
            warnings.push(line.as_title(file));
        }
    }
    if table.layout.name != stated::NAME {
        sample.lengthen(lines)?;
        judge(file, &mut table, &sample.lines, options, &mut warnings)?;
    }
    warnings.into_iter().for_each(|text| recorder.warn(text));
    Ok(table)
}

/// The table, and the number of lines above its records.
fn fit(file: &str, sample: &Sample, options: &Options) -> Result<(Table, usize), Error> {
    let records = sample.voters();
    let separators = match options.delimiter {
        Some(delimiter) => vec![delimiter.0],
        None if records.is_empty() => separators(&sample.lines[sample.lines.len() - 1..]),
        None => separators(&records),
    };
    if let Some(columns) = &options.columns {
        let fit = |separator| described::fit(file, &columns.0, sample, separator);
        let suits = |(table, preamble_len): &mut (Table, usize)| {
            table.support(&sample.lines[*preamble_len..]) > 0
        };
        let mut first = fit(separators[0]);
        // A device such as `8,16` puts a comma in every line.
        if options.delimiter.is_none()
            && !first.as_mut().is_ok_and(suits)
            && let Ok(mut other) = fit(Separator::Blanks)
            && suits(&mut other)
        {
            return Ok(other);
        }
        return first;
    }
    let known = detect::table(file, sample, &records, &separators, options);
    let stated = (separators.iter().filter(|_| options.format.is_none()))
        .find_map(|&separator| stated::fit(sample, separator));
    match (known, stated) {
        (Ok(known), Some(stated)) if !stated::agrees(&stated.0, &known, options.block_bytes) => {
            Ok(stated)
        }
        (Ok(known), _) => Ok((known, sample.preamble_len())),
        (Err(error), stated) => stated.ok_or(error),
    }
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

fn unread_columns(file: &str, table: &Table, options: &Options) -> Vec<String> {
    let format = table.layout.name;
    let unread: Vec<_> = table.unread_names().into_iter().map(quote).collect();
    let mut warnings = Vec::from_iter(unread.first().map(|first| match format {
        stated::NAME => format!(
            "{file}: not read, as the header gives no role or no unit: {}; --columns can name them",
            unread.join(", ")
        ),
        _ => format!("{file}: column {first} is not read, as it is no part of {format}"),
    }));
    if options.format.is_none() && table.has_generic_header() && !table.is_in_order() {
        warnings.push(format!(
            "{file}: read as {format} with its columns reordered; \
             if the units are not {format}'s, give --columns"
        ));
    }
    warnings
}

/// What the user asked for is done, with a warning at most.
fn judge(
    file: &str,
    table: &mut Table,
    lines: &[Line],
    options: &Options,
    warnings: &mut Vec<String>,
) -> Result<(), Error> {
    let format = table.layout.name;
    let is_guess = options.format.is_none() && options.columns.is_none();
    if is_guess
        && format == known::CLOUDPHYSICS
        && plausible::has_microseconds_for_seconds(table, lines)
    {
        table.set_time_unit(MICROSECOND_NS);
        warnings.push(format!(
            "{file}: the times are too large for seconds, and are read as microseconds"
        ));
    }
    let Some(verdict) = plausible::judge(table, lines, options.block_bytes) else {
        return Ok(());
    };
    let message = verdict.message;
    if is_guess && verdict.is_grave {
        let message = format!(
            "this has the columns of {format}, but read so, {message} \
             (or insist with --format {format})"
        );
        return Err(Error::in_file(file, message));
    }
    warnings.push(match options.columns {
        Some(_) => format!("{file}: with these --columns, {message}"),
        None => format!("{file}: read as {format}, but {message}"),
    });
    Ok(())
}
