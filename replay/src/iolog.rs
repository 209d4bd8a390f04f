//! Writes a plan as a fio iolog, so that fio can make the same requests on the same image.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use crate::failure::{Context, Result};
use crate::plan::{Plan, Step};
use crate::progress::warn;

/// The file that the log names when there is no device, or fio could not parse its name.
const PLACEHOLDER: &str = "replay.img";
/// fio reads a file name with `%256s`.
const MAX_NAME_BYTES: usize = 255;
/// fio keeps a length in 32 bits.
const MAX_LENGTH_BYTES: u64 = 1 << 30;

/// Without `may_write`, writes become reads and trims and syncs are left out, as in a run.
/// A paced plan gives version 3, which has times; any other gives version 2.
pub fn export(plan: &Plan, path: &Path, device: Option<&Path>, may_write: bool) -> Result<()> {
    // Within a file's size, no offset below can overflow.
    plan.file_bytes()?;
    let name = device.map_or(PLACEHOLDER.into(), name_for_fio);
    let mut log = BufWriter::new(File::create(path).context("create", path)?);
    let version = if plan.is_paced() { 3 } else { 2 };
    writeln!(log, "fio version {version} iolog").context("write", path)?;
    let mut line = |time_us: u64, action: std::fmt::Arguments| {
        match version {
            3 => writeln!(log, "{time_us} {name} {action}"),
            _ => writeln!(log, "{name} {action}"),
        }
        .context("write", path)
    };
    let mut time_us = 0;
    line(time_us, format_args!("add"))?;
    line(time_us, format_args!("open"))?;
    for step in plan.steps() {
        let (action, start, end) = match step? {
            Step::Access(access) => {
                time_us = access.due_ns.unwrap_or(0) / 1000;
                let writes = access.is_write && may_write;
                (
                    if writes { "write" } else { "read" },
                    access.first_page * plan.page_bytes + u64::from(access.head_gap_bytes),
                    (access.last_page() + 1) * plan.page_bytes - u64::from(access.tail_gap_bytes),
                )
            }
            Step::Trim { first_page, pages } if may_write => (
                "trim",
                first_page * plan.page_bytes,
                (first_page + pages) * plan.page_bytes,
            ),
            Step::Sync if may_write => {
                line(time_us, format_args!("sync 0 0"))?;
                continue;
            }
            _ => continue,
        };
        for offset in (start..end).step_by(MAX_LENGTH_BYTES as usize) {
            let length = MAX_LENGTH_BYTES.min(end - offset);
            line(time_us, format_args!("{action} {offset} {length}"))?;
        }
    }
    line(time_us, format_args!("close"))?;
    log.flush().context("write", path)
}

fn name_for_fio(device: &Path) -> String {
    let path = std::path::absolute(device).unwrap_or(device.into());
    match path.to_str() {
        Some(name) if name.len() <= MAX_NAME_BYTES && !name.contains(char::is_whitespace) => {
            name.into()
        }
        _ => {
            warn(format_args!(
                "an iolog cannot name {}, so it names {PLACEHOLDER}; give fio --replay_redirect",
                path.display()
            ));
            PLACEHOLDER.into()
        }
    }
}
