//! Reads blkreplay's `.load` files, and the `.replay` files that it writes.
//!
//! ```text
//! start ; sector ; length ; op ; replay_delay ; replay_duration
//! ```
//!
//! Prose stands above the header, and in a `.replay` file also among the rows and below them.

use super::fields::{self, Fields, Separator};
use super::{Parser, Sample, number, whole};
use crate::trace::Error;
use crate::trace::block::{self, Flags, Io};
use crate::trace::error::quote;
use crate::trace::record::{Fault, Record, SECOND_NS, SECTOR};
use crate::trace::recorder::Recorder;
use crate::trace::text::header::normalise;

const SEMICOLON: Separator = Separator::Byte(b';');
const COLUMNS: usize = 6;

struct Blkreplay {
    separator: Separator,
    fields: Fields,
}

pub(super) fn recognise(sample: &Sample) -> bool {
    sample.texts().any(|line| header(line).is_some()) || sample.is_mostly(is_padded_row)
}

pub(super) fn start(
    _file: &str,
    sample: &mut Sample,
    _recorder: &mut Recorder,
) -> Result<Box<dyn Parser>, Error> {
    let find = |(index, line)| Some((index, header(line)?));
    let found = sample.texts().enumerate().find_map(find);
    let (above, separator) = found.unwrap_or((0, SEMICOLON));
    // Where parts were joined with `cat`, rows may stand above the first header.
    let first_row = sample.texts().take(above).position(is_padded_row);
    sample.lines.drain(..first_row.unwrap_or(above));
    Ok(Box::new(Blkreplay {
        separator,
        fields: Fields::default(),
    }))
}

/// The separator, if this is the header. A spreadsheet may have changed it.
fn header(line: &[u8]) -> Option<Separator> {
    let separators = [b';', b',', b'\t', b'|'].map(Separator::Byte);
    separators.into_iter().find(|&separator| {
        let names = fields::split(line, separator).into_iter().map(normalise);
        matches!(&names.collect::<Vec<_>>()[..], [start, sector, length, op, delay, ..]
            if start.ends_with("start")
                && [sector, length, op] == ["sector", "length", "op"]
                && delay.starts_with("replaydelay"))
    })
}

/// Without its header, a row is told by the blanks around its semicolons and its fractions.
fn is_padded_row(line: &[u8]) -> bool {
    let is_time = |field: &[u8]| field.contains(&b'.') && number::resembles_number(field);
    super::contains(line, " ; ")
        && matches!(fields::split(line, SEMICOLON)[..], [start, _, _, op, delay, duration]
            if Flags::resemble(op) && [start, delay, duration].into_iter().all(is_time))
}

impl Parser for Blkreplay {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        self.fields.split(line, self.separator);
        let [start, sector, length, op] = [0, 1, 2, 3].map(|index| self.fields.get(line, index));
        let is_row = number::resembles_number(start) || number::resembles_number(sector);
        if !is_row {
            return Ok(());
        }
        // A row that ends at the operation is whole, as nothing after it is read.
        let op = op.to_ascii_uppercase();
        if !Flags::resemble(&op) || self.fields.filled_len() > COLUMNS {
            return Err(format!(
                "expected a blkreplay row (start ; sector ; length ; op ; delay ; duration), found {}",
                quote(line)
            )
            .into());
        }
        let time = number::time(start, SECOND_NS)
            .map_err(|flaw| format!("expected a time in seconds, {}", flaw.explain(start)))?;
        let io = Io {
            volume: Record::SOLE_VOLUME,
            flags: Flags::parse(&op),
            sector: whole(sector, "a sector")?,
            length: (whole(length, "a length in sectors")?, SECTOR),
            time_ns: Some(time.ns),
        };
        io.record(recorder, block::NO_SECTORS)
    }
}
