//! Peels compression and archives off a stream, and hands each trace inside to its reader.

use std::fs::File;
use std::io::{self, Read};
use std::mem;
use std::path::{Path, PathBuf};

use super::recorder::Recorder;
use super::{Error, Format, Options, Trace, archive, binary, blktrace, foreign, pool, text};

/// Enough for a tar header, and for over a hundred binary records.
const HEAD_BYTES: u64 = 4096;
/// Compressed files in a compressed archive make three. A file can also contain itself.
const MAX_LAYERS: u32 = 4;
/// `xz -9` needs 65 MiB to unpack. zstd's own default limit is a window of 128 MiB.
const MAX_XZ_MEMORY_BYTES: u64 = 256 << 20;

/// Reads any number of files into one trace.
pub(super) struct Reader<'a> {
    pub recorder: Recorder<'a>,
    blktrace: blktrace::Gathered,
    has_warned_of_siblings: bool,
}

impl<'a> Reader<'a> {
    pub fn new(options: &'a Options) -> Result<Self, Error> {
        Ok(Reader {
            recorder: Recorder::new(options)?,
            blktrace: blktrace::Gathered::default(),
            has_warned_of_siblings: false,
        })
    }

    pub fn read_paths<'p>(&mut self, paths: impl Iterator<Item = &'p Path>) -> Result<(), Error> {
        let paths: Vec<_> = paths.flat_map(files_called).collect();
        for path in &paths {
            if path == Path::new("-") {
                self.read_layer("standard input", &mut io::stdin().lock(), 0)?;
                continue;
            }
            let name = path.display().to_string();
            let mut file = File::open(path).map_err(|error| Error::in_file(&name, error))?;
            let blktrace_files = self.blktrace.files();
            self.read_layer(&name, &mut file, 0)?;
            if self.blktrace.files() > blktrace_files
                && let Some(warning) = blktrace::siblings::missing(path, &paths)
            {
                self.recorder.warn(warning);
                self.has_warned_of_siblings = true;
            }
        }
        Ok(())
    }

    /// Reads a stream that lies within so many `layers` of compression and archives.
    pub fn read_layer(
        &mut self,
        name: &str,
        input: &mut dyn Read,
        layers: u32,
    ) -> Result<(), Error> {
        if self.recorder.is_full() {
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
            [] if blktrace::siblings::is_named_as_one(name) => {
                return self.blktrace.read(name, &mut whole);
            }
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
            _ if archive::is_tar(&head) => {
                return archive::read(name, &mut whole, layers + 1, self);
            }
            _ => return self.read_trace(name, &head, &mut whole),
        };
        self.read_layer(name, &mut unpacked, layers + 1)
    }

    fn read_trace(&mut self, name: &str, head: &[u8], input: &mut dyn Read) -> Result<(), Error> {
        if let Some(message) = foreign::binary(head) {
            return Err(Error::in_file(name, message));
        }
        let options = self.recorder.options;
        let format = options.format.map(Format::name);
        let is_described = format.is_some() || options.columns.is_some();
        let marked = match () {
            () if blktrace::recognise(head) => Some((blktrace::NAME, "binary blktrace")),
            () if pool::recognise(head) => Some((pool::NAME, "a pool's recording")),
            () => None,
        };
        if let Some((marked, what)) = marked
            && is_described
            && format != Some(marked)
        {
            let message = format!("this is {what}; it needs neither --format nor --columns");
            return Err(Error::in_file(name, message));
        }
        let format = format.or(marked.map(|(marked, _)| marked));
        if format == Some(blktrace::NAME) {
            return self.blktrace.read(name, input);
        }
        self.record_blktrace()?;
        if format == Some(pool::NAME) {
            return pool::read(name, input, &mut self.recorder);
        }
        let layout = match format {
            Some(format) => binary::named(format, head),
            None if is_described || text::is_text(head) => None,
            None => Some(binary::detect(head).map_err(|message| Error::in_file(name, message))?),
        };
        match layout {
            Some(layout) => binary::read(name, layout, head, input, &mut self.recorder),
            None => text::read(name, head, input, &mut self.recorder),
        }
    }

    fn record_blktrace(&mut self) -> Result<(), Error> {
        mem::take(&mut self.blktrace).record(self.has_warned_of_siblings, &mut self.recorder)
    }

    pub fn finish(mut self) -> Result<Trace, Error> {
        self.record_blktrace()?;
        self.recorder.finish()
    }
}

/// The path itself, or as with blkparse, the files of the recording that has this name.
fn files_called(path: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    if path != Path::new("-") && !path.exists() {
        files = blktrace::siblings::of_recording(path);
    }
    if files.is_empty() {
        files.push(path.into());
    }
    files
}
