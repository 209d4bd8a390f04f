//! The steps that make promises about the disk, and those that call them in.

use bufpool::{ErrorKind, Pace};
use futures::executor::block_on;

use super::model::Protection;
use super::world::World;

/// Opens that may meet faults before the disk is left in peace.
const TROUBLED_OPENS: usize = 6;

impl World<'_> {
    /// A file that was never synced is gone after a power cut, which is as good as empty.
    fn durable_image(&self, index: usize) -> Vec<u8> {
        let image = self.disk.durable_image(&self.files[index].path);
        image.unwrap_or_default()
    }

    pub fn flush(&mut self, index: usize) {
        self.trace(format_args!("{index}: flush"));
        let file = self.handle(index);
        let outcome = match self.flushes_async && self.random.bool() {
            true => block_on(file.flush_async()),
            false => file.flush(),
        };
        drop(file);
        if self.allow(outcome).is_some() {
            self.note_flush(index);
            assert_eq!(self.handle(index).oldest_unflushed_lsn(), self.held_lsn);
            self.perhaps_rot(index);
        } else {
            self.note_failure_reported(index);
            let advanced = self.check_oldest_lsn(index);
            self.tally
                .add("oldest number advanced by a failed flush", advanced.into());
        }
    }

    fn note_flush(&mut self, index: usize) {
        assert!(
            !self.files[index].is_poisoned,
            "a poisoned file was flushed"
        );
        assert!(
            !self.witness().files[index].has_failed,
            "no flush reported the hook's failure"
        );
        for suspects in &mut self.unreported {
            suspects.retain(|&suspect| suspect != index);
            assert!(!suspects.is_empty(), "no flush reported a failed write");
        }
        let image = self.durable_image(index);
        self.model(index).check_flushed(image);
    }

    fn note_failure_reported(&mut self, index: usize) {
        self.witness().files[index].has_failed = false;
        self.unreported
            .retain(|suspects| !suspects.contains(&index));
    }

    pub fn checkpoint(&mut self) {
        self.trace(format_args!("checkpoint"));
        let outcome = match self.flushes_async && self.random.bool() {
            true => block_on(self.pool.checkpoint_async(u64::MAX)),
            false => self.pool.checkpoint(u64::MAX),
        };
        match self.allow(outcome) {
            Some(oldest) => {
                // Only a file that is closed can still need the log.
                assert!(oldest == u64::MAX || self.files.iter().any(|file| file.handle.is_none()));
                self.note_checkpoint();
                let index = self.random.usize(..self.files.len());
                self.drop_futures(index);
            }
            None => (0..self.files.len()).for_each(|index| self.note_failure_reported(index)),
        }
    }

    pub fn write_back(&mut self, index: usize) {
        self.trace(format_args!("{index}: write back"));
        let outcome = self.handle(index).write_back();
        let path = self.files[index].path.clone();
        // It promises nothing across a power cut, which a hold's earlier steps may have met.
        if self.allow(outcome).is_some() && self.disk.power_cuts() == self.power_cuts {
            let image = self.disk.live_image(&path).unwrap();
            self.model(index).check_written(image);
        }
    }

    pub fn checkpoint_incrementally(&mut self) {
        let lsn = (self.last_lsn + 1).saturating_sub(self.random.u64(..8));
        let pace = Pace::new().depth(self.random.usize(1..6));
        self.trace(format_args!("checkpoint before {lsn}, at {pace:?}"));
        let Some(trim_to) = self.allow(self.pool.checkpoint_before(lsn, pace)) else {
            return (0..self.files.len()).for_each(|index| self.note_failure_reported(index));
        };
        assert_eq!(trim_to, lsn);
        for index in 0..self.files.len() {
            let (disk, path) = (self.disk.clone(), self.files[index].path.clone());
            let image = || disk.durable_image(&path).unwrap_or_default();
            let advanced = self.model(index).check_oldest_lsn(Some(trim_to), image);
            self.tally
                .add("incremental checkpoint advanced", advanced.into());
        }
    }

    pub fn note_checkpoint(&mut self) {
        (0..self.files.len()).for_each(|index| self.note_flush(index));
        if self.disk.power_cuts() == self.power_cuts {
            self.failures_at_checkpoint = self.failures();
            self.was_cramped = self.is_cramped;
        }
    }

    /// Returns whether the figure has moved past a change.
    pub fn check_oldest_lsn(&mut self, index: usize) -> bool {
        let Some(file) = &self.files[index].handle else {
            return false;
        };
        let oldest = file.oldest_unflushed_lsn();
        let (disk, path) = (self.disk.clone(), self.files[index].path.clone());
        let image = || disk.durable_image(&path).unwrap_or_default();
        self.model(index).check_oldest_lsn(oldest, image)
    }

    /// Flips a bit of a page that has just been flushed.
    fn perhaps_rot(&mut self, index: usize) {
        if self.files[index].model.protection == Protection::Plain || self.random.u8(..4) > 0 {
            return;
        }
        let image = self.durable_image(index);
        if let Some(at) = self.random.choice(0..image.len()) {
            let page = at / self.page_size;
            // A second flip could undo the first.
            if self.model(index).may_be_reported_damaged(page) {
                return;
            }
            self.trace(format_args!("{index}: page {page} rots"));
            let rotten = [image[at] ^ (1 << self.random.u8(..8))];
            self.disk
                .damage(&self.files[index].path, at as u64, &rotten)
                .unwrap();
            self.model(index).rot(page);
            self.tally.add("bit rot", 1);
        }
    }

    pub fn cut_power_in_flush(&mut self, index: usize) {
        self.disk.power_cut_after(self.random.u64(..10));
        self.flush(index);
        self.tally.add(
            "power cut in a flush",
            self.disk.power_cuts() - self.power_cuts,
        );
    }

    pub fn close(&mut self, index: usize) {
        let Some(file) = self.files[index].handle.take() else {
            return;
        };
        let spare = self.random.bool().then(|| file.clone());
        self.trace(format_args!(
            "{index}: close, with a spare handle: {}",
            spare.is_some()
        ));
        let closed = file.close();
        drop(file);
        if self.allow(closed).is_some() {
            return self.note_flush(index);
        }
        self.note_failure_reported(index);
        self.tally.add("close failed", 1);
        // A page past any end, so that asking changes nothing.
        let is_open =
            |spare: &bufpool::File| spare.read(u64::MAX).unwrap_err().kind() != ErrorKind::Closed;
        self.files[index].handle = spare.filter(is_open);
        let stayed_open = self.files[index].handle.is_some();
        self.tally
            .add("close failed and left the file open", stayed_open.into());
    }

    /// Opens whatever is closed, starting over each time that the power goes.
    pub fn recover(&mut self) {
        for attempt in 0.. {
            if self.disk.power_cuts() > self.power_cuts {
                self.tally
                    .add("power cut in recovery", u64::from(attempt > 0));
                self.restart();
            }
            let Some(index) = self.files.iter().position(|file| file.handle.is_none()) else {
                return;
            };
            if attempt >= TROUBLED_OPENS {
                self.calm();
                assert!(
                    attempt < 3 * TROUBLED_OPENS,
                    "a healthy disk's file cannot be opened"
                );
            } else if self.files[index].crashed && self.random.u8(..6) == 0 {
                self.disk.power_cut_after(self.random.u64(..12));
            }
            self.open(index);
        }
    }

    fn restart(&mut self) {
        self.trace(format_args!("the power was cut"));
        self.power_cuts = self.disk.power_cuts();
        for file in &mut self.files {
            (file.handle, file.crashed) = (None, true);
        }
        // Otherwise the old pool goes on, and must have forgotten the pages of its dead files.
        if self.random.u8(..4) == 0 {
            self.pool = self.builder.clone().build().unwrap();
        }
    }

    fn open(&mut self, index: usize) {
        self.trace(format_args!("{index}: open"));
        let (path, options) = (
            self.files[index].path.clone(),
            self.files[index].options.clone(),
        );
        let before = self.disk.live_image(&path).unwrap_or_default();
        let outcome = self.pool.open(&path, options);
        // A stray write can land on the side file's magic number. The way out is to remove it.
        if let Err(error) = &outcome
            && error.kind() == ErrorKind::InvalidArgument
            && self.model(index).lost_a_write
        {
            return self.disk.remove(error.path().unwrap()).unwrap();
        }
        let Some(file) = self.allow(outcome) else {
            return;
        };
        self.note_failure_reported(index);
        self.model(index);
        let image = self.disk.live_image(&path).unwrap_or_default();
        let subject = &mut self.files[index];
        if image != before {
            let [before, after] =
                [before, image.clone()].map(|image| subject.model.count_damaged(image));
            self.tally
                .add("page repaired", before.saturating_sub(after) as u64);
        }
        subject
            .model
            .check_reopened(image, subject.crashed, self.tally);
        assert_eq!(file.len(), subject.model.len() as u64);
        (subject.handle, subject.crashed, subject.is_poisoned) = (Some(file), false, false);
    }
}
