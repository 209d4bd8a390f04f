//! The steps that read, write and reshape a file.

use std::ops::{Deref, Range};
use std::task::{Context, Poll, Waker};

use bufpool::sim::SECTOR_BYTES;
use bufpool::{Error, Upgrade, WriteGuard};

use super::log::mark;
use super::model::Protection;
use super::world::World;

/// Cuts a byte range into its pages: each one's number, the offset there, and the part of the range.
fn pieces(
    bytes: Range<usize>,
    page_len: usize,
) -> impl Iterator<Item = (usize, usize, Range<usize>)> {
    (bytes.start / page_len..bytes.end.div_ceil(page_len)).map(move |page| {
        let start = bytes.start.max(page * page_len);
        let end = bytes.end.min((page + 1) * page_len);
        (
            page,
            start % page_len,
            start - bytes.start..end - bytes.start,
        )
    })
}

impl World<'_> {
    /// The last page more often than the rest, as it has the most ways to go wrong.
    pub fn some_page(&mut self, index: usize) -> u64 {
        let count = self.model(index).page_count() as u64;
        self.random.u64(..=count + count / 8).min(count - 1)
    }

    fn some_pages(&mut self, index: usize) -> Vec<u64> {
        let (first, count) = (self.some_page(index), self.random.usize(1..12));
        let end = self.model(index).page_count() as u64;
        match self.random.bool() {
            true => (first..end).take(count).collect(),
            false => (0..count).map(|_| self.some_page(index)).collect(),
        }
    }

    /// Partly zeros at times, which a checksum treats specially.
    pub fn some_bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let zeros = if self.random.u8(..6) == 0 {
            self.random.usize(..=len)
        } else {
            0
        };
        self.random.fill(&mut bytes[zeros..]);
        bytes
    }

    pub fn check_read(
        &mut self,
        index: usize,
        page: u64,
        outcome: Result<impl Deref<Target = [u8]>, Error>,
    ) {
        if let Some(bytes) = self.allow(outcome) {
            self.model(index).check_read(page as usize, 0, &bytes);
        }
    }

    pub fn read(&mut self, index: usize) {
        let (file, page) = (self.handle(index), self.some_page(index));
        self.trace(format_args!("{index}: read {page}"));
        match self.random.u8(..6) {
            0 => {
                let copy = file.read_optimistic(page, |view| {
                    let mut copy = vec![0; file.page_len()];
                    view.copy_to(0, &mut copy);
                    copy
                });
                self.check_read(index, page, copy);
            }
            1 => {
                if let Some(outcome) = file.try_read(page).transpose() {
                    self.check_read(index, page, outcome);
                }
            }
            _ => self.check_read(index, page, file.read(page)),
        }
    }

    pub fn write(&mut self, index: usize) {
        let (file, page) = (self.handle(index), self.some_page(index));
        let way = self.random.u8(..6);
        let overwrites = way < 2;
        self.trace(format_args!(
            "{index}: write {page}, overwriting: {overwrites}"
        ));
        let outcome = match way {
            _ if overwrites => file.overwrite(page),
            2 => file.read(page).and_then(|guard| match guard.upgrade()? {
                Upgrade::Unchanged(guard) | Upgrade::MayHaveChanged(guard) => Ok(guard),
            }),
            3 => file.optimistic(page).and_then(|seen| {
                let guard = seen.upgrade()?;
                Ok(guard.expect("nobody else has touched the page"))
            }),
            _ => file.write(page),
        };
        let Some(guard) = self.allow(outcome) else {
            return;
        };
        if overwrites {
            self.model(index)
                .write(page as usize, 0, &vec![0; guard.len()], None);
        }
        let guard = self.change(index, guard);
        // A miss under a guard, so that write-back meets a page that it cannot have.
        let other = self.some_page(index);
        if self.random.u8(..6) == 0 && other != page && self.pool.frames() > 1 {
            self.check_read(index, other, file.read(other));
            self.check_oldest_lsn(index);
        }
        drop(guard);
    }

    pub fn append(&mut self, index: usize) {
        let (file, model) = (self.handle(index), &self.files[index].model);
        let (first, page_len) = (model.page_count(), model.page_len());
        let end = model.most_pages().min(first + self.random.usize(1..6));
        for page in first..end {
            self.trace(format_args!("{index}: append {page}"));
            let Some(guard) = self.allow(file.append()) else {
                // It may have got as far as completing the last page.
                if file.len() != self.model(index).len() as u64 {
                    self.model(index).set_len(page * page_len);
                }
                return assert_eq!(file.len(), self.model(index).len() as u64);
            };
            assert_eq!(
                (guard.page(), file.page_count()),
                (page as u64, page as u64 + 1)
            );
            self.model(index).set_len((page + 1) * page_len);
            self.model(index).write(page, 0, &vec![0; page_len], None);
            self.tally.add("page appended", 1);
            if self.random.u8(..4) > 0 {
                drop(self.change(index, guard));
            }
        }
    }

    fn change<'g>(&mut self, index: usize, mut guard: WriteGuard<'g>) -> WriteGuard<'g> {
        let (page, page_len) = (guard.page() as usize, guard.len());
        self.model(index).check_read(page, 0, &guard);
        let len = self.model(index).len().max((page + 1) * page_len);
        self.model(index).set_len(len);

        let some_sector = self.random.usize(..page_len) / SECTOR_BYTES * SECTOR_BYTES;
        let start = self.pick(&[0, some_sector]);
        let end = self.pick(&[page_len, page_len.min(some_sector + SECTOR_BYTES)]);
        let mut bytes = self.some_bytes(end - start);
        let lsn = (self.files[index].is_logged && self.random.u8(..8) > 0).then(|| {
            self.last_lsn += 1;
            for sector in bytes.chunks_mut(SECTOR_BYTES) {
                mark(sector, self.last_lsn);
            }
            guard.set_lsn(self.last_lsn);
            self.last_lsn
        });
        guard[start..end].copy_from_slice(&bytes);
        self.model(index).write(page, start, &bytes, lsn);
        guard
    }

    pub fn write_at(&mut self, index: usize) {
        let (file, model) = (self.handle(index), &self.files[index].model);
        let (page_len, len_before) = (model.page_len(), model.len());
        let limit = model.most_pages() * page_len;
        let mut start = self.random.usize(..limit.min(len_before + page_len));
        let mut end = limit.min(start + self.random.usize(1..4 * page_len));
        // After a lost write the model cannot know what the rest of a page holds.
        if self.misdirects {
            (start, end) = (start - start % page_len, end.next_multiple_of(page_len));
        }
        let len_after = len_before.max(match model.protection {
            Protection::Plain => end,
            _ => end.next_multiple_of(page_len),
        });
        self.trace(format_args!("{index}: write bytes {start}..{end}"));
        let bytes = self.some_bytes(end - start);
        let succeeded = self.allow(file.write_at(start as u64, &bytes)).is_some();
        let model = self.model(index);
        if succeeded || file.len() != len_before as u64 {
            model.set_len(len_after);
        }
        assert_eq!(file.len(), model.len() as u64);
        let pieces: Vec<_> = pieces(start..end, page_len).collect();
        for (page, offset, part) in pieces {
            if succeeded {
                model.write(page, offset, &bytes[part], None);
            } else if part.end < bytes.len() && model.len() == len_after {
                model.perhaps_write(page, offset, &bytes[part]);
            }
        }
    }

    pub fn read_at(&mut self, index: usize) {
        let (file, len) = (self.handle(index), self.model(index).len());
        let start = self.random.usize(..len);
        let end = len.min(start + self.random.usize(1..5 * file.page_len()));
        self.trace(format_args!("{index}: read bytes {start}..{end}"));
        let mut bytes = vec![0xee; end - start];
        if self.allow(file.read_at(start as u64, &mut bytes)).is_some() {
            for (page, offset, part) in pieces(start..end, file.page_len()) {
                self.model(index).check_read(page, offset, &bytes[part]);
            }
        }
    }

    /// May stop early, with reads in flight.
    pub fn stream(&mut self, index: usize) {
        let (file, pages) = (self.handle(index), self.some_pages(index));
        let wanted = self.random.usize(..2 * pages.len());
        self.trace(format_args!("{index}: stream {wanted} of {pages:?}"));
        let mut stream = file.stream(pages.clone()).depth(self.random.usize(1..10));
        stream.start();
        for &page in pages.iter().take(wanted) {
            self.check_read(index, page, stream.next().unwrap());
        }
    }

    pub fn prefetch(&mut self, index: usize) {
        let pages = self.some_pages(index);
        self.trace(format_args!("{index}: prefetch {pages:?}"));
        self.allow(self.handle(index).prefetch(pages));
    }

    /// Only while no page is dirty: a future that needs a victim written starts a thread.
    pub fn drop_futures(&mut self, index: usize) {
        if self.model(index).len() == 0 {
            return;
        }
        let (file, pages) = (self.handle(index), self.some_pages(index));
        self.trace(format_args!("{index}: futures for {pages:?}"));
        let mut context = Context::from_waker(Waker::noop());
        let mut pending = Vec::new();
        for page in pages {
            let mut future = Box::pin(file.read_async(page));
            match future.as_mut().poll(&mut context) {
                Poll::Ready(outcome) => self.check_read(index, page, outcome),
                Poll::Pending => pending.push(future),
            }
        }
        let page = self.some_page(index);
        let mut writer = Box::pin(file.write_async(page));
        match writer.as_mut().poll(&mut context) {
            Poll::Ready(outcome) => {
                drop(self.allow(outcome).map(|guard| self.change(index, guard)))
            }
            Poll::Pending => self.tally.add("future dropped", 1),
        }
        self.tally.add("future dropped", pending.len() as u64);
    }

    pub fn set_len(&mut self, index: usize) {
        let (file, model) = (self.handle(index), &self.files[index].model);
        let pages = self.random.usize(..=model.most_pages());
        let mut len = pages * model.page_len();
        let outcome = if model.protection == Protection::Plain && self.random.bool() {
            len = match self.random.bool() {
                true => self.random.usize(..=len),
                false => self
                    .random
                    .usize(model.len().saturating_sub(700)..=model.len()),
            };
            file.set_len(len as u64)
        } else {
            file.set_page_count(pages as u64)
        };
        self.trace(format_args!("{index}: set the length to {len}"));
        if self.allow(outcome).is_some() {
            self.model(index).set_len(len);
        }
        assert_eq!(file.len(), self.model(index).len() as u64);
    }

    pub fn discard(&mut self, index: usize) {
        let (file, count) = (self.handle(index), self.model(index).page_count());
        let start = self.random.usize(..=count);
        let end = count.min(start + self.random.usize(1..8));
        self.trace(format_args!("{index}: discard {start}..{end}"));
        let succeeded = self.allow(file.discard(start as u64..end as u64)).is_some();
        let zeros = vec![0; file.page_len()];
        for page in start..end {
            match succeeded {
                true => self.model(index).write(page, 0, &zeros, None),
                false => self.model(index).perhaps_write(page, 0, &zeros),
            }
        }
    }

    pub fn resize(&mut self) {
        let (before, wanted) = (self.pool.frames(), self.random.usize(1..=self.max_frames));
        self.trace(format_args!("resize to {wanted}"));
        let frames = self
            .allow(self.pool.resize(wanted))
            .map_or(before, |()| wanted);
        assert_eq!(self.pool.frames(), frames);
    }
}
