//! Reads the logs of `fio --write_lat_log --log_offset=1`, which have a row for each I/O.
//!
//! ```text
//! milliseconds, latency, direction, bytes, offset[, priority[, issue time]]
//! ```
//!
//! Older releases have no priority. Without `log_offset` it is the offset that is missing, so a
//! row of five can be either.

use super::fields::{self, Fields, Separator};
use super::{Parser, Sample, number, whole};
use crate::trace::error::quote;
use crate::trace::record::{BYTE, Fault, MILLISECOND_NS, Record, SECTOR_BYTES};
use crate::trace::recorder::Recorder;
use crate::trace::{Error, Op};

const COMMA: Separator = Separator::Byte(b',');
const DIRECTIONS: [Op; 3] = [Op::Read, Op::Write, Op::Trim];

struct FioLatency {
    /// That of the first row. A row with fewer fields was cut.
    width: usize,
    fields: Fields,
}

/// The fields of a line that has a row's shape.
fn row(line: &[u8]) -> Option<Vec<u64>> {
    let fields = fields::split(line, COMMA).into_iter();
    let row: Vec<_> = fields.map(number::whole).collect::<Result<_, _>>().ok()?;
    ((4..=7).contains(&row.len()) && row[2] < DIRECTIONS.len() as u64).then_some(row)
}

/// Any table of numbers could have this shape, but few have a blank after every comma, times in
/// order, and then either sizes throughout or the zeros of an averaged log.
pub(super) fn recognise(sample: &Sample) -> bool {
    let is_spaced = |line: &&[u8]| {
        let mut fields = line.trim_ascii().split(|&byte| byte == b',').skip(1);
        fields.all(|field| field.first().is_none_or(|&byte| byte == b' '))
    };
    let rows: Vec<_> = sample.texts().filter(is_spaced).filter_map(row).collect();
    // `lis` has four columns too, and counts in its last.
    let is_lis =
        |row: &Vec<u64>| row.len() == 4 && (row[3] == 0 || !row[3].is_multiple_of(SECTOR_BYTES));
    let falls = rows.windows(2).filter(|pair| pair[1][0] < pair[0][0]);
    2 * rows.len() >= sample.lines.len()
        && 8 * falls.count() <= rows.len()
        && !rows.iter().any(is_lis)
        && (rows.iter().all(|row| row[3] > 1) || rows.iter().all(|row| is_averaged(row)))
}

fn is_averaged(row: &[u64]) -> bool {
    row[3..].iter().all(|&value| value == 0)
}

pub(super) fn start(
    file: &str,
    sample: &mut Sample,
    recorder: &mut Recorder,
) -> Result<Box<dyn Parser>, Error> {
    sample.drop_titles(file, |line| row(line).is_some(), recorder);
    let rows: Vec<_> = sample.texts().filter_map(row).collect();
    let width = rows.first().map_or(5, Vec::len);
    // A priority is 0 or 1, or with `log_prio` in hexadecimal.
    let ends_in_priority = rows.iter().all(|row| row.last() <= Some(&1))
        || sample.texts().any(|line| super::contains(line, "0x"));
    let flaw = if rows.is_empty() {
        None
    } else if rows.iter().all(|row| is_averaged(row)) {
        Some(
            "of averages, with no row for each I/O; record with --log_offset=1 and without --log_avg_msec",
        )
    } else if width == 4 || (width == 5 && ends_in_priority) {
        Some("with no offsets; record with --log_offset=1")
    } else {
        None
    };
    match flaw {
        Some(flaw) => Err(Error::in_file(file, format!("this is a fio log {flaw}"))),
        None => Ok(Box::new(FioLatency {
            width,
            fields: Fields::default(),
        })),
    }
}

impl Parser for FioLatency {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        self.fields.split(line, COMMA);
        let field = |index| self.fields.get(line, index);
        let direction = number::digits(field(2)).and_then(|index| DIRECTIONS.get(index as usize));
        let Some(&op) = direction.filter(|_| self.fields.filled_len() == self.width) else {
            return Err(format!(
                "expected {} fields of a fio log (time, latency, direction of 0, 1 or 2, size, \
                 offset, ...), found {}",
                self.width,
                quote(line)
            )
            .into());
        };
        let milliseconds = whole(field(0), "a time in milliseconds")?;
        recorder.record(Record {
            op,
            volume: Record::SOLE_VOLUME,
            offset: (whole(field(4), "an offset in bytes")?, BYTE),
            length: (whole(field(3), "a size in bytes")?, BYTE),
            time_ns: Some(u128::from(milliseconds) * u128::from(MILLISECOND_NS)),
        })
    }
}
