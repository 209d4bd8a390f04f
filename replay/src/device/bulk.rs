//! Large transfers that go to the disk, and not through the kernel's cache.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl};

/// Enough for direct I/O on any common device. The others get buffered I/O.
const ALIGNMENT_BYTES: usize = 4096;

#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// Aligned memory with arbitrary contents.
    pub fn take(&mut self, len_bytes: u64) -> &mut [u8] {
        self.0.resize(len_bytes as usize + ALIGNMENT_BYTES, 0);
        let start = self.0.as_ptr().addr().wrapping_neg() % ALIGNMENT_BYTES;
        &mut self.0[start..][..len_bytes as usize]
    }
}

pub fn read(file: &File, bytes: &mut [u8], offset_bytes: u64) -> io::Result<()> {
    directly(file, || file.read_exact_at(bytes, offset_bytes))
}

pub fn write(file: &File, bytes: &[u8], offset_bytes: u64) -> io::Result<()> {
    directly(file, || file.write_all_at(bytes, offset_bytes))
}

fn directly(file: &File, mut transfer: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    let flags = fcntl_getfl(file)?;
    if fcntl_setfl(file, flags | OFlags::DIRECT).is_ok() {
        let result = transfer();
        fcntl_setfl(file, flags)?;
        if !result
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::InvalidInput)
        {
            return result;
        }
    }
    // The next best thing is to drop the kernel's clean copies. It is only advice, and may fail.
    let _ = fadvise(file, 0, None, Advice::DontNeed);
    transfer()
}
