//! Reads the files of a tar archive in their stored order, and leaves out those that are no trace.

use std::cell::Cell;
use std::io::{self, Read};

use super::container::Reader;
use super::error::printable;
use super::{Error, text};

/// The tar crate holds a member's long name and attributes in memory, whatever their size.
const MAX_TAR_HEADER_BYTES: u64 = 1 << 20;
/// The two zero blocks that close a tar archive.
const TAR_END_BYTES: usize = 1024;
/// A table with a row for each of some thousand volumes is far smaller. A larger file that cannot
/// be read is most likely the trace itself.
const MAX_SIDE_FILE_BYTES: u64 = 1 << 20;

/// How the names of the notes that come with published traces begin.
const NOTES: [&str; 6] = [".", "readme", "license", "licence", "disclaimer", "md5"];

pub(super) fn is_tar(head: &[u8]) -> bool {
    matches!(head.get(257..263), Some(b"ustar\0" | b"ustar "))
}

pub(super) fn read(
    name: &str,
    input: &mut dyn Read,
    layers: u32,
    reader: &mut Reader,
) -> Result<(), Error> {
    let unreadable = |error| Error::unreadable(name, error);
    let allowance_bytes = Cell::new(MAX_TAR_HEADER_BYTES);
    let mut archive = tar::Archive::new(Rationed {
        input,
        allowance_bytes: &allowance_bytes,
    });
    let mut first_format = None;
    for entry in archive.entries().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        allowance_bytes.set(u64::MAX);
        let path = printable(&String::from_utf8_lossy(&entry.path_bytes()));
        let member_name = format!("{name}({path})");
        let kind = entry.header().entry_type();
        if kind.is_gnu_sparse() {
            return Err(Error::in_file(
                &member_name,
                "sparse members are not read; unpack the archive",
            ));
        }
        let file_name = path
            .rsplit('/')
            .next()
            .unwrap_or_default()
            .to_ascii_lowercase();
        let mut member = Member {
            missing_bytes: entry.size(),
            input: entry,
            trailing_zeros: 0,
        };
        let requests = reader.recorder.requests();
        if NOTES.iter().any(|note| file_name.starts_with(note)) && kind.is_file() {
            reader.recorder.warn(format!(
                "{member_name}: left out, because its name is not that of a trace"
            ));
        } else if kind.is_file() && member.missing_bytes <= MAX_SIDE_FILE_BYTES {
            read_unless_side_file(&member_name, &mut member, layers, reader)?;
        } else if kind.is_file() {
            reader.read_layer(&member_name, &mut member, layers)?;
        }
        let recorder = &mut reader.recorder;
        if recorder.requests() > requests {
            let format = recorder.format();
            let first = *first_format.get_or_insert(format);
            if format != first {
                recorder.warn(format!(
                    "{member_name}: read as {format}, and an earlier file as {first}; \
                     if one of them is no trace, unpack the archive"
                ));
            }
        }
        if recorder.is_full() {
            return Ok(());
        }
        io::copy(&mut member, &mut io::sink()).map_err(unreadable)?;
        if member.missing_bytes > 0 {
            let missing = member.missing_bytes;
            recorder.warn(format!(
                "{member_name}: an excerpt, {missing} bytes shorter than the archive says"
            ));
            return Ok(());
        }
        allowance_bytes.set(MAX_TAR_HEADER_BYTES);
    }
    // Reading to the very end makes a decompressor check its checksum.
    match io::copy(archive.into_inner().input, &mut io::sink()).map_err(unreadable)? {
        0 => Err(Error::in_file(
            name,
            "the file is cut off (the archive has no end marker)",
        )),
        _ => Ok(()),
    }
}

/// Text with no request in it is a side file. With even one, it is a damaged trace.
fn read_unless_side_file(
    name: &str,
    member: &mut dyn Read,
    layers: u32,
    reader: &mut Reader,
) -> Result<(), Error> {
    let mut content = Vec::new();
    let whole = member.read_to_end(&mut content);
    whole.map_err(|error| Error::unreadable(name, error))?;
    let options = reader.recorder.options;
    let has_request = || {
        let mut lenient = options.clone();
        (lenient.skip_bad, lenient.limit) = (true, Some(1));
        lenient.volumes.clear();
        Reader::new(&lenient).is_ok_and(|mut trial| {
            trial.read_layer(name, &mut &content[..], layers).is_ok() && trial.finish().is_ok()
        })
    };
    match reader.read_layer(name, &mut &content[..], layers) {
        Err(Error::Input { message, .. }) if text::is_text(&content) && !has_request() => {
            let cause = message.split([':', ';']).next().unwrap_or_default();
            let warning = format!("{name}: left out, as it seems to be no trace ({cause})");
            reader.recorder.warn(warning);
            Ok(())
        }
        outcome => outcome,
    }
}

/// Fails once more than the allowance has been read.
struct Rationed<'a> {
    input: &'a mut dyn Read,
    allowance_bytes: &'a Cell<u64>,
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.input.read(buffer)?;
        let left = self.allowance_bytes.get().checked_sub(bytes as u64);
        self.allowance_bytes
            .set(left.ok_or_else(|| io::Error::other("a tar header is over 1 MiB"))?);
        Ok(bytes)
    }
}

/// A file in an archive. If it ends early it was cut off, unless the archive's end marker
/// follows: then somebody shortened it on purpose, as with the FIU excerpts.
struct Member<R> {
    input: R,
    missing_bytes: u64,
    trailing_zeros: usize,
}

impl<R: Read> Read for Member<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.input.read(buffer)?;
        self.missing_bytes = self.missing_bytes.saturating_sub(bytes as u64);
        self.trailing_zeros = match buffer[..bytes].iter().rev().position(|&byte| byte != 0) {
            Some(zeros) => zeros,
            None => self.trailing_zeros + bytes,
        };
        let at_end = bytes == 0 && !buffer.is_empty();
        if at_end && self.missing_bytes > 0 && self.trailing_zeros < TAR_END_BYTES {
            let message = format!("{} bytes are missing", self.missing_bytes);
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
        }
        Ok(bytes)
    }
}
