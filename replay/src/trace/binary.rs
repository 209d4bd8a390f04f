//! Reads the formats made of fixed-size records.

use std::io::Read;

use super::record::{BYTE, Fault, MICROSECOND_NS, Record, SECOND_NS, SECTOR};
use super::recorder::Recorder;
use super::{Error, scsi};

const RECORDS_PER_READ: usize = 4096;

pub(super) struct Layout {
    name: &'static str,
    record_bytes: usize,
    /// Whether these whole records can only be in this layout. Bare ids never show that.
    recognise: fn(&[u8]) -> bool,
    decode: fn(&[u8], &mut Recorder) -> Result<(), Fault>,
}

/// Where a version of the vscsi record keeps each field.
struct Vscsi {
    version: u8,
    record_bytes: usize,
    version_at: usize,
    code_at: usize,
    length_at: usize,
}

const VSCSI_1: Vscsi = Vscsi {
    version: 1,
    record_bytes: 32,
    version_at: 15,
    code_at: 12,
    length_at: 4,
};
const VSCSI_2: Vscsi = Vscsi {
    version: 2,
    record_bytes: 40,
    version_at: 3,
    code_at: 0,
    length_at: 8,
};
const ORACLE_RECORD_BYTES: usize = 24;

static LAYOUTS: [Layout; 7] = [
    Layout {
        name: "vscsi",
        record_bytes: VSCSI_1.record_bytes,
        recognise: |records| VSCSI_1.recognise(records),
        decode: |record, recorder| VSCSI_1.decode(record, recorder),
    },
    Layout {
        name: "vscsi",
        record_bytes: VSCSI_2.record_bytes,
        recognise: |records| VSCSI_2.recognise(records),
        decode: |record, recorder| VSCSI_2.decode(record, recorder),
    },
    Layout {
        name: "oracle-general",
        record_bytes: ORACLE_RECORD_BYTES,
        recognise: recognise_oracle,
        decode: decode_oracle,
    },
    bare_ids::<4, false>("u32le"),
    bare_ids::<4, true>("u32be"),
    bare_ids::<8, false>("u64le"),
    bare_ids::<8, true>("u64be"),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    LAYOUTS
        .chunk_by(|a, b| a.name == b.name)
        .map(|versions| versions[0].name)
}

/// The layout of a binary format, in the version that the start of the file shows.
pub(super) fn named(name: &str, head: &[u8]) -> Option<&'static Layout> {
    let versions = LAYOUTS.iter().filter(|layout| layout.name == name);
    versions.min_by_key(|layout| !layout.fits(head))
}

pub(super) fn detect(head: &[u8]) -> Result<&'static Layout, String> {
    let fitting: Vec<_> = LAYOUTS.iter().filter(|layout| layout.fits(head)).collect();
    match fitting[..] {
        [layout] => Ok(layout),
        _ => Err(format!(
            "this is binary, and its content does not tell its format; give --format with one of {}",
            names().collect::<Vec<_>>().join(", ")
        )),
    }
}

impl Layout {
    fn fits(&self, head: &[u8]) -> bool {
        let records = &head[..head.len() - head.len() % self.record_bytes];
        !records.is_empty() && (self.recognise)(records)
    }
}

pub(super) fn read(
    name: &str,
    layout: &Layout,
    head: &[u8],
    input: &mut dyn Read,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let Layout {
        name: format,
        record_bytes,
        ..
    } = *layout;
    // Any bytes at all make valid ids, so this mistake would otherwise go unnoticed.
    let is_plain = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    if head.contains(&b'\n') && head.iter().all(is_plain) {
        return Err(Error::in_file(
            name,
            format!("expected binary {format} records, found text"),
        ));
    }
    recorder.start_file(format);
    let batch_bytes = RECORDS_PER_READ * record_bytes;
    let mut batch = Vec::with_capacity(batch_bytes);
    let mut number = 0u64;
    loop {
        batch.clear();
        let filled = input.take(batch_bytes as u64).read_to_end(&mut batch);
        filled.map_err(|error| Error::unreadable(name, error))?;
        for record in batch.chunks(record_bytes) {
            number += 1;
            let locate = |message| Error::in_file(name, format!("record {number}: {message}"));
            if record.len() < record_bytes {
                let found = record.len();
                return Err(locate(format!(
                    "the file is cut off (a {format} record has {record_bytes} bytes, found {found})"
                )));
            }
            if let Err(fault) = (layout.decode)(record, recorder) {
                recorder.tolerate(fault, locate)?;
            }
            if recorder.is_full() {
                return Ok(());
            }
        }
        if batch.len() < batch_bytes {
            return Ok(());
        }
    }
}

/// The little-endian number of `BYTES` bytes that starts at `at`.
fn field<const BYTES: usize>(record: &[u8], at: usize) -> u64 {
    let mut bytes = [0; 8];
    bytes[..BYTES].copy_from_slice(&record[at..at + BYTES]);
    u64::from_le_bytes(bytes)
}

const fn bare_ids<const BYTES: usize, const BIG_ENDIAN: bool>(name: &'static str) -> Layout {
    Layout {
        name,
        record_bytes: BYTES,
        recognise: |_| false,
        decode: |record, recorder| {
            let mut id = field::<BYTES>(record, 0);
            if BIG_ENDIAN {
                id = id.swap_bytes() >> (64 - 8 * BYTES);
            }
            recorder.record(Record::read_of_block(id))
        },
    }
}

impl Vscsi {
    fn op(&self, record: &[u8]) -> Option<super::Op> {
        scsi::op(field::<2>(record, self.code_at) as u16)
    }

    /// Most records, not all, so that a damaged one is reported as such.
    fn recognise(&self, records: &[u8]) -> bool {
        let records = records.chunks(self.record_bytes);
        let is_transfer =
            |record: &&[u8]| record[self.version_at] == self.version && self.op(record).is_some();
        2 * records.clone().filter(is_transfer).count() > records.len()
    }

    fn decode(&self, record: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
        let (expected, found) = (self.version, record[self.version_at]);
        if found != expected {
            return Err(format!("expected vscsi version {expected}, found {found}").into());
        }
        let Some(op) = self.op(record) else {
            recorder.skip(scsi::OTHER_COMMAND, 1);
            return Ok(());
        };
        recorder.record(Record {
            op,
            volume: Record::SOLE_VOLUME,
            offset: (field::<8>(record, 16), SECTOR),
            length: (field::<4>(record, self.length_at), BYTE),
            time_ns: Some(u128::from(field::<8>(record, 24)) * u128::from(MICROSECOND_NS)),
        })
    }
}

/// The format has no magic number, but its times mostly rise, and each record has a size and
/// points forward to the next use of its id. Other data does not keep that up for long.
fn recognise_oracle(records: &[u8]) -> bool {
    /// Above the length of any published trace.
    const MAX_NEXT_USE: u64 = 1 << 40;
    let is_never = |next_use| next_use == u64::MAX || next_use == i64::MAX as u64;
    let records = records.chunks(ORACLE_RECORD_BYTES);
    let mut next_uses = records.clone().map(|record| field::<8>(record, 16));
    let sized = records
        .clone()
        .filter(|record| field::<4>(record, 12) != 0)
        .count();
    let points_forward =
        |(next_use, number)| is_never(next_use) || (number..MAX_NEXT_USE).contains(&next_use);
    let seconds = records.clone().map(|record| field::<4>(record, 0));
    let steps_back = seconds
        .clone()
        .zip(seconds.skip(1))
        .filter(|(earlier, later)| later < earlier)
        .count();
    2 * sized > records.len() && 4 * steps_back < records.len()
        && next_uses.clone().zip(1..).all(points_forward)
        // Two small 32-bit ids side by side also make a plausible next use.
        && next_uses.any(|next_use| is_never(next_use) || next_use <= u32::MAX.into())
}

fn decode_oracle(record: &[u8], recorder: &mut Recorder) -> Result<(), Fault> {
    recorder.record(Record {
        time_ns: Some(u128::from(field::<4>(record, 0) * SECOND_NS)),
        ..Record::read_of_block(field::<8>(record, 4))
    })
}
