//! A page that is held back while the pool is given every reason to write it.

use bufpool::sim::SECTOR_BYTES;

use super::log::mark;
use super::world::World;

impl World<'_> {
    /// The model hears of the change only when it is kept, and so objects if the disk has it sooner.
    pub fn hold(&mut self, index: usize) {
        let (file, page) = (self.handle(index), self.some_page(index));
        self.trace(format_args!("{index}: hold {page}"));
        let Some(held) = self.allow(file.hold(page)) else {
            return;
        };
        let len = (self.model(index).len()).max((page as usize + 1) * file.page_len());
        self.model(index).set_len(len);
        let Some(mut guard) = self.allow(held.write()) else {
            return;
        };
        self.model(index).check_read(page as usize, 0, &guard);
        let mut bytes = self.some_bytes(guard.len());
        if self.files[index].is_logged {
            self.last_lsn += 1;
            (bytes.chunks_mut(SECTOR_BYTES)).for_each(|sector| mark(sector, self.last_lsn));
            guard.set_lsn(self.last_lsn);
            self.held_lsn = Some(self.last_lsn);
        }
        let is_change = self.held_lsn.is_some() || *guard != *bytes;
        guard.copy_from_slice(&bytes);
        drop(guard);
        for _ in 0..self.random.u8(..6) {
            let other = self.some_page(index);
            match self.random.u8(..6) {
                0 => self.flush(index),
                1 => self.write_back(index),
                2 => self.resize(),
                _ if other == page || self.pool.frames() == 1 => {}
                _ => self.check_read(index, other, file.read(other)),
            }
            self.check_oldest_lsn(index);
        }
        assert_eq!(*held.read().unwrap(), *bytes);
        let lsn = self.held_lsn.take();
        if self.random.bool() && is_change {
            held.keep_changes().unwrap();
            self.model(index).write(page as usize, 0, &bytes, lsn);
            self.tally.add("held changes kept", 1);
        } else {
            held.drop_changes();
            self.check_read(index, page, file.read(page));
            self.tally.add("held changes dropped", 1);
        }
    }
}
