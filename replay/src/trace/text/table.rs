//! The one reader of all column formats.

use std::io::Write;
use std::ops::RangeInclusive;

use super::Parser;
use super::fields::{self, Fields, Separator};
use super::header::Header;
use super::layout::{Column, Filler, Layout, Naming, Role};
use super::number::{self, Flaw};
use super::sample::Line;
use crate::trace::error::quote;
use crate::trace::record::{Fault, Record};
use crate::trace::recorder::Recorder;

/// A layout, fitted to one file.
pub(super) struct Table {
    pub layout: Layout,
    /// The file's header. Files joined with `cat` repeat it.
    pub header: Option<Vec<u8>>,
    pub separator: Separator,
    columns: Vec<(usize, Column)>,
    widths: RangeInclusive<usize>,
    /// The position of a text column that may hold the separator, as a process name holds spaces.
    elastic: Option<usize>,
    fields: Fields,
    volume: Vec<u8>,
    has_rounded_times: bool,
}

impl Table {
    /// `positions` has an entry for each column of the layout.
    pub fn new(
        layout: &Layout,
        positions: &[Option<usize>],
        header_width: Option<usize>,
        separator: Separator,
    ) -> Self {
        let columns = positions.iter().zip(&layout.columns);
        let columns: Vec<_> = columns
            .filter_map(|(&position, column)| Some((position?, column.clone())))
            .collect();
        let least = columns
            .iter()
            .map(|(position, _)| position + 1)
            .max()
            .unwrap_or(0);
        let most = header_width.unwrap_or(if layout.is_open_ended {
            usize::MAX
        } else {
            least
        });
        let text = columns
            .iter()
            .find(|(_, column)| matches!(column.role, Role::Unused(Filler::Text)));
        Table {
            layout: layout.clone(),
            header: None,
            separator,
            elastic: text
                .filter(|_| separator == Separator::Blanks)
                .map(|&(position, _)| position),
            columns,
            widths: least..=most,
            fields: Fields::default(),
            volume: Vec::new(),
            has_rounded_times: false,
        }
    }

    /// The layout with every column in its usual place.
    pub fn in_order(layout: &Layout, separator: Separator) -> Self {
        let positions: Vec<_> = layout
            .columns
            .iter()
            .map(|column| column.position)
            .collect();
        Table::new(layout, &positions, None, separator)
    }

    /// Each column's place in a line, and its role.
    pub fn roles(&self) -> impl Iterator<Item = (usize, &Role)> {
        let columns = self.columns.iter();
        columns.map(|(position, column)| (*position, &column.role))
    }

    pub fn set_time_unit(&mut self, new_unit_ns: u64) {
        let placed = self.columns.iter_mut().map(|(_, column)| column);
        for column in placed.chain(&mut self.layout.columns) {
            if let Role::Time { unit_ns } = &mut column.role {
                *unit_ns = new_unit_ns;
            }
        }
    }

    /// The number of the request on the line that was split last, if the layout has one.
    pub fn counter(&self, line: &[u8]) -> Option<u64> {
        let is_counter = |(_, role): &(_, &Role)| matches!(role, Role::Unused(Filler::Counter));
        let (position, _) = self.roles().find(is_counter)?;
        number::whole(self.fields.get(line, position)).ok()
    }

    /// Splits the line, and says whether it has the right number of fields.
    #[inline]
    pub fn split(&mut self, line: &[u8]) -> bool {
        self.fields.split(line, self.separator);
        if self.fields.len() > *self.widths.end() {
            if let Some(position) = self.elastic {
                self.absorb(line, position);
            }
            return self.fields.filled_len() <= *self.widths.end();
        }
        self.fields.len() >= *self.widths.start()
    }

    /// Lets the text column take up the surplus fields, if they are too few to be a second record
    /// and the line then makes sense.
    #[cold]
    fn absorb(&mut self, line: &[u8], position: usize) {
        const MAX_EXTRA_WORDS: usize = 3;
        let surplus = self.fields.len() - self.widths.end();
        if surplus <= MAX_EXTRA_WORDS {
            self.fields.join(position, surplus);
            if !self.admits_fields(line) {
                self.fields.split(line, self.separator);
            }
        }
    }

    fn admits_fields(&self, line: &[u8]) -> bool {
        self.columns
            .iter()
            .all(|&(position, ref column)| column.role.admits(self.fields.get(line, position)))
    }

    /// How far the line is from being a record, in fields that are amiss.
    pub fn distance(&mut self, line: &[u8]) -> usize {
        self.split(line);
        let amiss = |&&(position, ref column): &&(usize, Column)| {
            !column.role.admits(self.fields.get(line, position))
        };
        self.columns.iter().filter(amiss).count()
            + self.fields.filled_len().saturating_sub(self.columns.len())
    }

    pub fn is_in_order(&self) -> bool {
        self.columns
            .iter()
            .all(|&(position, ref column)| column.position == Some(position))
    }

    pub fn has_generic_header(&self) -> bool {
        self.header
            .as_ref()
            .is_some_and(|line| Header::new(line, self.separator).is_generic())
    }

    /// The names in the header that are not the layout's.
    pub fn unread_names(&self) -> Vec<&[u8]> {
        let names = fields::split(self.header.as_deref().unwrap_or_default(), self.separator);
        let is_read = |index| self.columns.iter().any(|&(position, _)| position == index);
        let unread = names
            .into_iter()
            .enumerate()
            .filter(|&(index, name)| !is_read(index) && !name.is_empty());
        unread.map(|(_, name)| name).collect()
    }

    /// Whether the line is a record or a damaged one, as opposed to a title or a header.
    pub fn has_any_value(&mut self, line: &[u8]) -> bool {
        self.split(line)
            && self.columns.iter().any(|&(position, ref column)| {
                let field = self.fields.get(line, position);
                number::resembles_number(field)
                    || matches!(&column.role, Role::Op(ops) if ops.parse(field).is_some())
            })
    }

    /// How many of the lines speak for this layout.
    pub fn support(&mut self, lines: &[Line]) -> usize {
        let (mut admitted, mut stalls, mut previous) = (0, 0, None);
        for line in lines {
            if self.split(&line.text) && self.admits_fields(&line.text) {
                admitted += 1;
                let count = self.counter(&line.text);
                stalls += usize::from(count.is_some_and(|count| count != 0) && count <= previous);
                previous = count;
            }
        }
        // Numbers in no order fall every other time.
        if 3 * stalls > admitted { 0 } else { admitted }
    }

    /// The record on the line, or the reason to skip it.
    #[inline]
    pub fn decode(&mut self, line: &[u8]) -> Result<Result<Record<'_>, &'static str>, String> {
        if !self.split(line) {
            return Err(self.wrong_width(line));
        }
        let mut record = Record::read_of_block(0);
        let (mut op, mut length) = (Ok(record.op), None);
        self.volume.clear();
        for &(position, ref column) in &self.columns {
            let field = self.fields.get(line, position);
            let flawed = |flaw| wrong_field(&self.layout, position, column, field, flaw);
            match &column.role {
                Role::Offset(unit) => {
                    record.offset = (number::whole(field).map_err(flawed)?, *unit)
                }
                Role::Length(unit) => length = Some((number::whole(field).map_err(flawed)?, *unit)),
                Role::Op(ops) => op = ops.parse(field).ok_or_else(|| flawed(Flaw::NotANumber))?,
                Role::Time { unit_ns } => {
                    let time = number::time(field, *unit_ns).map_err(flawed)?;
                    self.has_rounded_times |= time.is_rounded;
                    record.time_ns = Some(time.ns);
                }
                Role::Volume(naming) => {
                    extend_volume(&mut self.volume, *naming, field).map_err(flawed)?
                }
                Role::Unused(Filler::Text) => {}
                Role::Unused(_) if field.is_empty() || number::resembles_number(field) => {}
                Role::Unused(_) => return Err(flawed(Flaw::NotANumber)),
            }
        }
        record.length = length.unwrap_or((1, record.offset.1));
        if !self.volume.is_empty() {
            record.volume = &self.volume;
        }
        Ok(op.map(|op| Record { op, ..record }))
    }

    #[cold]
    fn wrong_width(&self, line: &[u8]) -> String {
        let mut columns = self.columns.clone();
        columns.sort_by_key(|&(position, _)| position);
        let names: Vec<_> = columns
            .iter()
            .map(|(_, column)| column.names[0].as_str())
            .collect();
        let (least, most) = (*self.widths.start(), *self.widths.end());
        let (bound, expected) = match self.fields.len() < least {
            _ if least == most => ("", least),
            true => ("at least ", least),
            false => ("at most ", most),
        };
        format!(
            "expected {bound}{expected} {} ({}: {}), found {} in {}",
            if expected == 1 { "field" } else { "fields" },
            self.layout.name,
            names.join(", "),
            self.fields.filled_len(),
            quote(line)
        )
    }
}

impl Parser for Table {
    #[inline]
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        // The LIRS traces mark their phases so.
        if line.trim_ascii_end() == b"*" {
            recorder.skip("`*` marker", 1);
        } else if self.header.as_deref() != Some(line) {
            match self.decode(line)? {
                Ok(record) => recorder.record(record)?,
                Err(reason) => recorder.skip(reason, 1),
            }
        }
        Ok(())
    }

    fn finish(&self, file: &str, recorder: &mut Recorder) {
        if self.has_rounded_times {
            recorder.warn(format!(
                "{file}: a spreadsheet may have rounded the times, which matters only for pacing"
            ));
        }
    }
}

#[cold]
fn wrong_field(
    layout: &Layout,
    position: usize,
    column: &Column,
    field: &[u8],
    flaw: Flaw,
) -> String {
    let found = match column.role {
        Role::Op(_) | Role::Volume(Naming::Host) => format!("found {}", quote(field)),
        _ => flaw.explain(field),
    };
    let expected = column.role.expectation();
    format!(
        "expected {expected} in column {} ({}: {}), {found}",
        position + 1,
        layout.name,
        column.names[0]
    )
}

/// Adds one part to a volume's name, spelled so that `HM` is `hm` and `07` is `7`.
#[inline]
fn extend_volume(volume: &mut Vec<u8>, naming: Naming, field: &[u8]) -> Result<(), Flaw> {
    if !volume.is_empty() {
        volume.push(b':');
    }
    let is_host = || {
        field.last().is_some_and(u8::is_ascii_alphanumeric)
            && field
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(byte))
    };
    match naming {
        Naming::Number
            if matches!(field, [b'0'] | [b'1'..=b'9', ..])
                && field.iter().all(u8::is_ascii_digit) =>
        {
            volume.extend(field)
        }
        // Writing to a vector cannot fail.
        Naming::Number => drop(write!(volume, "{}", number::whole(field)?)),
        Naming::Host if is_host() => volume.extend(field.iter().map(u8::to_ascii_lowercase)),
        Naming::Either if !field.is_empty() && !number::is_spoilt(field) => volume.extend(field),
        Naming::Any if !field.is_empty() => volume.extend(field),
        Naming::Host | Naming::Either | Naming::Any => return Err(Flaw::NotANumber),
    }
    Ok(())
}
