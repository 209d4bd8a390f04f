//! Peels compression and archives off a stream, and hands each trace inside to its reader.

use std::cell::Cell;
use std::io::{self, Read};

use super::error::printable;
use super::recorder::Recorder;
use super::{Error, Format, binary, text};

/// Enough for a tar header, and for over a hundred binary records.
const HEAD_BYTES: u64 = 4096;
/// Compressed files in a compressed archive make three. A file can also contain itself.
const MAX_LAYERS: u32 = 4;
/// `xz -9` needs 65 MiB to unpack. zstd's own default limit is a window of 128 MiB.
const MAX_XZ_MEMORY_BYTES: u64 = 256 << 20;
/// The tar crate holds a member's long name and attributes in memory, whatever their size.
const MAX_TAR_HEADER_BYTES: u64 = 1 << 20;
/// The two zero blocks that close a tar archive.
const TAR_END_BYTES: usize = 1024;

/// How the names of the notes that come with published traces begin.
const NOTES: [&str; 6] = [".", "readme", "license", "licence", "disclaimer", "md5"];

pub(super) fn read(name: &str, input: &mut dyn Read, recorder: &mut Recorder) -> Result<(), Error> {
    read_layer(name, input, 0, recorder)
}

fn read_layer(
    name: &str,
    input: &mut dyn Read,
    layers: u32,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    if recorder.is_full() {
        return Ok(());
    }
    let refuse = |message: &str| Err(Error::in_file(name, message));
    if layers > MAX_LAYERS {
        return refuse("too many layers of compression and archives");
    }
    let unreadable = |error| Error::unreadable(name, error);
    let mut head = Vec::new();
    input
        .take(HEAD_BYTES)
        .read_to_end(&mut head)
        .map_err(unreadable)?;
    // A terminal would wait for a second end of file.
    let rest_bytes = if head.len() < HEAD_BYTES as usize {
        0
    } else {
        u64::MAX
    };
    let mut whole = head.chain(input.take(rest_bytes));

    let mut unpacked: Box<dyn Read> = match head[..] {
        [] => return refuse("the file is empty"),
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
        // The second is a skippable frame, which pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(whole).map_err(unreadable)?)
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            use liblzma::stream::{CONCATENATED, Stream};
            let stream = Stream::new_stream_decoder(MAX_XZ_MEMORY_BYTES, CONCATENATED);
            let stream = stream.map_err(|error| unreadable(error.into()))?;
            Box::new(liblzma::read::XzDecoder::new_stream(whole, stream))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => {
            Box::new(bzip2::read::MultiBzDecoder::new(whole))
        }
        [b'P', b'K', 3, 4, ..] => {
            return refuse("this is a zip archive or a workbook; unpack it, or save it as CSV");
        }
        [b'7', b'z', 0xbc, 0xaf, ..] => return refuse("this is a 7z archive; unpack it first"),
        [0x04, 0x22, 0x4d, 0x18, ..] => return refuse("this is lz4; pipe it through `lz4 -dc`"),
        [0x07, 0x74, 0x61, 0x65, ..] => {
            return refuse("this is raw blktrace output; pipe it through `blkparse -i -`");
        }
        _ if is_tar(&head) => return read_archive(name, &mut whole, layers + 1, recorder),
        _ => return read_trace(name, &head, &mut whole, recorder),
    };
    read_layer(name, &mut unpacked, layers + 1, recorder)
}

fn read_trace(
    name: &str,
    head: &[u8],
    input: &mut dyn Read,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let format = recorder.options.format.map(Format::name);
    let layout = match format {
        _ if recorder.options.columns.is_some() => None,
        Some(format) => binary::named(format, head),
        None if text::is_text(head) => None,
        None => Some(binary::detect(head).map_err(|message| Error::in_file(name, message))?),
    };
    match layout {
        Some(layout) => binary::read(name, layout, head, input, recorder),
        None => text::read(name, head, input, recorder),
    }
}

fn is_tar(head: &[u8]) -> bool {
    matches!(head.get(257..263), Some(b"ustar\0" | b"ustar "))
}

/// Reads the files of a tar archive in their stored order.
fn read_archive(
    name: &str,
    input: &mut dyn Read,
    layers: u32,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let unreadable = |error| Error::unreadable(name, error);
    let allowance_bytes = Cell::new(MAX_TAR_HEADER_BYTES);
    let mut archive = tar::Archive::new(Rationed {
        input,
        allowance_bytes: &allowance_bytes,
    });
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
        if NOTES.iter().any(|note| file_name.starts_with(note)) && kind.is_file() {
            recorder.warn(format!(
                "{member_name}: left out, because its name is not that of a trace"
            ));
        } else if kind.is_file() {
            read_layer(&member_name, &mut member, layers, recorder)?;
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
