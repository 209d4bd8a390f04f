//! Turns an attempt into the cheapest submission entry that can carry it.

use std::io;

use io_uring::squeue::Entry;
use io_uring::{IoUring, Probe, opcode, types};

use super::buffers::BufferTable;
use crate::Direction::{Read, Write};
use crate::device::OsFile;
use crate::transfer::Attempt;

/// An entry's length has 32 bits. The rest of a longer segment is resumed as a short transfer.
const MAX_ENTRY_BYTES: usize = 1 << 30;

/// Which of the optional operations this kernel has.
#[derive(Clone, Copy)]
pub(super) struct Opcodes {
    vectored_fixed: bool,
}

impl Opcodes {
    pub(super) fn probe(ring: &IoUring) -> io::Result<Self> {
        // Plain READ and WRITE arrived in Linux 5.6, with this feature.
        if !ring.params().is_feature_rw_cur_pos() {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "io_uring is too old here: it takes Linux 5.6",
            ));
        }
        let mut probe = Probe::new();
        let vectored_fixed = ring.submitter().register_probe(&mut probe).is_ok()
            && probe.is_supported(opcode::ReadvFixed::CODE)
            && probe.is_supported(opcode::WritevFixed::CODE);
        Ok(Self { vectored_fixed })
    }
}

pub(super) fn build(
    attempt: &Attempt<'_>,
    file: &OsFile,
    buffers: &BufferTable,
    opcodes: Opcodes,
) -> Entry {
    file.note_attempt(attempt);
    // Not a registered file, which would keep a killed process's lock until its ring is torn down.
    let fd = types::Fd(file.transfer_fd());
    let (segments, offset) = (attempt.segments(), attempt.offset_bytes());
    // A registration that changed under the last attempt may be why it failed.
    let buffer = buffers.index_of(segments).filter(|_| !attempt.is_retry());
    if let [segment] = segments {
        let (start, len) = (segment.start, segment.len.min(MAX_ENTRY_BYTES) as u32);
        match (attempt.direction(), buffer) {
            (Read, Some(index)) => opcode::ReadFixed::new(fd, start, len, index)
                .offset(offset)
                .build(),
            (Write, Some(index)) => opcode::WriteFixed::new(fd, start, len, index)
                .offset(offset)
                .build(),
            (Read, None) => opcode::Read::new(fd, start, len).offset(offset).build(),
            (Write, None) => opcode::Write::new(fd, start, len).offset(offset).build(),
        }
    } else {
        let (list, count) = (segments.as_ptr().cast(), segments.len() as u32);
        match (
            attempt.direction(),
            buffer.filter(|_| opcodes.vectored_fixed),
        ) {
            (Read, Some(index)) => opcode::ReadvFixed::new(fd, list, count, index)
                .offset(offset)
                .build(),
            (Write, Some(index)) => opcode::WritevFixed::new(fd, list, count, index)
                .offset(offset)
                .build(),
            (Read, None) => opcode::Readv::new(fd, list, count).offset(offset).build(),
            (Write, None) => opcode::Writev::new(fd, list, count).offset(offset).build(),
        }
    }
}
