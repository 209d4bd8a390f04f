//! What a file may hold, in memory and on the disk. It knows nothing of frames or batches.

use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

use bufpool::sim::SECTOR_BYTES;
use xxhash_rust::xxh3::xxh3_64;

use super::Tally;
use crate::support::{TRAILER_BYTES, checked_body};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protection {
    Plain,
    Checksums,
    DoubleWrite,
}

type Body = Rc<[u8]>;

#[derive(Clone)]
struct Page {
    /// What a read may return: one body, unless a failed call has left a choice.
    current: Vec<Body>,
    /// What a crash may leave: the last body known to be durable and all later ones, oldest first,
    /// each with its log sequence number.
    history: Vec<(Body, Option<u64>)>,
    /// The hash of every body that the page has had.
    ever: Vec<u64>,
    reads_may_fail: bool,
    disk_may_be_damaged: bool,
}

impl Page {
    fn remember(&mut self, body: Body, lsn: Option<u64>) {
        self.ever.push(xxh3_64(&body));
        self.history.push((body, lsn));
    }

    fn had(&self, body: &[u8]) -> bool {
        self.history.iter().any(|(old, _)| **old == *body)
    }

    /// Whether each byte comes from some body in the history. Bytes, because a file can end, and
    /// so a write can, inside a sector.
    fn could_tear_into(&self, body: &[u8]) -> bool {
        let had = |at: Range<usize>| {
            let mut history = self.history.iter();
            history.any(|(old, _)| old[at.clone()] == body[at.clone()])
        };
        (0..body.len()).step_by(SECTOR_BYTES).all(|start| {
            let mut sector = start..start + SECTOR_BYTES;
            had(sector.clone()) || sector.all(|at| had(at..at + 1))
        })
    }
}

pub struct Model {
    name: String,
    pub protection: Protection,
    page_size: usize,
    /// As many as the file may ever have. Those past its end are zeros.
    pages: Vec<Page>,
    /// As `File::len` counts it.
    len: usize,
    lens_since_flush: RangeInclusive<usize>,
    /// A write went astray, and so left an old page in place, which no checksum can tell. From then
    /// on a page need only be one that was once written there.
    pub lost_a_write: bool,
}

impl Model {
    pub fn new(name: &str, protection: Protection, page_size: usize, most_pages: usize) -> Self {
        let mut model = Self {
            name: name.to_owned(),
            protection,
            page_size,
            pages: Vec::new(),
            len: 0,
            lens_since_flush: 0..=0,
            lost_a_write: false,
        };
        let zeros: Body = vec![0; model.page_len()].into();
        let page = Page {
            current: vec![zeros.clone()],
            ever: vec![xxh3_64(&zeros)],
            history: vec![(zeros, None)],
            reads_may_fail: false,
            disk_may_be_damaged: false,
        };
        model.pages = vec![page; most_pages];
        model
    }

    pub fn page_len(&self) -> usize {
        match self.protection {
            Protection::Plain => self.page_size,
            _ => self.page_size - TRAILER_BYTES,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn page_count(&self) -> usize {
        self.len.div_ceil(self.page_len())
    }

    pub fn most_pages(&self) -> usize {
        self.pages.len()
    }

    pub fn set_len(&mut self, len: usize) {
        let page_len = self.page_len();
        if len < self.len {
            for page in len / page_len..self.page_count() {
                let kept = len.saturating_sub(page * page_len);
                self.write(page, kept, &vec![0; page_len - kept], None);
            }
        }
        self.len = len;
        let (least, most) = self.lens_since_flush.clone().into_inner();
        self.lens_since_flush = least.min(len)..=most.max(len);
    }

    pub fn write(&mut self, page: usize, offset: usize, bytes: &[u8], mut lsn: Option<u64>) {
        let bodies = self.patched(page, offset, bytes);
        let page = &mut self.pages[page];
        assert!(
            !bodies.is_empty(),
            "{}: a damaged page was changed",
            self.name
        );
        for body in &bodies {
            page.remember(body.clone(), lsn.take());
        }
        page.current = bodies;
        page.reads_may_fail = false;
    }

    /// A write by a call that failed, and is documented to have perhaps got this far.
    pub fn perhaps_write(&mut self, page: usize, offset: usize, bytes: &[u8]) {
        for body in self.patched(page, offset, bytes) {
            self.pages[page].remember(body.clone(), None);
            self.pages[page].current.push(body);
        }
    }

    fn patched(&self, page: usize, offset: usize, bytes: &[u8]) -> Vec<Body> {
        if bytes.len() == self.page_len() {
            return vec![bytes.into()];
        }
        let patch = |old: &Body| {
            let mut body = old.to_vec();
            body[offset..][..bytes.len()].copy_from_slice(bytes);
            body.into()
        };
        self.pages[page].current.iter().map(patch).collect()
    }

    pub fn rot(&mut self, page: usize) {
        self.pages[page].reads_may_fail = true;
        self.pages[page].disk_may_be_damaged = true;
    }

    pub fn may_be_reported_damaged(&self, page: usize) -> bool {
        self.lost_a_write || self.pages[page].reads_may_fail
    }

    /// The pool showed `bytes` at `offset` in a page.
    pub fn check_read(&mut self, number: usize, offset: usize, bytes: &[u8]) {
        let is_whole = bytes.len() == self.page_len();
        let (name, page) = (&self.name, &mut self.pages[number]);
        if !self.lost_a_write {
            page.current
                .retain(|body| body[offset..][..bytes.len()] == *bytes);
            assert!(
                !page.current.is_empty(),
                "{name}, page {number}: read wrong bytes"
            );
        } else if is_whole {
            assert!(
                page.ever.contains(&xxh3_64(bytes)),
                "{name}, page {number}: read bytes that were never written there"
            );
            page.current = vec![bytes.into()];
        }
    }

    /// The length that an image stands for, and each page's body unless it is damaged.
    fn decode<'a>(&self, image: &'a mut Vec<u8>) -> (usize, Vec<Option<&'a [u8]>>) {
        let plain = self.protection == Protection::Plain;
        let len = match plain {
            true => image.len(),
            false => image.len().div_ceil(self.page_size) * self.page_len(),
        };
        image.resize(self.pages.len() * self.page_size, 0);
        let body = |(stored, page)| match plain {
            true => Some(stored),
            false => checked_body(stored, page),
        };
        (
            len,
            image.chunks(self.page_size).zip(0..).map(body).collect(),
        )
    }

    /// A flush succeeded, so the durable image must be exactly the file.
    pub fn check_flushed(&mut self, mut image: Vec<u8>) {
        if self.lost_a_write {
            return;
        }
        let (len, bodies) = self.decode(&mut image);
        assert_eq!(len, self.len, "{}: the flushed length", self.name);
        self.lens_since_flush = len..=len;
        for (number, body) in bodies.into_iter().enumerate() {
            match body {
                Some(body) => self.check_read(number, 0, body),
                None => assert!(
                    self.pages[number].reads_may_fail,
                    "{}, page {number}: damaged after a flush",
                    self.name
                ),
            }
            let page = &mut self.pages[number];
            if body.is_some() {
                page.history = page
                    .current
                    .iter()
                    .map(|body| (body.clone(), None))
                    .collect();
            }
            page.reads_may_fail = body.is_none();
            page.disk_may_be_damaged = body.is_none();
        }
    }

    /// The pool says that every logged change before `oldest` is durable. Returns whether that is news.
    pub fn check_oldest_lsn(&mut self, oldest: Option<u64>, image: impl Fn() -> Vec<u8>) -> bool {
        let is_durable = |lsn: u64| oldest.is_none_or(|oldest| lsn < oldest);
        let mut advanced = false;
        for page in &mut self.pages {
            let mut history = page.history.iter();
            if let Some(floor) = history.rposition(|(_, lsn)| lsn.is_some_and(is_durable)) {
                page.history.drain(..floor);
                page.history[0].1 = None;
                advanced = true;
            }
        }
        if advanced {
            let mut image = image();
            for (number, body) in self.decode(&mut image).1.into_iter().enumerate() {
                assert!(
                    self.may_be_stored(number, body, true),
                    "{}, page {number}: the oldest number, {oldest:?}, is too new",
                    self.name
                );
            }
        }
        advanced
    }

    /// Checks what a successor would find if the process died now.
    pub fn check_written(&mut self, mut image: Vec<u8>) {
        if self.lost_a_write {
            return;
        }
        let (len, bodies) = self.decode(&mut image);
        assert_eq!(len, self.len, "{}: the written length", self.name);
        for (number, body) in bodies.into_iter().enumerate() {
            match body {
                Some(body) => self.check_read(number, 0, body),
                None => assert!(self.pages[number].reads_may_fail, "page {number}"),
            }
        }
    }

    fn may_be_stored(&self, number: usize, body: Option<&[u8]>, may_tear: bool) -> bool {
        let page = &self.pages[number];
        match body {
            None if self.lost_a_write => true,
            None => page.disk_may_be_damaged || (may_tear && page.history.len() > 1),
            Some(body) if self.lost_a_write => page.ever.contains(&xxh3_64(body)),
            Some(body) if self.protection == Protection::Plain => page.could_tear_into(body),
            Some(body) => page.had(body),
        }
    }

    /// The file was opened again and holds `image`, which becomes the truth if it is a legal one.
    pub fn check_reopened(&mut self, mut image: Vec<u8>, is_durable: bool, tally: &mut Tally) {
        let (len, bodies) = self.decode(&mut image);
        assert!(
            self.lens_since_flush.contains(&len) || self.lost_a_write,
            "{}: reopened with {len} bytes, not {:?}",
            self.name,
            self.lens_since_flush
        );
        self.len = len;
        if is_durable {
            self.lens_since_flush = len..=len;
        }
        for (number, body) in bodies.into_iter().enumerate() {
            assert!(
                self.may_be_stored(number, body, self.protection != Protection::DoubleWrite),
                "{}, page {number}: {} after reopening",
                self.name,
                body.map_or("torn", |_| "a flushed write is lost")
            );
            let page = &mut self.pages[number];
            match body {
                None if page.disk_may_be_damaged || self.lost_a_write => {}
                None => tally.add("page left torn", 1),
                Some(body) if page.current.iter().any(|ours| **ours == *body) => {}
                Some(_) => tally.add("unflushed page lost", 1),
            }
            page.history.iter_mut().for_each(|(_, lsn)| *lsn = None);
            // A damaged page keeps its history: a torn write may happen to undo the damage.
            if is_durable && body.is_some() {
                page.history.clear();
                page.disk_may_be_damaged = false;
            }
            page.current = body.map(Body::from).into_iter().collect();
            if let Some(body) = page.current.first().filter(|body| !page.had(body)) {
                page.history.push((body.clone(), None));
            }
            page.reads_may_fail = body.is_none();
            page.disk_may_be_damaged |= body.is_none();
        }
    }

    /// How many pages of an image fail their checksum.
    pub fn count_damaged(&self, mut image: Vec<u8>) -> usize {
        let (_, bodies) = self.decode(&mut image);
        bodies.iter().filter(|body| body.is_none()).count()
    }
}
