//! The SCSI operation codes that VMware's traces record.

use super::Op;

pub(super) const OTHER_COMMAND: &str = "SCSI command other than read, write or flush";

pub(super) fn op(code: u16) -> Option<Op> {
    match code {
        0x08 | 0x28 | 0xa8 | 0x88 => Some(Op::Read),
        // The last three also verify.
        0x0a | 0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e => Some(Op::Write),
        0x35 | 0x91 => Some(Op::Sync),
        _ => None,
    }
}
