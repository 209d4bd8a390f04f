//! Reads what `Pool::record` writes. `docs/formats.md` has the format.

use std::collections::{HashMap, VecDeque};
use std::io::{self, BufReader, Read};
use std::ops::Range;

use super::record::{BYTE, Fault, Record, SECTOR_BYTES};
use super::recorder::{MAX_TRIM_BYTES, Recorder};
use super::{Error, Op};

pub(super) const NAME: &str = "pool";

const MAGIC: &[u8] = b"CHAMTRAC";
const VERSION: u64 = 1;
const PAGE_BITS: u32 = 48;
/// `PATH_MAX`.
const MAX_PATH_BYTES: u64 = 4096;
/// Requests are held back for so long, in case an upgrade turns a read into a write. An
/// upgrade that comes later counts as an access of its own.
const HELD_REQUESTS: usize = 1 << 12;
/// No trace needs more than a pebibyte discarded at once.
const MAX_TRIMS: usize = 1 << 10;

const READ: u8 = 1;
const WRITE: u8 = 2;
const OVERWRITE: u8 = 3;
const UPGRADE: u8 = 4;
const OPENED: u8 = 5;
const CLOSED: u8 = 6;
const DISCARDED: u8 = 7;
const DROPPED: u8 = 8;
const END: u8 = 9;

#[derive(Clone, Copy)]
struct Entry {
    kind: u8,
    time_ns: u64,
    /// A file and a page, or as its kind says.
    subject: u64,
}

struct OpenFile {
    path: Vec<u8>,
    /// One past the highest page that was accessed.
    pages: u64,
}

struct Reading<'a> {
    input: BufReader<&'a mut dyn Read>,
    page_bytes: u64,
    files: HashMap<u16, OpenFile>,
    held: VecDeque<Entry>,
    dropped: u64,
}

pub(super) fn recognise(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

pub(super) fn read(name: &str, input: &mut dyn Read, recorder: &mut Recorder) -> Result<(), Error> {
    let mut reading = Reading {
        input: BufReader::new(input),
        page_bytes: 0,
        files: HashMap::new(),
        held: VecDeque::new(),
        dropped: 0,
    };
    let header = reading.words();
    let [magic, version, page_bytes] = header.map_err(|error| Error::unreadable(name, error))?;
    let flaw = if magic.to_le_bytes() != MAGIC {
        Some("expected a pool's recording, which begins with `CHAMTRAC`".into())
    } else if version != VERSION {
        Some(format!(
            "this is a pool's recording of version {version}, which needs a later replay"
        ))
    } else if !page_bytes.is_power_of_two() || !(512..=65_536).contains(&page_bytes) {
        Some(format!(
            "expected a page size from 512 to 65536, found {page_bytes}"
        ))
    } else {
        None
    };
    flaw.map_or(Ok(()), |flaw| Err(Error::in_file(name, flaw)))?;
    reading.page_bytes = page_bytes;
    recorder.start_file(NAME);
    recorder.offer_page_size(page_bytes);

    let mut number = 0u64;
    let mut is_whole = false;
    // An entry's length depends on its kind, so none can be skipped.
    let locate = |fault, number| match fault {
        Fault::Fatal(error) => *error,
        Fault::Malformed(message) => Error::in_file(name, format!("entry {number}: {message}")),
    };
    while !(is_whole || recorder.is_full()) {
        number += 1;
        match reading.entry() {
            Ok((entry, more)) => {
                is_whole = entry.kind == END;
                let taken = reading.take(entry, more, recorder);
                taken.map_err(|fault| locate(fault, number))?;
            }
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                recorder.warn(format!(
                    "{name}: the recording was not finished, so its last accesses are missing"
                ));
                break;
            }
            Err(error) => return Err(Error::unreadable(name, error)),
        }
    }
    (reading.release(0, recorder)).map_err(|fault| locate(fault, number))?;
    recorder.warn_of_losses(name, reading.dropped);
    // Reading to the very end also makes a decompressor check its checksum.
    if is_whole
        && reading
            .input
            .read(&mut [0])
            .map_err(|error| Error::unreadable(name, error))?
            > 0
    {
        let message =
            "more follows the end of the recording; give each recording as a file of its own";
        return Err(Error::in_file(name, message));
    }
    Ok(())
}

impl Entry {
    fn file(self) -> u16 {
        (self.subject >> PAGE_BITS) as u16
    }

    fn page(self) -> u64 {
        self.subject & ((1 << PAGE_BITS) - 1)
    }
}

impl Reading<'_> {
    fn words<const N: usize>(&mut self) -> io::Result<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.input.read_exact(words.as_flattened_mut())?;
        Ok(words.map(u64::from_le_bytes))
    }

    /// The next entry, and the bytes that belong to it.
    fn entry(&mut self) -> io::Result<(Entry, Vec<u8>)> {
        let [first, subject] = self.words()?;
        let entry = Entry {
            kind: first as u8,
            time_ns: first >> 8,
            subject,
        };
        let mut more = match entry.kind {
            OPENED => vec![0; entry.page().min(MAX_PATH_BYTES) as usize],
            DISCARDED => vec![0; 8],
            _ => Vec::new(),
        };
        self.input.read_exact(&mut more)?;
        Ok((entry, more))
    }

    fn take(&mut self, entry: Entry, more: Vec<u8>, recorder: &mut Recorder) -> Result<(), Fault> {
        if entry.kind == UPGRADE {
            let mut held = self.held.iter_mut().rev();
            if let Some(access) = held.find(|access| access.subject == entry.subject) {
                access.kind = access.kind.max(WRITE);
                return Ok(());
            }
        }
        if (READ..=UPGRADE).contains(&entry.kind) {
            self.held.push_back(entry);
            return self.release(HELD_REQUESTS, recorder);
        }
        if entry.kind == DROPPED {
            self.dropped = self.dropped.saturating_add(entry.subject);
            return Ok(());
        }
        self.release(0, recorder)?;
        match entry.kind {
            OPENED if entry.page() <= MAX_PATH_BYTES => {
                let file = OpenFile {
                    path: more,
                    pages: 0,
                };
                self.files.insert(entry.file(), file);
                Ok(())
            }
            // A pool writes a file's pages out when it is closed, and then forgets them.
            CLOSED => self.forget(entry, 0..u64::MAX, recorder),
            DISCARDED => {
                let end = u64::from_le_bytes(more.try_into().unwrap_or_default());
                self.forget(entry, entry.page()..end, recorder)
            }
            END => Ok(()),
            kind => Err(format!(
                "expected an entry of a known kind, found a damaged one of kind {kind}"
            )
            .into()),
        }
    }

    /// Records the accesses that are held, but for the last so many.
    fn release(&mut self, kept: usize, recorder: &mut Recorder) -> Result<(), Fault> {
        while self.held.len() > kept
            && let Some(entry) = self.held.pop_front()
        {
            let Some(file) = self.files.get_mut(&entry.file()) else {
                return Err(format!("file {} was accessed and never opened", entry.file()).into());
            };
            file.pages = file.pages.max(entry.page() + 1);
            let (op, bytes) = match entry.kind {
                READ => (Op::Read, self.page_bytes),
                OVERWRITE => (Op::Write, self.page_bytes),
                // Short of the whole page, so that a miss reads it first, as the pool did.
                _ => (
                    Op::Write,
                    self.page_bytes - SECTOR_BYTES.min(self.page_bytes / 2),
                ),
            };
            recorder.record(Record {
                op,
                volume: &file.path,
                offset: (entry.page() * self.page_bytes, BYTE),
                length: (bytes, BYTE),
                time_ns: Some(entry.time_ns.into()),
            })?;
        }
        Ok(())
    }

    fn forget(
        &self,
        entry: Entry,
        pages: Range<u64>,
        recorder: &mut Recorder,
    ) -> Result<(), Fault> {
        let Some(file) = self.files.get(&entry.file()).filter(|file| file.pages > 0) else {
            return Ok(());
        };
        let record = |op, first_page: u64, pages: u64| Record {
            op,
            volume: &file.path,
            offset: (first_page * self.page_bytes, BYTE),
            length: (pages * self.page_bytes, BYTE),
            time_ns: Some(entry.time_ns.into()),
        };
        if entry.kind == CLOSED {
            recorder.record(record(Op::Sync, 0, 0))?;
        }
        let (end, most) = (
            pages.end.min(file.pages),
            MAX_TRIM_BYTES as u64 / self.page_bytes,
        );
        let mut firsts = (pages.start..end).step_by(most as usize).take(MAX_TRIMS);
        firsts.try_for_each(|first| recorder.record(record(Op::Trim, first, most.min(end - first))))
    }
}
