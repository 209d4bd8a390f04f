//! Guesses what a table's columns are. The guess is only ever printed, for the user to check.

use std::collections::HashSet;

use super::columns::{self, usual_ops};
use super::fields::{self, Separator};
use super::header;
use super::layout::{Naming, Ops, Role};
use super::meaning::Meaning;
use super::number;
use super::sample::Line;
use crate::trace::record::{
    BYTE, MICROSECOND_NS, MILLISECOND_NS, SECOND_NS, SECTOR, SECTOR_BYTES, Unit,
};
use crate::trace::{Op, scsi};

/// Above nearly every request's length in bytes, and below most disks' offsets.
const MAX_LENGTH: u64 = 1 << 26;
/// A wider table is not worth a guess.
const MAX_COLUMNS: usize = 64;

/// What the values of a column are like.
struct Profile<'a> {
    position: usize,
    /// What the header says.
    meaning: Option<Meaning>,
    fields: Vec<&'a [u8]>,
    distinct: usize,
    /// The values, if all are whole numbers.
    wholes: Option<Vec<u64>>,
    /// The values in billionths, if all are numbers.
    numbers: Option<Vec<u128>>,
}

/// A value for `--columns`, if some column could be an offset.
pub(super) fn columns(
    header: Option<&[u8]>,
    lines: &[Line],
    separator: Separator,
) -> Option<String> {
    let rows = lines
        .iter()
        .map(|line| fields::split(&line.text, separator));
    let mut rows: Vec<_> = rows.collect();
    let width = Some(rows.get(rows.len() / 2)?.len()).filter(|&width| width <= MAX_COLUMNS)?;
    rows.retain(|row| row.len() == width);
    let names = fields::split(header.unwrap_or_default(), separator);
    let mut left: Vec<_> = (0..width)
        .map(|position| {
            let name = names.get(position).filter(|_| names.len() == width);
            Profile::new(
                position,
                name.copied(),
                rows.iter().map(|row| row[position]).collect(),
            )
        })
        .collect();

    // Each role takes the column that the header gives it, or else the unnamed one that fits best.
    let mut take = |is_named: fn(Meaning) -> bool, fit: &dyn Fn(&Profile) -> Option<u64>| {
        let named = left
            .iter()
            .position(|column| column.meaning.is_some_and(is_named));
        let unnamed = left
            .iter()
            .enumerate()
            .rev()
            .filter(|(_, column)| column.meaning.is_none());
        let best = unnamed.filter_map(|(index, column)| Some((index, fit(column)?)));
        let index = named.or(best.max_by_key(|&(_, fit)| fit).map(|(index, _)| index))?;
        Some(left.remove(index))
    };
    let op = take(|name| name == Meaning::Op, &|column| {
        column.named_ops().map(|_| 0)
    });
    let time = take(|name| matches!(name, Meaning::Time(_)), &|column| {
        column.fit_as_time().filter(|_| width > 1)
    });
    let offset = take(|name| matches!(name, Meaning::Offset(_)), &|column| {
        column.fit_as_offset()
    })?;
    let length = take(|name| matches!(name, Meaning::Length(_)), &|column| {
        column.fit_as_length()
    });
    let op = op.or_else(|| take(|_| false, &|column| column.is_flag().then_some(0)));
    let volume = take(|name| name == Meaning::Volume, &|_| None);

    let offset_unit = match offset.meaning {
        Some(Meaning::Offset(Some(unit))) if unit != Unit::Block => unit,
        _ if offset.is_aligned() => BYTE,
        _ if length.is_some() => SECTOR,
        _ => Unit::Page,
    };
    let mut roles = vec![(offset.position, Role::Offset(offset_unit))];
    roles.extend(length.map(|length| {
        let unit = match length.meaning {
            Some(Meaning::Length(Some(unit))) => unit,
            _ if length.is_aligned() => BYTE,
            _ if offset_unit == BYTE => SECTOR,
            _ => offset_unit,
        };
        (length.position, Role::Length(unit))
    }));
    roles.extend(op.map(|op| (op.position, Role::Op(op.ops()))));
    roles.extend(time.and_then(|time| Some((time.position, time.time_role()?))));
    roles.extend(volume.map(|volume| (volume.position, Role::Volume(Naming::Any))));
    offset.wholes?;
    Some(columns::describe(
        roles.iter().map(|(position, role)| (*position, role)),
    ))
}

/// The likeliest unit of times that begin at `first`, and cover `span` in so many `steps`.
pub(super) fn time_unit_ns(first: u128, span: u128, steps: usize) -> u64 {
    /// From 2001 to 2065.
    const EPOCH_SECONDS: std::ops::Range<u128> = 1_000_000_000..3_000_000_000;
    /// Windows counts 100 ns from 1601.
    const WINDOWS_TIMES: std::ops::Range<u128> = 12 * 10u128.pow(16)..15 * 10u128.pow(16);
    let is_epoch =
        |&unit_ns: &u64| EPOCH_SECONDS.contains(&(first / u128::from(SECOND_NS / unit_ns)));
    let units = [SECOND_NS, MILLISECOND_NS, MICROSECOND_NS, 1];
    units.into_iter().find(is_epoch).unwrap_or(match () {
        () if WINDOWS_TIMES.contains(&first) => 100,
        () if span < steps as u128 && first < EPOCH_SECONDS.end => SECOND_NS,
        () => MICROSECOND_NS,
    })
}

impl<'a> Profile<'a> {
    fn new(position: usize, name: Option<&[u8]>, fields: Vec<&'a [u8]>) -> Self {
        let number = |field| number::time(field, SECOND_NS).ok().map(|time| time.ns);
        Profile {
            position,
            meaning: name.and_then(|name| Meaning::of(&header::normalise(name))),
            distinct: fields.iter().collect::<HashSet<_>>().len(),
            wholes: fields
                .iter()
                .map(|field| number::whole(field).ok())
                .collect(),
            numbers: fields.iter().copied().map(number).collect(),
            fields,
        }
    }

    fn is_aligned(&self) -> bool {
        let values = self.wholes.as_deref().unwrap_or(&[1]);
        let stray = values
            .iter()
            .filter(|value| !value.is_multiple_of(SECTOR_BYTES));
        10 * stray.count() < values.len()
    }

    fn is_flag(&self) -> bool {
        self.distinct == 2
            && self
                .fields
                .iter()
                .all(|field| matches!(*field, b"0" | b"1"))
    }

    fn named_ops(&self) -> Option<Ops> {
        let usual = usual_ops();
        let is_scsi = |field: &&[u8]| {
            let code = number::hexadecimal(field).filter(|_| field.len() == 2);
            code.is_some_and(|code| scsi::op(code as u16).is_some())
        };
        if self.fields.iter().all(|field| usual.parse(field).is_some()) {
            return Some(usual);
        }
        self.fields.iter().all(is_scsi).then_some(Ops::Scsi)
    }

    /// Numbers are taken in the order that most formats have, and other words by their letters.
    fn ops(&self) -> Ops {
        /// More words than this are no operations, and would make a long line.
        const MAX_WORDS: usize = 8;
        let mut words = self.fields.clone();
        words.sort_unstable();
        words.dedup();
        words.retain(|word| word.iter().all(u8::is_ascii_alphanumeric));
        let meaning = |word: &[u8]| {
            let op = match word.to_ascii_lowercase()[..] {
                [b'0'] | [b'r' | b'g', ..] => Some(Op::Read),
                [b'1'] | [b'w' | b'p' | b's', ..] => Some(Op::Write),
                _ => None,
            };
            (String::from_utf8_lossy(word).into_owned(), op)
        };
        let words = words.into_iter().take(MAX_WORDS).map(meaning);
        self.named_ops()
            .unwrap_or_else(|| Ops::Words(words.collect()))
    }

    fn fit_as_time(&self) -> Option<u64> {
        let numbers = self.numbers.as_ref()?;
        let falls = numbers.windows(2).filter(|pair| pair[1] < pair[0]).count();
        let is_counter = (self.wholes.as_ref()).is_some_and(|wholes| {
            wholes
                .windows(2)
                .all(|pair| pair[1].wrapping_sub(pair[0]) == 1)
        });
        let rises = numbers.first() < numbers.last() && 8 * falls < numbers.len();
        // A scan's offsets rise too, and a flag may by chance.
        (rises && !self.is_aligned() && !self.is_flag()).then_some(u64::from(!is_counter))
    }

    fn fit_as_offset(&self) -> Option<u64> {
        let largest = *self.wholes.as_ref()?.iter().max()?;
        Some(if self.distinct > 1 { largest } else { 0 })
    }

    fn fit_as_length(&self) -> Option<u64> {
        let wholes = self.wholes.as_ref()?;
        let is_round = |value: &&u64| value.is_multiple_of(8) || value.is_power_of_two();
        let round = wholes.iter().filter(is_round).count();
        let is_length = wholes.iter().all(|value| (1..=MAX_LENGTH).contains(value))
            && 2 * round > wholes.len()
            && wholes.iter().any(|&value| value > 1);
        is_length.then_some(u64::from(self.is_aligned()))
    }

    fn time_role(&self) -> Option<Role> {
        let numbers = self.numbers.as_ref()?;
        let [first, last] = [numbers.first()?, numbers.last()?].map(|n| n / u128::from(SECOND_NS));
        let unit_ns = match self.meaning {
            Some(Meaning::Time(Some(unit_ns))) => unit_ns,
            _ if self.wholes.is_none() => SECOND_NS,
            _ => time_unit_ns(first, last.saturating_sub(first), numbers.len() - 1),
        };
        Some(Role::Time { unit_ns })
    }
}
