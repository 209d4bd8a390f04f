//! Judges a reading of a table by what comes of it. That the columns parse proves little.

use std::collections::HashSet;

use super::header::normalise;
use super::layout::Role;
use super::meaning::Meaning;
use super::sample::Line;
use super::table::Table;
use super::{columns, fields, number, suggest};
use crate::trace::Op;
use crate::trace::record::{BYTE, MICROSECOND_NS, SECOND_NS, SECTOR, SECTOR_BYTES, Unit};

/// Fewer values than this show a pattern by chance.
const MIN_VALUES: usize = 4;
/// So many show one beyond doubt.
const MANY_VALUES: usize = 16;
/// Real requests seldom pass 16 MiB, which is so many pages; and no disk moves so many sectors
/// and nothing but multiples of 512 of them.
const HUGE_LENGTH: u64 = 4096;
/// From the year 5000 in seconds since 1970, or from a day of uptime in microseconds.
const LATE_SECONDS: u128 = 100_000_000_000;

/// Something that looks wrong.
pub(super) struct Doubt {
    what: String,
    /// No real trace looks so.
    is_grave: bool,
    /// The offset, length or time in a likelier unit. `None` if columns seem to be mixed up.
    remedy: Option<Role>,
}

pub(super) struct Verdict {
    /// What looks wrong, and what to try.
    pub message: String,
    pub is_grave: bool,
}

/// The reads and writes among a table's first lines, column by column.
#[derive(Default)]
struct Values {
    volumes: Vec<Vec<u8>>,
    offsets: Vec<u64>,
    lengths: Vec<u64>,
    times_ns: Vec<u128>,
    counters: Vec<u64>,
}

impl Values {
    fn of(table: &mut Table, lines: &[Line]) -> Values {
        let mut values = Values::default();
        for line in lines {
            let Ok(Ok(record)) = table.decode(&line.text) else {
                continue;
            };
            if matches!(record.op, Op::Read | Op::Write) {
                values.volumes.push(record.volume.into());
                values.offsets.push(record.offset.0);
                values.lengths.push(record.length.0);
                values.times_ns.extend(record.time_ns);
                values.counters.extend(table.counter(&line.text));
            }
        }
        values
    }
}

/// `None` if nothing looks wrong. `block_bytes` is the user's word on what a block is.
pub(super) fn judge(
    table: &mut Table,
    lines: &[Line],
    block_bytes: Option<u64>,
) -> Option<Verdict> {
    let values = Values::of(table, lines);
    let resolve = |unit| match (unit, block_bytes) {
        (Unit::Block, Some(bytes)) => Unit::Bytes(bytes),
        _ => unit,
    };
    let offset_unit = resolve(table.layout.offset_unit()?);
    let length_unit = table.layout.length_unit().map(resolve);
    // Only a user's own table may hold a file's bytes. The known formats all hold sectors.
    let holds_sectors = table.layout.name != columns::NAME || offset_unit != BYTE;
    let doubts = [
        volumes(&values),
        unnamed_unit(table, &values, offset_unit),
        length_unit.and_then(|unit| lengths(&values, unit, offset_unit, holds_sectors)),
        offsets(&values, offset_unit, length_unit),
        counter(&values),
        table
            .layout
            .time_unit_ns()
            .and_then(|unit| times(&values, unit)),
    ];
    let doubts: Vec<_> = doubts.into_iter().flatten().collect();
    let whats: Vec<_> = doubts.iter().map(|doubt| doubt.what.as_str()).collect();
    let remedies: Option<Vec<_>> = doubts.iter().map(|doubt| doubt.remedy.clone()).collect();
    let current = amended(table, &[]);
    let spec = match remedies {
        Some(remedies) if remedies.is_empty() => return None,
        Some(remedies) => Some(amended(table, &remedies)),
        None => suggest::columns(table.header.as_deref(), lines, table.separator),
    };
    let advice = match spec.filter(|spec| *spec != current) {
        Some(spec) => format!("try --columns {spec}"),
        None => format!("see whether --columns {current} describes the file"),
    };
    Some(Verdict {
        message: format!("{}; {advice}", whats.join(", and ")),
        is_grave: doubts.iter().any(|doubt| doubt.is_grave),
    })
}

/// The table's own description, with these roles in place of their likes.
fn amended(table: &Table, remedies: &[Role]) -> String {
    let is_like = |a: &Role, b: &Role| std::mem::discriminant(a) == std::mem::discriminant(b);
    columns::describe(table.roles().map(|(position, role)| {
        let remedy = remedies.iter().find(|remedy| is_like(remedy, role));
        (position, remedy.unwrap_or(role))
    }))
}

/// Whether times that are said to be seconds are microseconds, as in some CloudPhysics files.
pub(super) fn has_microseconds_for_seconds(table: &mut Table, lines: &[Line]) -> bool {
    let doubt = times(&Values::of(table, lines), SECOND_NS);
    matches!(doubt.and_then(|doubt| doubt.remedy), Some(Role::Time { unit_ns }) if unit_ns == MICROSECOND_NS)
}

fn doubt(what: impl Into<String>, remedy: Option<Role>) -> Doubt {
    Doubt {
        what: what.into(),
        is_grave: false,
        remedy,
    }
}

fn distinct<T: Eq + std::hash::Hash>(values: &[T]) -> usize {
    values.iter().collect::<HashSet<_>>().len()
}

fn most<T>(values: &[T], test: impl Fn(&T) -> bool) -> bool {
    2 * values.iter().filter(|value| test(value)).count() > values.len()
}

fn is_aligned(value: &u64) -> bool {
    value.is_multiple_of(SECTOR_BYTES)
}

/// Requests are logged a little out of order, but not against the order of the whole file.
fn is_unordered(times_ns: &[u128]) -> bool {
    let often_falls = |distance: usize| {
        let pairs = times_ns.iter().zip(&times_ns[distance..]);
        5 * pairs.clone().filter(|(a, b)| b < a).count() > pairs.len()
    };
    times_ns.len() > MIN_VALUES && often_falls(1) && often_falls(times_ns.len() / 2)
}

/// A time or a counter in the volume's column: ever new values, and none comes back.
fn volumes(values: &Values) -> Option<Doubt> {
    let (rows, volumes) = (values.volumes.len(), distinct(&values.volumes));
    let numbers: Vec<_> = (values.volumes.iter())
        .map(|name| number::digits(name))
        .collect::<Option<_>>()?;
    let falls = numbers.windows(2).filter(|pair| pair[1] < pair[0]).count();
    let largest = *numbers.iter().max()?;
    // Volumes that are used in turn are numbered from 0 or 1, with few gaps.
    let is_sparse = largest >= 64 && largest >= 4 * volumes as u64;
    let only_rises = volumes > MIN_VALUES && 8 * falls < volumes;
    let is_like_time = only_rises && (is_sparse || volumes >= MANY_VALUES);
    let is_like_clock = rows >= MIN_VALUES && falls == 0 && largest >= 1_000_000;
    let is_one_a_row = rows >= MANY_VALUES * MANY_VALUES && 10 * volumes > 9 * rows;
    let time_stands_still = !values.times_ns.is_empty() && distinct(&values.times_ns) == 1;
    let lacks_time = is_unordered(&values.times_ns) || time_stands_still;
    let is_grave = (is_like_time && (lacks_time || (2 * volumes > rows && rows >= MANY_VALUES)))
        || (is_like_clock && is_unordered(&values.times_ns));
    let what = match volumes {
        1 => format!("its one volume is numbered {largest}, like a time"),
        _ if is_one_a_row && !only_rises => format!("{rows} records have {volumes} volumes"),
        _ => format!("{rows} records have {volumes} volumes, whose numbers rise like times"),
    };
    (is_grave || is_like_time || is_one_a_row || (is_like_clock && lacks_time)).then(|| Doubt {
        is_grave,
        ..doubt(what, None)
    })
}

/// A header that calls a column of blocks or pages only `offset`, `address` or `lba`.
fn unnamed_unit(table: &Table, values: &Values, unit: Unit) -> Option<Doubt> {
    let (position, _) = (table.roles()).find(|(_, role)| matches!(role, Role::Offset(_)))?;
    let names = fields::split(table.header.as_deref()?, table.separator);
    let name = normalise(names.get(position)?);
    let is_vague = Meaning::of(&name) == Some(Meaning::Offset(None))
        && !table
            .layout
            .columns
            .iter()
            .any(|column| column.names.contains(&name));
    let looks_like_bytes = values.offsets.iter().all(is_aligned) && distinct(&values.offsets) > 1;
    let likely = if looks_like_bytes { BYTE } else { SECTOR };
    (is_vague && unit == Unit::Block).then(|| Doubt {
        is_grave: looks_like_bytes,
        ..doubt(
            format!("the header does not say whether `{name}` counts bytes, sectors or pages"),
            Some(Role::Offset(likely)),
        )
    })
}

fn lengths(values: &Values, unit: Unit, offset_unit: Unit, holds_sectors: bool) -> Option<Doubt> {
    let lengths = &values.lengths;
    let (rows, longest) = (lengths.len(), *lengths.iter().max()?);
    if rows >= MIN_VALUES && 4 * lengths.iter().filter(|&&length| length == 0).count() > rows {
        return Some(doubt("many lengths are zero", None));
    }
    if unit == BYTE {
        let likely = Some(Role::Length(match offset_unit {
            BYTE => SECTOR,
            unit => unit,
        }));
        return if rows > 1 && (1..SECTOR_BYTES).contains(&longest) {
            Some(doubt("all lengths are under a sector", likely))
        } else if rows >= MIN_VALUES && holds_sectors && !most(lengths, is_aligned) {
            Some(doubt("most lengths are no whole sectors", likely))
        } else {
            None
        };
    }
    if rows < MIN_VALUES - 1 || longest == 0 {
        return None;
    }
    let name = columns::size_unit_name(unit);
    if lengths.iter().all(is_aligned) {
        let what = format!("all lengths are multiples of 512 {name}, as if they were bytes");
        return Some(Doubt {
            is_grave: longest >= HUGE_LENGTH,
            ..doubt(what, Some(Role::Length(BYTE)))
        });
    }
    let is_in_pages = matches!(unit, Unit::Block | Unit::Page);
    most(lengths, |&length| length > HUGE_LENGTH).then(|| Doubt {
        is_grave: is_in_pages,
        ..doubt(
            format!("most requests are over {HUGE_LENGTH} {name} long"),
            None,
        )
    })
}

fn offsets(values: &Values, unit: Unit, length_unit: Option<Unit>) -> Option<Doubt> {
    let Values {
        offsets, lengths, ..
    } = values;
    if distinct(offsets) < MIN_VALUES - 1 || offsets.len() < MIN_VALUES {
        return None;
    }
    if unit == BYTE {
        let (is_whole, likely) = match length_unit {
            Some(BYTE) if most(lengths, |&bytes| bytes >= SECTOR_BYTES) => {
                (lengths.iter().all(is_aligned), SECTOR)
            }
            // Lengths so short are in doubt themselves.
            Some(BYTE) => (lengths.iter().all(|&bytes| bytes < SECTOR_BYTES), SECTOR),
            Some(_) => (true, SECTOR),
            None => (true, Unit::Page),
        };
        let what = "most offsets fall inside a sector, as if they did not count bytes";
        return (is_whole && !most(offsets, is_aligned))
            .then(|| doubt(what, Some(Role::Offset(likely))));
    }
    // Requests of 256 KiB rightly start at multiples of 512 sectors.
    let is_long = length_unit == Some(BYTE)
        && unit == SECTOR
        && most(lengths, |&bytes| bytes >= SECTOR_BYTES * SECTOR_BYTES);
    let name = columns::size_unit_name(unit);
    let what = format!("all offsets are multiples of 512 {name}, as if they were bytes");
    (offsets.iter().all(is_aligned) && !is_long).then(|| doubt(what, Some(Role::Offset(BYTE))))
}

/// The column in which `lis` numbers its requests.
fn counter(values: &Values) -> Option<Doubt> {
    let steps: Vec<_> = (values.counters.windows(2))
        .map(|pair| pair[1].wrapping_sub(pair[0]))
        .collect();
    (steps.len() >= MIN_VALUES - 1 && most(&steps, |&step| step > 1))
        .then(|| doubt("the last column rises like a time, not by one", None))
}

fn times(values: &Values, unit_ns: u64) -> Option<Doubt> {
    /// A disk that is busy enough to be worth a trace does not idle so long between most requests.
    const LONG_PAUSE_NS: u128 = 600 * SECOND_NS as u128;
    /// A hundred million requests a second.
    const MIN_MEAN_STEP_NS: u128 = 10;

    let times_ns = &values.times_ns;
    if is_unordered(times_ns) {
        return Some(doubt("the times are in no order", None));
    }
    let (first, last) = (*times_ns.first()?, *times_ns.last()?);
    let steps: Vec<_> = (times_ns.windows(2))
        .map(|pair| pair[1].saturating_sub(pair[0]))
        .collect();
    let span_ns = last.saturating_sub(first);
    let what = if first / u128::from(SECOND_NS) >= LATE_SECONDS {
        "the times lie thousands of years ahead"
    } else if steps.len() >= MIN_VALUES - 1 && most(&steps, |&step| step > LONG_PAUSE_NS) {
        "most requests are over ten minutes apart"
    } else if steps.len() >= MANY_VALUES * MANY_VALUES
        && (1..MIN_MEAN_STEP_NS * steps.len() as u128).contains(&span_ns)
    {
        "the requests are under 10 ns apart"
    } else {
        return None;
    };
    let units = |ns: u128| ns / u128::from(unit_ns);
    let likely = suggest::time_unit_ns(units(first), units(span_ns), steps.len());
    Some(doubt(what, Some(Role::Time { unit_ns: likely })))
}
