//! One attempt to latch a page, as steps that never block. A thread or a future drives them.

use std::sync::{Arc, OnceLock};

use blockdev::Request;

use crate::api::file::File;
use crate::api::guard::{ReadGuard, WriteGuard};
use crate::cache::allocate::{Patience, Shortage};
use crate::cache::load::ReadBatch;
use crate::cache::wait::Obstacle;
use crate::error::{Error, ErrorKind, Result};
use crate::ids::{FrameId, PageKey, Resident};
use crate::memory::frames::{Contender, Standing, State};
use crate::memory::state::{CROWDED, EXCLUSIVE, INTERNAL};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Read,
    /// A read by a stream that has more pages to come.
    ReadMidStream,
    /// A read that the policy does not hear of.
    Peek,
    Write,
    /// A write that will replace every byte.
    Overwrite,
}

impl Intent {
    fn is_exclusive(self) -> bool {
        matches!(self, Self::Write | Self::Overwrite)
    }
}

/// A latch that an acquisition took, in the mode of its intent.
pub(crate) enum Latch<'a> {
    Shared(ReadGuard<'a>),
    Exclusive(WriteGuard<'a>),
}

pub(crate) enum Step<'a> {
    Done(Latch<'a>),
    /// Submit these to the frame's queue, and then wait for the frame to leave this state.
    Read(Vec<Request>, FrameId, State),
    /// Dirty victims must be written before there is a frame.
    Wash(Obstacle),
    Wait(Obstacle),
    /// Let other tasks run, and step again.
    Yield,
}

pub(crate) struct Acquisition<'a> {
    pub(crate) file: &'a File,
    key: PageKey,
    intent: Intent,
    contender: Contender<'a>,
    /// The frame that this started a read into, and where that read leaves its error.
    own_read: Option<(FrameId, Arc<OnceLock<Error>>)>,
    patience: Patience,
}

impl<'a> Acquisition<'a> {
    pub fn new(file: &'a File, page: u64, intent: Intent) -> Result<Self> {
        if intent.is_exclusive() {
            file.open()
                .check_writable()
                .map_err(|error| error.on_page(page))?;
        }
        file.open().check_page(page)?;
        Ok(Self {
            file,
            key: file.open().key(page),
            intent,
            contender: Contender::new(&file.shared.frames, intent.is_exclusive()),
            own_read: None,
            patience: Patience::default(),
        })
    }

    /// Drives the steps on this thread.
    pub fn block(mut self) -> Result<Latch<'a>> {
        let shared = &*self.file.shared;
        loop {
            match self.step(Standing::Awaited)? {
                Step::Done(latch) => return Ok(latch),
                Step::Read(mut requests, frame, seen) => {
                    _ = shared.await_read(frame, seen, &mut requests)
                }
                Step::Wash(_) if shared.wash() => {}
                Step::Wash(obstacle) | Step::Wait(obstacle) => shared.wait_out(obstacle),
                Step::Yield => {}
            }
        }
    }

    /// Latches the page if that needs no wait of any kind.
    pub fn if_free(mut self) -> Result<Option<Latch<'a>>> {
        while let Some((frame, state)) = self.find_loaded() {
            if !self.contender.may_latch(frame, state) {
                break;
            }
            if let Some(latch) = self.latch(frame, state)? {
                return Ok(Some(latch));
            }
        }
        Ok(None)
    }

    /// Latches the page if that needs no device read.
    pub fn if_resident(mut self) -> Result<Option<Latch<'a>>> {
        while let Some((frame, state)) = self.find_loaded() {
            match self.contend(frame, state)? {
                Some(Step::Done(latch)) => return Ok(Some(latch)),
                Some(Step::Wait(obstacle)) => self.file.shared.wait_out(obstacle),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Goes as far as it can without waiting. A frame that it reads into gets `standing`.
    pub(crate) fn step(&mut self, standing: Standing) -> Result<Step<'a>> {
        loop {
            let step = match self.find() {
                Some((frame, state)) => self.contend(frame, state)?,
                None => self.miss(standing)?,
            };
            if let Some(step) = step {
                return Ok(step);
            }
        }
    }

    fn find_loaded(&self) -> Option<(FrameId, State)> {
        self.file.shared.find_loaded(self.key)
    }

    fn find(&self) -> Option<(FrameId, State)> {
        self.file
            .shared
            .table
            .find(&self.file.shared.frames, self.key)
    }

    /// `None`, here and below, means that a race was lost and the page must be looked up again.
    fn contend(&mut self, frame: FrameId, state: State) -> Result<Option<Step<'a>>> {
        if self.contender.may_latch(frame, state) {
            return Ok(self.latch(frame, state)?.map(Step::Done));
        }
        Ok(self
            .contender
            .announce(frame, state)
            .map(|state| Step::Wait(Obstacle::Frame(frame, state))))
    }

    fn latch(&mut self, frame: FrameId, state: State) -> Result<Option<Latch<'a>>> {
        if state.has(CROWDED) {
            let error = self.file.open().error(
                ErrorKind::InvalidArgument,
                "a page can have at most 32768 guards",
            );
            return Err(error.on_page(self.key.page()));
        }
        let mut latched = if self.intent.is_exclusive() {
            state.with(EXCLUSIVE)
        } else {
            state.with_reader()
        };
        if self.intent != Intent::Peek {
            latched = latched.with_standing(Standing::Tracked);
        }
        let won = self.file.shared.frames[frame].replace(state, latched);
        // SAFETY: the exchange took the latch that the intent calls for.
        Ok(won.then(|| unsafe { self.finish(frame, state.standing()) }))
    }

    /// # Safety
    /// The caller holds `frame`'s latch in the mode of the intent, and hands it over.
    unsafe fn finish(&mut self, frame: FrameId, standing: Standing) -> Latch<'a> {
        let slot = self.file.slot_of(frame);
        // SAFETY: passed on from the caller.
        let latch = unsafe {
            if self.intent.is_exclusive() {
                Latch::Exclusive(WriteGuard::new(self.file, slot))
            } else {
                Latch::Shared(ReadGuard::new(self.file, slot))
            }
        };
        self.contender.withdraw();
        let read_ahead = match self.intent {
            Intent::Peek => return latch,
            Intent::Read => true,
            // A page that a stream named for a write is one end of a range being overwritten.
            Intent::Write => standing != Standing::Named,
            Intent::ReadMidStream | Intent::Overwrite => false,
        };
        self.file.note_use(frame, self.key, standing, read_ahead);
        latch
    }

    fn miss(&mut self, standing: Standing) -> Result<Option<Step<'a>>> {
        let (shared, file, page) = (&*self.file.shared, self.file.open(), self.key.page());
        self.contender.withdraw();
        // A failed read leaves its error before it takes the page out of the table.
        if let Some((_, failure)) = self.own_read.take()
            && let Some(error) = failure.get()
        {
            return Err(error.clone());
        }
        if file.is_fenced(page) {
            let ticket = shared.room.listen();
            return Ok(file
                .is_fenced(page)
                .then_some(Step::Wait(Obstacle::Room(ticket))));
        }
        file.check_page(page)?;
        let frame = match shared.allocate(self.file.access(self.key), standing, &mut self.patience)
        {
            Ok(frame) => frame,
            Err(Shortage::Wash(ticket)) => return Ok(Some(Step::Wash(Obstacle::Room(ticket)))),
            Err(Shortage::Yield) => return Ok(Some(Step::Yield)),
            Err(Shortage::Busy(ticket)) => return Ok(Some(Step::Wait(Obstacle::Room(ticket)))),
            // Another miss on this page may have taken the last frame.
            Err(Shortage::Failed(_)) if self.find().is_some() => return Ok(None),
            Err(Shortage::Failed(error)) if error.path().is_some() => return Err(error),
            Err(Shortage::Failed(error)) => return Err(error.in_file(&file.path).on_page(page)),
        };
        if self.intent == Intent::Overwrite {
            return self.overwrite_absent(frame);
        }
        let mut batch = ReadBatch::new(file, 1);
        let Some(loading) = batch.add(page, frame, standing) else {
            return Ok(None);
        };
        let failure = Arc::new(OnceLock::new());
        self.own_read = Some((frame, failure.clone()));
        let requests = batch.into_requests(Some(failure));
        Ok(Some(Step::Read(requests, frame, loading)))
    }

    fn overwrite_absent(&mut self, frame: FrameId) -> Result<Option<Step<'a>>> {
        let (shared, file) = (&*self.file.shared, self.file.open());
        if !file.file_frame(self.key.page(), frame) {
            return Ok(None);
        }
        // The frame holds another page's bytes, so from here the write must go through. A close
        // that starts after this check finds the frame, and waits for it.
        if let Err(error) = file.check_writable() {
            shared.table.remove(&shared.frames, frame);
            shared.free_frame(frame);
            return Err(error.on_page(self.key.page()));
        }
        shared.frames.release(frame, |state| {
            state.without(INTERNAL).with_standing(Standing::Tracked)
        });
        // SAFETY: the pool's exclusive latch has just become the caller's.
        let mut guard: WriteGuard<'a> = unsafe { self.finish(frame, Standing::Awaited) }.into();
        guard.fill(0);
        Ok(Some(Step::Done(Latch::Exclusive(guard))))
    }
}

impl Drop for Acquisition<'_> {
    fn drop(&mut self) {
        if let Some((frame, _)) = self.own_read {
            self.file.shared.abandon(Resident {
                key: self.key,
                frame,
            });
        }
    }
}

impl<'a> From<Latch<'a>> for ReadGuard<'a> {
    fn from(latch: Latch<'a>) -> Self {
        match latch {
            Latch::Shared(guard) => guard,
            Latch::Exclusive(guard) => guard.downgrade(),
        }
    }
}

impl<'a> From<Latch<'a>> for WriteGuard<'a> {
    fn from(latch: Latch<'a>) -> Self {
        match latch {
            Latch::Exclusive(guard) => guard,
            Latch::Shared(_) => unreachable!("a write intent takes the exclusive latch"),
        }
    }
}
