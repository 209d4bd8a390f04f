//! One attempt to latch a page, as steps that never block. A thread or a future drives them.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use blockdev::Request;

use super::CachedFile;
use super::allocate::{Patience, Shortage};
use super::frame_line::Place;
use super::load::ReadBatch;
use super::wait::Obstacle;
use crate::error::{Error, ErrorKind, Result};
use crate::ids::{FrameId, PageKey, Resident};
use crate::memory::state::{CROWDED, LOADING};
use crate::memory::{Claim, Contender, Found, ReadLatch, Standing, State, WriteLatch};
use crate::recorder::Use;

/// A miss that waits for a write may run out of patience, or be left a clean page by a guard whose
/// drop tells nobody. This is long beside a healthy batch, and short beside a log that is stuck.
pub(super) const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);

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
    /// A write to a new last page.
    Append,
}

impl Intent {
    fn is_exclusive(self) -> bool {
        matches!(self, Self::Write | Self::Overwrite | Self::Append)
    }
}

/// A latch that an acquisition took, in the mode of its intent.
pub(super) enum Latch<'a> {
    Shared(ReadLatch<'a>),
    /// With whether the page has just been made of zeros.
    Exclusive(WriteLatch<'a>, bool),
}

impl<'a> Latch<'a> {
    pub fn shared(self) -> ReadLatch<'a> {
        match self {
            Self::Shared(latch) => latch,
            Self::Exclusive(latch, _) => latch.downgrade(),
        }
    }

    pub fn exclusive(self) -> (WriteLatch<'a>, bool) {
        match self {
            Self::Exclusive(latch, is_new) => (latch, is_new),
            Self::Shared(_) => unreachable!("a write intent takes the exclusive latch"),
        }
    }
}

pub(super) enum Step<'a> {
    Done(Latch<'a>),
    /// Submit these to the frame's queue, and then wait for the frame to leave this state.
    Read(Vec<Request>, FrameId, State),
    /// Dirty victims must be written before there is a frame.
    WriteVictims(Obstacle),
    Wait(Obstacle),
    /// Step again at that time, if not before.
    WaitUntil(Obstacle, Option<Instant>),
    /// Let other tasks run, and step again.
    Yield,
}

pub(super) struct Acquisition<'a> {
    pub file: &'a CachedFile,
    pub key: PageKey,
    intent: Intent,
    contender: Contender<'a>,
    /// The frame that this started a read into, and where that read leaves its error.
    own_read: Option<(FrameId, Arc<OnceLock<Error>>)>,
    patience: Patience,
    pub place: Place<'a>,
}

impl<'a> Acquisition<'a> {
    pub fn new(file: &'a CachedFile, page: u64, intent: Intent) -> Result<Self> {
        if intent.is_exclusive() {
            (file.store().check_writable()).map_err(|error| error.on_page(page))?;
        }
        file.store().check_page(page)?;
        Ok(Self::unchecked(file, page, intent))
    }

    pub fn unchecked(file: &'a CachedFile, page: u64, intent: Intent) -> Self {
        Self {
            file,
            key: file.file.key(page),
            intent,
            contender: Contender::new(&file.cache.memory, intent.is_exclusive()),
            own_read: None,
            patience: Patience::new(intent.is_exclusive()),
            place: Place::new(&file.cache),
        }
    }

    /// Drives the steps on this thread.
    pub fn block(mut self) -> Result<Latch<'a>> {
        let (cache, writeback) = (&*self.file.cache, self.file.writeback());
        loop {
            match self.step(Standing::Awaited)? {
                Step::Done(latch) => return Ok(latch),
                Step::Read(mut requests, frame, seen) => {
                    _ = cache.await_read(frame, seen, &mut requests)
                }
                Step::WriteVictims(obstacle) if writeback.writes_in_background() => {
                    writeback.demand_writers()?;
                    cache.sleep_on(obstacle, Some(Instant::now() + LOOK_AGAIN_AFTER));
                }
                Step::WriteVictims(_) if writeback.write_victims() => {}
                Step::WriteVictims(obstacle) | Step::Wait(obstacle) => cache.wait_out(obstacle),
                Step::WaitUntil(obstacle, deadline) => cache.sleep_on(obstacle, deadline),
                Step::Yield => {}
            }
        }
    }

    /// Latches the page if that needs no wait of any kind.
    pub fn if_free(mut self) -> Result<Option<Latch<'a>>> {
        while let Some(found) = self.file.find_loaded(self.key.page())
            && self.contender.may_latch(found.page().frame, found.state())
        {
            if let Some(latch) = self.latch(found)? {
                return Ok(Some(latch));
            }
        }
        Ok(None)
    }

    /// Latches the page if that needs no device read.
    pub fn if_resident(mut self) -> Result<Option<Latch<'a>>> {
        while let Some(found) = self.file.find_loaded(self.key.page()) {
            match self.contend(found)? {
                Some(Step::Done(latch)) => return Ok(Some(latch)),
                Some(Step::Wait(obstacle)) => self.file.cache.wait_out(obstacle),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Goes as far as it can without waiting. A frame that it reads into gets `standing`.
    pub fn step(&mut self, standing: Standing) -> Result<Step<'a>> {
        loop {
            let step = if self.intent == Intent::Append {
                self.step_to_append(standing)?
            } else if let Some(found) = self.file.pages.find(self.key.page()) {
                self.place.leave();
                self.contend(found)?
            } else {
                self.miss(standing)?
            };
            if let Some(step) = step {
                return Ok(step);
            }
        }
    }

    /// `None`, here and below, means that a race was lost and the page must be looked up again.
    fn contend(&mut self, found: Found<'a>) -> Result<Option<Step<'a>>> {
        let frame = found.page().frame;
        if self.contender.may_latch(frame, found.state()) {
            return Ok(self.latch(found)?.map(Step::Done));
        }
        let announced = self.contender.announce(frame, found.state());
        Ok(announced.map(|state| Step::Wait(Obstacle::Frame(frame, state))))
    }

    fn latch(&mut self, found: Found<'a>) -> Result<Option<Latch<'a>>> {
        if found.state().has(CROWDED) {
            let message = "a page can have at most 32768 guards";
            let error = self.file.store().error(ErrorKind::InvalidArgument, message);
            return Err(error.on_page(self.key.page()));
        }
        let latch = match self.intent.is_exclusive() {
            true => found
                .try_write()
                .map(|latch| Latch::Exclusive(latch, false)),
            false => found
                .try_read(self.intent != Intent::Peek)
                .map(Latch::Shared),
        };
        Ok(latch.inspect(|_| {
            self.contender.withdraw();
            // A page that a stream requested for a write is one end of a range being overwritten.
            let is_a_streams =
                found.state().standing() == Standing::Requested && self.own_read.is_none();
            match self.intent {
                Intent::Peek => {}
                Intent::Read => self.file.note_use(found, Use::Read, true),
                Intent::Write => self.file.note_use(found, Use::Write, !is_a_streams),
                Intent::ReadMidStream => self.file.note_use(found, Use::Read, false),
                Intent::Overwrite | Intent::Append => self.file.note_use(found, Use::Write, false),
            }
        }))
    }

    fn miss(&mut self, standing: Standing) -> Result<Option<Step<'a>>> {
        let (file, page) = (self.file, self.key.page());
        self.contender.withdraw();
        // A failed read leaves its error before it takes the page out of the table.
        if let Some((_, failure)) = self.own_read.take()
            && let Some(error) = failure.get()
        {
            return Err(error.clone());
        }
        if file.fence.covers(page) {
            self.place.leave();
            let wait = Step::Wait(Obstacle::Room(file.cache.memory.room().listen()));
            return Ok(file.fence.covers(page).then_some(wait));
        }
        file.store().check_page(page)?;
        let claim = match self.take_frame(standing)? {
            Ok(claim) => claim,
            Err(step) => return Ok(step),
        };
        if self.intent == Intent::Overwrite {
            return self.overwrite_absent(claim);
        }
        let mut batch = ReadBatch::new(file, 1);
        let Some((frame, loading)) = batch.add(page, claim, standing) else {
            return Ok(None);
        };
        let failure = Arc::new(OnceLock::new());
        self.own_read = Some((frame, failure.clone()));
        let requests = batch.into_requests(Some(failure));
        Ok(Some(Step::Read(requests, frame, loading)))
    }

    /// An empty frame, or what to do before asking again.
    pub fn take_frame(
        &mut self,
        standing: Standing,
    ) -> Result<Result<Claim<'a>, Option<Step<'a>>>> {
        let (file, page) = (self.file, self.key.page());
        if let Some(wait) = self.place.await_turn() {
            return Ok(Err(Some(wait)));
        }
        let access = file.access(self.key);
        let step = match file.cache.allocate(access, standing, &mut self.patience) {
            Ok(claim) => {
                self.place.leave();
                return Ok(Ok(claim));
            }
            Err(Shortage::Dirty(ticket)) => Step::WriteVictims(Obstacle::Room(ticket)),
            Err(Shortage::Yield) => Step::Yield,
            Err(Shortage::Busy(ticket)) => Step::Wait(Obstacle::Room(ticket)),
            // Another miss on this page may have taken the last frame.
            Err(Shortage::Failed(_)) if file.pages.find(page).is_some() => return Ok(Err(None)),
            Err(Shortage::Failed(error)) if error.path().is_some() => return Err(error),
            Err(Shortage::Failed(error)) => {
                let may_pass = matches!(error.kind(), ErrorKind::AllFramesPinned { .. });
                let wait = may_pass.then(|| self.place.await_frame()).flatten();
                wait.ok_or_else(|| error.in_file(file.store().path()).on_page(page))?
            }
        };
        Ok(Err(Some(step)))
    }

    fn overwrite_absent(&mut self, claim: Claim<'a>) -> Result<Option<Step<'a>>> {
        let (file, page) = (self.file, self.key.page());
        let Some(mut claim) = file.enter_in_table(page, claim) else {
            return Ok(None);
        };
        // The frame holds another page's bytes, so from here the write must go through. A close
        // that starts after this check finds the frame, and waits for it.
        if let Err(error) = file.store().check_writable() {
            claim.empty();
            return Err(error.on_page(page));
        }
        Ok(Some(self.make_zeroed(claim)))
    }

    /// Ends with a dirty page of zeros in a frame that is in the table.
    pub fn make_zeroed(&self, claim: Claim<'a>) -> Step<'a> {
        let file = self.file;
        let mut latch = file.pages.hand_over(claim);
        latch.fill(0);
        file.writeback().note_change(&file.file, &latch);
        file.adopt(latch.page(), Standing::Awaited, Use::Overwrite, false);
        file.report_change(latch.page());
        Step::Done(Latch::Exclusive(latch, true))
    }
}

impl Drop for Acquisition<'_> {
    fn drop(&mut self) {
        if let Some((frame, _)) = self.own_read {
            let key = self.key;
            self.file.cache.abandon(Resident { key, frame });
        }
    }
}

impl CachedFile {
    pub fn is_resident(&self, page: u64) -> bool {
        self.find_loaded(page).is_some()
    }

    /// The page, unless it is absent or its read has yet to finish.
    fn find_loaded(&self, page: u64) -> Option<Found<'_>> {
        loop {
            let found = self.pages.find(page)?;
            if !found.state().has(LOADING) {
                return Some(found);
            } else if (self.cache).is_still_loading(found.page().frame, found.state()) {
                return None;
            }
        }
    }
}
