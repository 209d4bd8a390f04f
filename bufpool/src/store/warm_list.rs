//! The side file that lists which of a file's pages were resident.

use std::fs;
use std::io::{self, Read, Write};
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::Store;
use crate::error::{Error, Result};

const MAGIC: &[u8; 8] = b"CHAMWARM";
const VERSION: u64 = 1;
/// Magic, version, page size and the data file's identity.
const HEADER_WORDS: usize = 4;

impl Store {
    pub fn save_warm_list(&self, list: &Path, pages: &[u64]) -> Result<()> {
        let words = self.warm_header().into_iter().chain(pages.iter().copied());
        let mut bytes: Vec<u8> = words.flat_map(u64::to_le_bytes).collect();
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        replace_list(list, &bytes)
            .map_err(|cause| Error::io("cannot save the warm list", cause).in_file(list))
    }

    /// The list's pages, or why it is no good.
    pub fn load_warm_list(&self, list: &Path) -> Result<Vec<u64>, String> {
        self.parse_warm_list(&read_list(list).map_err(|cause| cause.to_string())?)
    }

    fn warm_header(&self) -> [u64; HEADER_WORDS] {
        [
            u64::from_le_bytes(*MAGIC),
            VERSION,
            self.page_size(),
            self.identity(),
        ]
    }

    fn parse_warm_list(&self, bytes: &[u8]) -> Result<Vec<u64>, String> {
        let (chunks, rest) = bytes.as_chunks::<8>();
        let words: Vec<u64> = chunks.iter().copied().map(u64::from_le_bytes).collect();
        let [_, _, own_page_size, own_identity] = self.warm_header();
        let [_, version, page_size, identity, ref pages @ .., checksum] = words[..] else {
            return Err("the list is cut short".into());
        };
        if version != VERSION {
            Err(format!(
                "the list has format version {version}, and this release reads {VERSION}"
            ))
        } else if !rest.is_empty() || xxh3_64(&bytes[..bytes.len() - 8]) != checksum {
            Err("the list is damaged: its checksum does not match".into())
        } else if page_size != own_page_size {
            Err(format!(
                "the list is stale: it is for pages of {page_size} bytes"
            ))
        } else if identity != own_identity {
            Err("the list is stale: it was saved for another file".into())
        } else if !pages.iter().all(|&page| page < self.page_count()) {
            Err("the list is stale: it names pages past the end of the file".into())
        } else {
            Ok(pages.to_vec())
        }
    }
}

fn read_list(path: &Path) -> io::Result<Vec<u8>> {
    check_is_regular(path)?;
    let mut file = fs::File::open(path)?;
    // First, so that a wrong path does not load a whole database.
    let mut bytes = read_magic(&file)?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn not_a_list(what: &str) -> io::Error {
    let message = format!("this is not a warm list, but {what}");
    io::Error::new(io::ErrorKind::InvalidData, message)
}

/// Before opening, which can block on a pipe and can start a device.
fn check_is_regular(path: &Path) -> io::Result<()> {
    match fs::metadata(path)? {
        found if found.is_file() => Ok(()),
        found if found.is_dir() => Err(not_a_list("a directory")),
        _ => Err(not_a_list("a device, pipe or socket")),
    }
}

fn read_magic(file: &fs::File) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    file.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    if !MAGIC.starts_with(&start) {
        return Err(not_a_list("another kind of file"));
    }
    Ok(start)
}

/// A list, or the start of one, that no pool has open as a data file or can open meanwhile.
struct Replaceable(fs::File);

impl Replaceable {
    /// `None` if nothing has that name.
    fn lock(path: &Path) -> io::Result<Option<Self>> {
        match check_is_regular(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            checked => checked?,
        }
        let file = Self(fs::File::open(path)?);
        if let Err(fs::TryLockError::WouldBlock) = file.0.try_lock() {
            return Err(not_a_list("a file that is in use"));
        }
        read_magic(&file.0).map(|_| Some(file))
    }
}

impl Drop for Replaceable {
    fn drop(&mut self) {
        // Closing is not enough while a forked child shares the descriptor.
        let _ = self.0.unlock();
    }
}

fn replace_list(path: &Path, bytes: &[u8]) -> io::Result<()> {
    /// Threads that save at once would take each other's locks for a data file's.
    static SAVING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _turn = SAVING.lock();
    let partial = path.with_added_extension("partial");
    let name_partial =
        |cause: io::Error| io::Error::new(cause.kind(), format!("{}: {cause}", partial.display()));
    let _old = Replaceable::lock(path)?;
    if let Some(_left_over) = Replaceable::lock(&partial).map_err(name_partial)? {
        fs::remove_file(&partial).map_err(name_partial)?;
    }
    let mut file = fs::File::create_new(&partial).map_err(name_partial)?;
    let saved = file
        .write_all(bytes)
        .and_then(|()| file.sync_data())
        .and_then(|()| fs::rename(&partial, path));
    saved.inspect_err(|_| drop(fs::remove_file(&partial)))
}
