//! Holds parsed requests in an unlinked temporary file, a few bytes each.
//!
//! A record is a tag byte (the operation, and which optional parts follow) and then LEB128
//! numbers. Only the process that wrote the file can read it, so it needs no version.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::{Error, Op, Request};

/// Large enough to make system calls rare, small enough to stay in the second-level cache.
const BUFFER_BYTES: usize = 64 * 1024;
/// A tag, and six numbers of up to ten bytes.
const MAX_RECORD_BYTES: usize = 61;

const OP_MASK: u8 = 0b11;
const HAS_VOLUME: u8 = 1 << 2;
const HAS_PAGES: u8 = 1 << 3;
const HAS_GAPS: u8 = 1 << 4;
const HAS_TIME: u8 = 1 << 5;

#[derive(Debug, Default)]
pub(super) struct Spool {
    /// Made when `pending` first fills up, so a short trace needs no file.
    file: Option<File>,
    written_bytes: u64,
    pending: Vec<u8>,
}

impl Spool {
    pub fn push(&mut self, request: &Request) -> Result<(), Error> {
        let start = self.pending.len();
        let mut tag = match request.op {
            Op::Read => 0,
            Op::Write => 1,
            Op::Sync => 2,
            Op::Trim => 3,
        };
        self.pending.push(tag);
        self.put(request.first_page);
        if request.volume != 0 {
            tag |= HAS_VOLUME;
            self.put(request.volume.into());
        }
        if request.pages != 1 {
            tag |= HAS_PAGES;
            self.put(request.pages);
        }
        if request.head_gap_bytes != 0 || request.tail_gap_bytes != 0 {
            tag |= HAS_GAPS;
            self.put(request.head_gap_bytes.into());
            self.put(request.tail_gap_bytes.into());
        }
        if let Some(time_ns @ 1..) = request.time_ns {
            tag |= HAS_TIME;
            self.put(time_ns);
        }
        self.pending[start] = tag;
        if self.pending.len() >= BUFFER_BYTES {
            self.flush().map_err(Error::Spool)?;
        }
        Ok(())
    }

    fn put(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.pending.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.pending.push(number as u8);
    }

    fn flush(&mut self) -> io::Result<()> {
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        file.write_all_at(&self.pending, self.written_bytes)?;
        self.written_bytes += self.pending.len() as u64;
        self.pending.clear();
        Ok(())
    }

    pub fn len_bytes(&self) -> u64 {
        self.written_bytes + self.pending.len() as u64
    }

    /// Forgets what was pushed since `len_bytes` had this value.
    pub fn truncate(&mut self, len_bytes: u64) {
        self.written_bytes = self.written_bytes.min(len_bytes);
        self.pending
            .truncate((len_bytes - self.written_bytes) as usize);
    }

    pub fn requests(&self, with_times: bool) -> Requests<'_> {
        Requests {
            spool: self,
            with_times,
            offset_bytes: 0,
            buffer: Vec::new(),
            position: 0,
        }
    }
}

/// One pass over a trace. It fails only if the temporary file cannot be read, and then ends.
#[derive(Debug)]
pub struct Requests<'a> {
    spool: &'a Spool,
    with_times: bool,
    offset_bytes: u64,
    buffer: Vec<u8>,
    position: usize,
}

impl Requests<'_> {
    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.position);
        self.position = 0;
        let Spool {
            file,
            written_bytes,
            pending,
        } = self.spool;
        if let Some(file) = file {
            let kept = self.buffer.len();
            let wanted = (written_bytes - self.offset_bytes).min(BUFFER_BYTES as u64);
            self.buffer.resize(kept + wanted as usize, 0);
            file.read_exact_at(&mut self.buffer[kept..], self.offset_bytes)?;
            self.offset_bytes += wanted;
        }
        if self.offset_bytes == *written_bytes {
            self.buffer.extend(pending);
            self.offset_bytes = self.spool.len_bytes();
        }
        Ok(())
    }

    #[inline]
    fn number(&mut self) -> u64 {
        let (mut number, mut shift) = (0, 0);
        loop {
            let byte = self.buffer[self.position];
            self.position += 1;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number;
            }
            shift += 7;
        }
    }

    #[inline]
    fn number_if(&mut self, flag: u8) -> Option<u64> {
        (flag != 0).then(|| self.number())
    }
}

impl Iterator for Requests<'_> {
    type Item = Result<Request, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.buffer.len() - self.position < MAX_RECORD_BYTES
            && self.offset_bytes < self.spool.len_bytes()
            && let Err(error) = self.refill()
        {
            self.offset_bytes = self.spool.len_bytes();
            self.buffer.clear();
            return Some(Err(Error::Spool(error)));
        }
        let tag = *self.buffer.get(self.position)?;
        self.position += 1;
        Some(Ok(Request {
            op: [Op::Read, Op::Write, Op::Sync, Op::Trim][usize::from(tag & OP_MASK)],
            first_page: self.number(),
            volume: self.number_if(tag & HAS_VOLUME).unwrap_or(0) as u32,
            pages: self.number_if(tag & HAS_PAGES).unwrap_or(1),
            head_gap_bytes: self.number_if(tag & HAS_GAPS).unwrap_or(0) as u32,
            tail_gap_bytes: self.number_if(tag & HAS_GAPS).unwrap_or(0) as u32,
            time_ns: Some(self.number_if(tag & HAS_TIME).unwrap_or(0)).filter(|_| self.with_times),
        }))
    }
}
