//! The first lines of a file, held back until its format is known.

use super::lines::{self, Lines};
use crate::trace::Error;

/// Enough for a long title, and then for a few bad lines to be outvoted.
const SAMPLE_LINES: usize = 128;

/// What programs write where they have no number.
const NOT_NUMBERS: [&str; 7] = ["nan", "na", "n/a", "null", "none", "inf", "infinity"];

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
        self.lines
            .iter()
            .take_while(|line| !resembles_record(&line.text))
            .count()
    }

    /// Drops the titles, if any record follows them.
    pub fn drop_preamble(&mut self) {
        let len = self.preamble_len();
        if len < self.lines.len() {
            self.lines.drain(..len);
        }
    }
}

/// Generous on purpose: a damaged first record must be reported, not passed over as a title.
fn resembles_record(line: &[u8]) -> bool {
    let words = line
        .split(|byte| b" \t,;|\"".contains(byte))
        .filter(|word| !word.is_empty());
    let is_number = |word: &&[u8]| word.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'));
    let numbers = words.clone().filter(is_number).count();
    let starts_as_record = words.clone().next().is_some_and(|word| {
        matches!(
            word,
            [b'0'..=b'9', ..] | [b'-' | b'+' | b'.', b'0'..=b'9', ..] | [b'#', b'A'..=b'Z', ..]
        ) || NOT_NUMBERS
            .iter()
            .any(|other| word.eq_ignore_ascii_case(other.as_bytes()))
    });
    starts_as_record || line == b"*" || (numbers >= 2 && 2 * numbers >= words.count())
}
