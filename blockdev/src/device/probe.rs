//! Asks the kernel about a file's alignment and identity.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::time::UNIX_EPOCH;

use crate::sys;

/// Suits disks with either of the common sector sizes.
const ASSUMED_ALIGNMENT_BYTES: usize = 4096;

/// Where sysfs keeps a lasting name for each kind of block device.
const SERIAL_NAMES: [&str; 6] = [
    "wwid",
    "device/wwid",
    "serial",
    "dm/uuid",
    "md/uuid",
    "loop/backing_file",
];

pub(super) enum DirectAlignment {
    Known(usize),
    /// Nothing would say, so smaller blocks may or may not work.
    Assumed(usize),
    Unsupported,
}

pub(super) fn direct_alignment(file: &File, metadata: &Metadata) -> io::Result<DirectAlignment> {
    Ok(match sys::reported_direct_alignment(file) {
        Some(0) => DirectAlignment::Unsupported,
        Some(bytes) => DirectAlignment::Known(bytes),
        None if metadata.file_type().is_block_device() => {
            DirectAlignment::Known(sys::logical_sector_bytes(file)?)
        }
        None => disk_attribute(metadata.dev(), "queue/logical_block_size")
            .and_then(|text| text.trim().parse().ok())
            .map_or(
                DirectAlignment::Assumed(ASSUMED_ALIGNMENT_BYTES),
                DirectAlignment::Known,
            ),
    })
}

/// Leaves device numbers out, because they can change at a reboot.
pub(super) fn identity(metadata: &Metadata, size_bytes: u64) -> u64 {
    let description = if metadata.file_type().is_block_device() {
        let serial = SERIAL_NAMES
            .iter()
            .find_map(|name| disk_attribute(metadata.rdev(), name));
        let start = disk_attribute(metadata.rdev(), "start");
        format!(
            "{} {} {size_bytes}",
            serial.unwrap_or_default(),
            start.unwrap_or_default()
        )
    } else {
        let birth = metadata
            .created()
            .ok()
            .and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        format!(
            "{} {}",
            metadata.ino(),
            birth.unwrap_or_default().as_nanos()
        )
    };
    fnv1a(description.as_bytes())
}

/// A sysfs attribute of a block device or, for a partition, of its disk.
fn disk_attribute(device_number: u64, name: &str) -> Option<String> {
    let directory = format!(
        "/sys/dev/block/{}:{}",
        libc::major(device_number),
        libc::minor(device_number)
    );
    fs::read_to_string(format!("{directory}/{name}"))
        .or_else(|_| fs::read_to_string(format!("{directory}/../{name}")))
        .ok()
}

/// Callers store identities, so the hash must never change, which the standard one may.
fn fnv1a(bytes: &[u8]) -> u64 {
    const OFFSET_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
    const PRIME: u64 = 0x0100_0000_01b3;
    bytes.iter().fold(OFFSET_BASIS, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(PRIME)
    })
}
