//! The last 4 KiB of an image, which mark it as made by `replay`. They come last so that page n
//! can lie at n pages from the start.
//!
//! The magic number is followed by little-endian words: the format's version, the label's own
//! offset, and `fresh_bytes`. The rest is zeros.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// One block of a file system, so a killed process leaves a label whole or not at all.
pub const LABEL_BYTES: u64 = 4096;
const MAGIC: &[u8; 24] = b"\x89chameleon replay image\n";
const VERSION: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Label {
    /// The bytes before the label.
    pub data_bytes: u64,
    /// So many bytes from the start are on disk with version 0 in every sector. The others may
    /// hold anything, and are written afresh before a run needs them.
    pub fresh_bytes: u64,
}

impl Label {
    /// `None` if the file is not an image.
    pub fn read(file: &File) -> io::Result<Option<Label>> {
        let Some(data_bytes) = file.metadata()?.len().checked_sub(LABEL_BYTES) else {
            return Ok(None);
        };
        let mut bytes = [0; LABEL_BYTES as usize];
        file.read_exact_at(&mut bytes, data_bytes)?;
        let Some(fields) = bytes.strip_prefix(MAGIC) else {
            return Ok(None);
        };
        let [version, offset_bytes, fresh_bytes] =
            [0, 1, 2].map(|field| u64::from_le_bytes(fields.as_chunks().0[field]));
        // Another file may happen to end with a copy of an image, but then the offset is wrong.
        if offset_bytes != data_bytes {
            return Ok(None);
        }
        if version != VERSION {
            return Err(io::Error::other(format!(
                "it is an image of format {version}, and this replay knows only format {VERSION}"
            )));
        }
        Ok(Some(Label {
            data_bytes,
            fresh_bytes: fresh_bytes.min(data_bytes),
        }))
    }

    /// Durable on return. Writing it past the end of an image makes the image that much larger.
    pub fn write(self, file: &File) -> io::Result<()> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(
            [VERSION, self.data_bytes, self.fresh_bytes]
                .map(u64::to_le_bytes)
                .concat(),
        );
        bytes.resize(LABEL_BYTES as usize, 0);
        file.write_all_at(&bytes, self.data_bytes)?;
        file.sync_data()
    }
}
