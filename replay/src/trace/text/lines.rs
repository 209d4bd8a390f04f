//! Cuts text into numbered lines, whatever its encoding and line ends.

use std::io::{self, Read};
use std::ops::Range;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::trace::Error;

/// Real lines stay under 200 bytes.
const MAX_LINE_BYTES: usize = 64 * 1024;
const BUFFER_BYTES: usize = 2 * MAX_LINE_BYTES;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// What a spreadsheet writes for a failed formula. These are damaged records, not comments.
const SPREADSHEET_ERRORS: [&str; 7] = [
    "#N/A", "#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!",
];

/// Whether the start of a file is text, as opposed to binary records.
pub(in crate::trace) fn is_text(head: &[u8]) -> bool {
    /// One in nine random bytes is a control character, and far more of those in small numbers.
    const BYTES_PER_STRAY_CONTROL: usize = 32;
    let is_control = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    // Text may be padded with NULs after its last line.
    let unpadded = match head.iter().rposition(|&byte| byte != 0) {
        Some(last) if head[last] == b'\n' => &head[..last],
        _ => head,
    };
    let controls = unpadded.iter().filter(is_control).count();
    controls <= unpadded.len().div_ceil(BYTES_PER_STRAY_CONTROL) || utf16(head).is_some()
}

/// Recognises UTF-16 by its byte-order mark, or else by being all ASCII.
fn utf16(head: &[u8]) -> Option<&'static Encoding> {
    let is_ascii =
        |low: u8, high: u8| high == 0 && (low.is_ascii_graphic() || low.is_ascii_whitespace());
    let (units, _) = head.as_chunks::<2>();
    match units.first()? {
        [0xff, 0xfe] => Some(UTF_16LE),
        [0xfe, 0xff] => Some(UTF_16BE),
        _ if units.iter().all(|&[low, high]| is_ascii(low, high)) => Some(UTF_16LE),
        _ if units.iter().all(|&[high, low]| is_ascii(low, high)) => Some(UTF_16BE),
        _ => None,
    }
}

pub(super) fn is_comment(line: &[u8]) -> bool {
    match line {
        [b'#', ..] => !SPREADSHEET_ERRORS
            .iter()
            .any(|error| line.starts_with(error.as_bytes())),
        // A spreadsheet quotes a comment that holds a separator.
        [b'"', b'#', b' ', ..] | [b'/', b'/', b' ', ..] | [b'`', b'`', b'`', ..] => true,
        _ => false,
    }
}

/// Separators and quotes alone are a spreadsheet's empty row; NUL and Ctrl-Z pad a file's end.
fn is_empty_row(line: &[u8]) -> bool {
    line.iter()
        .all(|byte| matches!(byte, b' ' | b'\t' | b',' | b';' | b'|' | b'"' | 0 | 0x1a))
}

pub(super) struct Lines<'a> {
    file: &'a str,
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    unread: Range<usize>,
    number: u64,
    after_carriage_return: bool,
    at_end: bool,
}

impl<'a> Lines<'a> {
    /// `head` is a copy of the first bytes of `input`.
    pub fn new(file: &'a str, head: &[u8], input: &'a mut dyn Read) -> Result<Self, Error> {
        if head.starts_with(b"\xff\xfe\0\0") {
            return Err(Error::in_file(file, "this is UTF-32; save it as UTF-8"));
        }
        let input: Box<dyn Read> = match utf16(head) {
            None => Box::new(input),
            encoding => Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(encoding)
                    .build(input),
            ),
        };
        Ok(Lines {
            file,
            input,
            buffer: vec![0; BUFFER_BYTES],
            unread: 0..0,
            number: 0,
            after_carriage_return: false,
            at_end: false,
        })
    }

    pub fn file(&self) -> &'a str {
        self.file
    }

    /// The next line that is not empty, with its number and without leading spaces.
    #[inline]
    pub fn next(&mut self) -> Result<Option<(u64, &[u8])>, Error> {
        while let Some(mut line) = self.next_range()? {
            // Files joined with `cat` have a byte-order mark wherever one began.
            if self.buffer[line.clone()].starts_with(UTF8_BOM) {
                line.start += UTF8_BOM.len();
            }
            line.start += self.buffer[line.clone()]
                .iter()
                .take_while(|&&byte| byte == b' ')
                .count();
            if !is_empty_row(&self.buffer[line.clone()]) {
                return Ok(Some((self.number, &self.buffer[line])));
            }
        }
        Ok(None)
    }

    #[inline]
    fn next_range(&mut self) -> Result<Option<Range<usize>>, Error> {
        loop {
            if !self.unread.is_empty() && std::mem::take(&mut self.after_carriage_return) {
                self.unread.start += usize::from(self.buffer[self.unread.start] == b'\n');
            }
            let Range { start, end } = self.unread;
            let line_end = memchr::memchr2(b'\n', b'\r', &self.buffer[start..end]);
            let length = line_end.unwrap_or(end - start);
            if length > MAX_LINE_BYTES {
                let message = format!("expected a line of at most {MAX_LINE_BYTES} bytes");
                return Err(Error::at_line(self.file, self.number + 1, message));
            }
            if line_end.is_some() {
                self.after_carriage_return = self.buffer[start + length] == b'\r';
                self.unread.start += length + 1;
            } else if !self.at_end {
                self.refill()
                    .map_err(|error| Error::unreadable(self.file, error))?;
                continue;
            } else if length == 0 {
                return Ok(None);
            } else {
                self.unread.start = end;
            }
            self.number += 1;
            return Ok(Some(start..start + length));
        }
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        match self.input.read(&mut self.buffer[self.unread.end..]) {
            Ok(0) => self.at_end = true,
            Ok(bytes) => self.unread.end += bytes,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
