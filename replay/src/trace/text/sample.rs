//! The first lines of a file, held back until its format is known.

use std::collections::VecDeque;

use super::header::Header;
use super::lines::{self, Lines};
use super::number;
use crate::trace::Error;
use crate::trace::error::quote;
use crate::trace::recorder::Recorder;

/// Enough for a long title, and then for a few bad lines to be outvoted.
const SAMPLE_LINES: usize = 128;
/// Enough for a clock that counts whole seconds to move, on all but the busiest disks.
const LONG_SAMPLE_LINES: usize = 2048;
const LONG_SAMPLE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

impl Line {
    /// The warning for a line that is passed over.
    pub fn as_title(&self, file: &str) -> String {
        let (number, text) = (self.number, quote(&self.text));
        format!("{file}:{number}: passed over {text} as a title")
    }
}

#[derive(Default)]
pub(super) struct Sample {
    /// The last comments above the first line, without their `#`.
    pub comments: VecDeque<Vec<u8>>,
    pub lines: Vec<Line>,
}

impl Sample {
    pub fn take(lines: &mut Lines) -> Result<Sample, Error> {
        let mut sample = Sample::default();
        while sample.lines.len() < SAMPLE_LINES && sample.add(lines)?.is_some() {}
        Ok(sample)
    }

    /// Takes more lines, to judge a reading by.
    pub fn lengthen(&mut self, lines: &mut Lines) -> Result<(), Error> {
        let mut added_bytes = 0;
        while self.lines.len() < LONG_SAMPLE_LINES
            && added_bytes < LONG_SAMPLE_BYTES
            && let Some(bytes) = self.add(lines)?
        {
            added_bytes += bytes;
        }
        Ok(())
    }

    /// Takes the next line if there is one, and tells its length.
    fn add(&mut self, lines: &mut Lines) -> Result<Option<usize>, Error> {
        let Some((number, text)) = lines.next()? else {
            return Ok(None);
        };
        if !lines::is_comment(text) {
            let text = text.into();
            self.lines.push(Line { number, text });
        } else if self.lines.is_empty() {
            if self.comments.len() == SAMPLE_LINES {
                self.comments.pop_front();
            }
            let comment = text.strip_prefix(b"#").unwrap_or_default();
            self.comments.push_back(comment.into());
        }
        Ok(Some(text.len()))
    }

    pub fn texts(&self) -> impl Iterator<Item = &[u8]> {
        self.lines.iter().map(|line| &line.text[..])
    }

    /// Whether at least half of the lines pass the test.
    pub fn is_mostly(&self, test: fn(&[u8]) -> bool) -> bool {
        2 * self.texts().filter(|line| test(line)).count() >= self.lines.len()
    }

    /// The comment right above the first line. It may name the columns.
    pub fn comment(&self) -> Option<&[u8]> {
        self.comments.back().map(Vec::as_slice)
    }

    /// Passes over, aloud, the prose above the first line that is a tool's own.
    pub fn drop_titles(&mut self, file: &str, is_own: fn(&[u8]) -> bool, recorder: &mut Recorder) {
        let is_title = |line: &&[u8]| !is_own(line) && !resembles_record(line) && numbers(line) < 2;
        let titles = self.texts().take_while(is_title).count();
        if titles < self.lines.len() {
            let titles = self.lines.drain(..titles);
            titles.for_each(|title| recorder.warn(title.as_title(file)));
        }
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
    let starts_as_record = words(line)
        .next()
        .is_some_and(|word| number::resembles_number(word) || number::is_spoilt(word));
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
