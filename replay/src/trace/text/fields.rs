//! Splits a line into fields.

use std::ops::Range;
use std::str::FromStr;

use crate::trace::Error;

/// What separates the columns of a table.
///
/// It is parsed from one punctuation mark, or from `space`, `tab`, `comma`, `semicolon` or `pipe`.
/// `space` is any run of spaces and tabs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(pub(super) Separator);

impl FromStr for Delimiter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Delimiter, Error> {
        Ok(Delimiter(match text.to_ascii_lowercase().as_bytes() {
            b"space" | b" " => Separator::Blanks,
            b"tab" | b"\t" | b"\\t" => Separator::Byte(b'\t'),
            b"comma" => Separator::Byte(b','),
            b"semicolon" => Separator::Byte(b';'),
            b"pipe" => Separator::Byte(b'|'),
            &[mark] if mark.is_ascii_punctuation() && mark != b'"' => Separator::Byte(mark),
            _ => {
                let expected =
                    "expected space, tab, comma, semicolon, pipe or one punctuation mark";
                return Err(Error::Options(expected.into()));
            }
        }))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Blanks,
}

/// Where the fields of a line lie. One value serves line after line, to save allocations.
#[derive(Default)]
pub(super) struct Fields(Vec<Range<usize>>);

impl Fields {
    /// Finds the fields, without their quotes and the blanks around them. A field whose quotes
    /// do not pair up keeps them, and so fails later as a number or a name.
    #[inline]
    pub fn split(&mut self, line: &[u8], separator: Separator) {
        match separator {
            Separator::Byte(separator) => self.split_at(line, |byte| byte == separator, false),
            Separator::Blanks => self.split_at(line, is_blank, true),
        }
    }

    #[inline]
    fn split_at(&mut self, line: &[u8], is_separator: impl Fn(u8) -> bool, merge_runs: bool) {
        self.0.clear();
        let mut start = 0;
        while start <= line.len() {
            let mut quoted = false;
            let ends_field = |&byte: &u8| {
                quoted ^= byte == b'"';
                !quoted && is_separator(byte)
            };
            let end = line[start..]
                .iter()
                .position(ends_field)
                .map_or(line.len(), |len| start + len);
            if end > start || !merge_runs {
                self.0.push(unwrap(line, start..end));
            }
            start = end + 1;
        }
    }

    /// Makes one field of the one at `index` and the `more` after it.
    pub fn join(&mut self, index: usize, more: usize) {
        self.0[index].end = self.0[index + more].end;
        self.0.drain(index + 1..=index + more);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The number of fields, not counting empty ones at the end.
    pub fn filled_len(&self) -> usize {
        self.0
            .iter()
            .rposition(|field| !field.is_empty())
            .map_or(0, |last| last + 1)
    }

    /// A field past the last is empty.
    #[inline]
    pub fn get<'a>(&self, line: &'a [u8], index: usize) -> &'a [u8] {
        self.0.get(index).map_or(&[], |field| &line[field.clone()])
    }
}

/// The fields of one line, up to the last that is not empty.
pub(super) fn split(line: &[u8], separator: Separator) -> Vec<&[u8]> {
    let mut fields = Fields::default();
    fields.split(line, separator);
    (0..fields.filled_len())
        .map(|index| fields.get(line, index))
        .collect()
}

/// The runs of a line between its blanks.
pub(super) fn words(line: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.split(|&byte| is_blank(byte))
        .filter(|word| !word.is_empty())
}

/// The first of those, and all that follows it.
pub(super) fn first_word(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let line = &line[line.iter().position(|&byte| !is_blank(byte))?..];
    let end = line.iter().position(|&byte| is_blank(byte));
    Some(line.split_at(end.unwrap_or(line.len())))
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

#[inline]
fn unwrap(line: &[u8], mut field: Range<usize>) -> Range<usize> {
    loop {
        match line[field.clone()] {
            [b' ' | b'\t', ..] => field.start += 1,
            [.., b' ' | b'\t'] => field.end -= 1,
            [b'"', .., b'"'] => field = field.start + 1..field.end - 1,
            _ => return field,
        }
    }
}
