//! The files of one recording: `sda.blktrace.0`, `sda.blktrace.1` and so on, one a processor.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

const INFIX: &str = ".blktrace.";

/// `sda` and 1, for `sda.blktrace.1` or `sda.blktrace.1.gz`.
fn split(file_name: &OsStr) -> Option<(&str, u32)> {
    let (recording, rest) = file_name.to_str()?.rsplit_once(INFIX)?;
    Some((recording, rest.split('.').next()?.parse().ok()?))
}

/// An idle processor leaves an empty file, which only its name can tell.
pub fn is_named_as_one(name: &str) -> bool {
    // A member of an archive is called `archive(member)`.
    split(name.trim_end_matches(')').as_ref()).is_some()
}

/// The files that blktrace wrote under this name, one for each processor, in their order.
pub fn of_recording(recording: &Path) -> Vec<PathBuf> {
    let directory = recording.parent().filter(|path| *path != Path::new(""));
    let entries = directory.unwrap_or(Path::new(".")).read_dir();
    let names = entries.into_iter().flatten().flatten();
    let numbered = names.map(|entry| entry.file_name()).filter_map(|name| {
        let (owner, processor) = split(&name)?;
        (recording.file_name()? == owner).then(|| (processor, recording.with_file_name(&name)))
    });
    let mut files: Vec<_> = numbered.collect();
    files.sort();
    files.dedup_by_key(|(processor, _)| *processor);
    files.into_iter().map(|(_, path)| path).collect()
}

/// A warning, if `path` is the first of a recording's files in `given`, and some are left out.
pub fn missing(path: &Path, given: &[PathBuf]) -> Option<String> {
    fn parts(path: &Path) -> Option<(&str, u32)> {
        split(path.file_name()?)
    }
    let (recording, _) = parts(path)?;
    let is_sibling = |other: &&PathBuf| parts(other).is_some_and(|other| other.0 == recording);
    let given: Vec<_> = given.iter().filter(is_sibling).collect();
    if *given.first()? != path {
        return None;
    }
    let recording = path.with_file_name(recording);
    let mut missing = of_recording(&recording);
    missing.retain(|file| {
        given.iter().all(|other| parts(other) != parts(file))
            && file.metadata().is_ok_and(|file| file.len() > 0)
    });
    let more = match missing.len() {
        0 | 1 => String::new(),
        files => format!(" and {} more", files - 1),
    };
    Some(format!(
        "{} holds one processor's events, and those in {}{more} are left out; \
         to merge them all, give --trace {}{INFIX}*",
        path.display(),
        missing.first()?.display(),
        recording.display()
    ))
}
