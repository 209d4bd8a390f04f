//! What a file may hold after a crash: each page and the length, as last promised or as at any
//! later time.

use std::ops::{Range, RangeInclusive};

use bufpool_tests::machine::SECTOR_BYTES;

use super::subject::describe;

/// Counts a file's changes from 1, and serves as their log sequence number.
pub type Step = u64;

struct Version {
    step: Step,
    /// Zeros past the end of the file.
    bytes: Vec<u8>,
    is_logged: bool,
}

pub struct Model {
    page_len: usize,
    /// The versions that each page may have on the disk. The last is the current one.
    pages: Vec<Vec<Version>>,
    /// Likewise. Each range ends at the length that its step set.
    lengths: Vec<(Step, RangeInclusive<u64>)>,
    /// Those not yet promised, with the lengths that they set. A crash can undo one, yet leave
    /// zeros from any byte that it removed to the end of that page, in whichever version is stored.
    truncations: Vec<(Step, u64)>,
    /// Where the file ended inside a page that a change not yet promised has completed. If that
    /// page's write fails, growth can zero what it stored past there.
    old_ends: Vec<(Step, u64)>,
    begun: Step,
    finished: Step,
    promises: u64,
}

/// Drops what comes before the last item that is durable.
fn keep_from_last<T>(items: &mut Vec<T>, is_durable: impl Fn(&T) -> bool) {
    items.drain(..items.iter().rposition(is_durable).unwrap_or(0));
}

impl Model {
    pub fn new(page_len: usize) -> Self {
        Self {
            page_len,
            pages: Vec::new(),
            lengths: vec![(0, 0..=0)],
            truncations: Vec::new(),
            old_ends: Vec::new(),
            begun: 0,
            finished: 0,
            promises: 0,
        }
    }

    pub fn len(&self) -> u64 {
        *self.lengths.last().unwrap().1.end()
    }

    pub fn page_count(&self) -> u64 {
        self.len().div_ceil(self.page_len as u64)
    }

    pub fn begin(&mut self) -> Step {
        self.begun += 1;
        self.begun
    }

    pub fn finish(&mut self) {
        self.finished = self.begun;
    }

    pub fn finished(&self) -> Step {
        self.finished
    }

    /// Whether a change is under way, or has failed and so may have been made in part.
    pub fn is_in_doubt(&self) -> bool {
        self.begun != self.finished
    }

    pub fn set_len(&mut self, len: u64) {
        if len < self.len() {
            self.truncations.push((self.begun, len));
            self.zero(len..self.len());
        }
        // Growth writes out the old last block first, and a file system may store that much alone.
        let block_end = self.len().next_multiple_of(self.block_len());
        if self.len() < block_end && block_end < len {
            self.lengths.push((self.begun, block_end..=block_end));
        }
        self.lengths.push((self.begun, len..=len));
    }

    /// How much length a file system block adds. Lengths leave checksums out, and with them count
    /// only whole pages.
    fn block_len(&self) -> u64 {
        const BLOCK_BYTES: usize = 4096;
        let page_size = self.page_len.next_power_of_two();
        match self.page_len == page_size {
            true => BLOCK_BYTES as u64,
            false => (BLOCK_BYTES.div_ceil(page_size) * self.page_len) as u64,
        }
    }

    pub fn zero(&mut self, range: Range<u64>) {
        self.write_at(range.start, &vec![0; range.count()]);
    }

    /// A change that is not logged.
    pub fn write_at(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let page = offset / self.page_len as u64;
            let start = offset as usize % self.page_len;
            let (piece, rest) = bytes.split_at(bytes.len().min(self.page_len - start));
            let mut changed = self.current(page).to_vec();
            changed[start..][..piece.len()].copy_from_slice(piece);
            self.add_version(page, changed, false);
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
    }

    /// A change through a guard, which completes a partial last page.
    pub fn put(&mut self, page: u64, bytes: Vec<u8>, is_logged: bool) {
        let end = (page + 1) * self.page_len as u64;
        if end > self.len() {
            // It is the page's write that grows the file, and that can be torn.
            if end - self.len() < self.page_len as u64 {
                self.old_ends.push((self.begun, self.len()));
            }
            self.lengths.push((self.begun, self.len()..=end));
        }
        self.add_version(page, bytes, is_logged);
    }

    pub fn add_version(&mut self, page: u64, bytes: Vec<u8>, is_logged: bool) {
        let step = self.begun;
        self.versions(page).push(Version {
            step,
            bytes,
            is_logged,
        });
    }

    /// Every change up to `step` is durable.
    pub fn promise(&mut self, step: Step) {
        self.promises += 1;
        self.truncations.retain(|&(made_at, _)| made_at > step);
        self.old_ends.retain(|&(made_at, _)| made_at > step);
        for versions in &mut self.pages {
            keep_from_last(versions, |version| version.step <= step);
        }
        keep_from_last(&mut self.lengths, |(set_at, _)| *set_at <= step);
        let (set_at, oldest) = &mut self.lengths[0];
        if *set_at <= step {
            *oldest = *oldest.end()..=*oldest.end();
        }
    }

    /// Recovery will need no log record before `step`.
    pub fn trim_log(&mut self, step: Step) {
        for versions in &mut self.pages {
            // A discard or a truncation drops a page's changes, and with them their records' claim.
            let dropped = versions.iter().rposition(|version| !version.is_logged);
            if dropped.is_none_or(|at| at == 0) {
                keep_from_last(versions, |version| version.is_logged && version.step < step);
            }
        }
    }

    pub fn forget_logged_after(&mut self, step: Step) {
        for versions in &mut self.pages {
            // The first has been promised, or is as old as the file, so it must be there regardless.
            let later = versions.split_off(1).into_iter();
            versions.extend(later.filter(|version| !version.is_logged || version.step <= step));
        }
    }

    pub fn promises(&self) -> u64 {
        self.promises
    }

    /// What the log would make of a page, if its last change is in the log.
    pub fn redo(&mut self, page: u64) -> Option<Vec<u8>> {
        let last = self.versions(page).last().unwrap();
        last.is_logged.then(|| last.bytes.clone())
    }

    pub fn check_current(&mut self, page: u64, found: &[u8]) {
        let current = self.current(page);
        assert!(
            found == current,
            "page {page} reads as [{}], not [{}]",
            describe(found),
            describe(current)
        );
    }

    pub fn check_stored_len(&self, len: u64) -> Result<(), String> {
        let is_possible = self.lengths.iter().any(|(_, range)| range.contains(&len));
        let complaint = || format!("the length is {len}, not one of {:?}", self.lengths);
        is_possible.then_some(()).ok_or_else(complaint)
    }

    /// `found` stops at the end of the file. Unless it must be whole, its sectors may be of
    /// different versions.
    pub fn check_stored(&mut self, page: u64, found: &[u8], is_whole: bool) -> Result<(), String> {
        let unit = if is_whole {
            self.page_len
        } else {
            SECTOR_BYTES
        };
        let untouched = self.untruncated_bytes(page);
        let versions = self.versions(page);
        let is_known = |(number, part): (usize, &[u8])| {
            let before_zeros = part
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |at| at + 1);
            let compared = before_zeros.max(untouched.saturating_sub(number * unit));
            let part = &part[..compared.min(part.len())];
            let holds = |version: &Version| version.bytes[number * unit..].starts_with(part);
            versions.iter().any(holds)
        };
        if found.chunks(unit).enumerate().all(is_known) {
            return Ok(());
        }
        let expected = versions.iter();
        let expected =
            expected.map(|it| format!("\n  step {}: [{}]", it.step, describe(&it.bytes)));
        let (found, expected) = (describe(found), expected.collect::<String>());
        Err(format!("page {page} is [{found}], not one of:{expected}"))
    }

    pub fn may_be_torn(&mut self, page: u64) -> bool {
        let has_sectors_in_doubt = self.page_len > SECTOR_BYTES && self.versions(page).len() > 1;
        has_sectors_in_doubt || self.untruncated_bytes(page) < self.page_len
    }

    /// How much of a page lies before every truncation that is not yet promised, and any old end.
    fn untruncated_bytes(&self, page: u64) -> usize {
        let start = page * self.page_len as u64;
        let in_page = |(_, end): &&(Step, u64)| end / self.page_len as u64 == page;
        let kept = (self.truncations.iter())
            .chain(self.old_ends.iter().filter(in_page))
            .map(|&(_, len)| len.saturating_sub(start) as usize);
        kept.fold(self.page_len, usize::min)
    }

    /// Takes the length that recovery found for the current one.
    pub fn adopt_len(&mut self, len: u64) {
        let known_bytes = (self.pages.len() * self.page_len) as u64;
        self.zero(len.min(known_bytes)..known_bytes);
        self.lengths.push((self.begun, len..=len));
    }

    fn current(&mut self, page: u64) -> &[u8] {
        &self.versions(page).last().unwrap().bytes
    }

    fn versions(&mut self, page: u64) -> &mut Vec<Version> {
        while self.pages.len() <= page as usize {
            self.pages.push(vec![Version {
                step: 0,
                bytes: vec![0; self.page_len],
                is_logged: false,
            }]);
        }
        &mut self.pages[page as usize]
    }
}
