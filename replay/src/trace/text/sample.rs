//! The first lines of a file, held back until its format is known.

use super::header::Header;
use super::lines::{self, Lines};
use crate::trace::Error;
use crate::trace::error::quote;

/// Enough for a long title, and then for a few bad lines to be outvoted.
const SAMPLE_LINES: usize = 128;

/// What programs write where they have no number.
const NOT_NUMBERS: [&str; 7] = ["nan", "na", "n/a", "null", "none", "inf", "infinity"];

#[derive(Clone)]
pub(super) struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

pub(super) struct Sample {
    /// The last comment above the first line, without its `#`. It may name the columns.
    pub comment: Option<Vec<u8>>,
    pub lines: Vec<Line>,
}

impl Sample {
    pub fn take(lines: &mut Lines) -> Result<Sample, Error> {
        let mut sample = Sample {
            comment: None,
            lines: Vec::new(),
        };
        while sample.lines.len() < SAMPLE_LINES
            && let Some((number, text)) = lines.next()?
        {
            if !lines::is_comment(text) {
                sample.lines.push(Line {
                    number,
                    text: text.into(),
                });
            } else if sample.lines.is_empty() {
                sample.comment = text.strip_prefix(b"#").map(Vec::from);
            }
        }
        Ok(sample)
    }

    /// How many lines of titles and headers stand above the first record.
    pub fn preamble_len(&self) -> usize {
        // Above a header, even `2019 mail server` is a title.
        let mut wordy = self
            .lines
            .iter()
            .take_while(|line| 2 * numbers(&line.text) <= words(&line.text).count());
        let titles = wordy
            .position(|line| resembles_header(&line.text))
            .unwrap_or(0);
        let len = titles
            + self.lines[titles..]
                .iter()
                .take_while(|line| !resembles_record(&line.text))
                .count();
        // Right above a list of ids, a line with a number in it is as likely one of them.
        let ends_in_damaged_id = self.lines[len.saturating_sub(1)..]
            .first_chunk()
            .is_some_and(|[above, first]| {
                len > 0
                    && above.number + 1 == first.number
                    && words(&first.text).count() == 1
                    && numbers(&above.text) > 0
            });
        len - usize::from(ends_in_damaged_id)
    }

    /// The lines that have a say in the format: the records, less any plain junk among them.
    pub fn voters(&self) -> Vec<Line> {
        let records = self.lines[self.preamble_len()..].iter();
        records
            .filter(|line| resembles_record(&line.text))
            .cloned()
            .collect()
    }

    pub fn no_records(&self, file: &str) -> Error {
        let (number, text) = self
            .lines
            .last()
            .map_or((1, &[][..]), |line| (line.number, &line.text));
        Error::at_line(
            file,
            number,
            format!(
                "expected trace records, found only text such as {}",
                quote(text)
            ),
        )
    }

    /// Drops the titles, if any record follows them.
    pub fn drop_preamble(&mut self) {
        let len = self.preamble_len();
        if len < self.lines.len() {
            self.lines.drain(..len);
        }
    }
}

fn resembles_header(line: &[u8]) -> bool {
    let header = Header::from_names(words(line));
    header.familiar_names() >= 2 && 2 * header.familiar_names() >= header.len()
}

/// Generous on purpose: a damaged first record must be reported, not passed over as a title.
fn resembles_record(line: &[u8]) -> bool {
    let numbers = numbers(line);
    let starts_as_record = words(line).next().is_some_and(|word| {
        matches!(
            word,
            [b'-' | b'+' | b'.', b'0'..=b'9', ..] | [b'#', b'A'..=b'Z', ..]
        ) || String::from_utf8_lossy(word).starts_with(char::is_numeric)
            || NOT_NUMBERS
                .iter()
                .any(|other| word.eq_ignore_ascii_case(other.as_bytes()))
    });
    starts_as_record || line == b"*" || (numbers >= 2 && 2 * numbers >= words(line).count())
}

/// Splits at every separator, since it is not yet known which one the file uses.
fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|byte| b" \t,;|\"".contains(byte))
        .filter(|word| !word.is_empty())
}

fn numbers(line: &[u8]) -> usize {
    let is_number = |word: &&[u8]| word.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'));
    words(line).filter(is_number).count()
}
