//! Taking a range of pages out of everyone's reach, so that it can change on the device.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::CachedFile;
use super::wait::Obstacle;
use crate::error::Result;
use crate::ids::Resident;
use crate::memory::state::{DIRTY, HELD, LATCHED, WRITING};
use crate::memory::{Claim, Contender};
use crate::sync::{
    AtomicBool, AtomicU64, Mutex, MutexGuard, Ordering::SeqCst, RwLockReadGuard, spin_until, thread,
};

/// How long to wait for a guard, at first, before suspecting a deadlock and starting again.
const FIRST_PATIENCE: Duration = Duration::from_millis(2);
const NAP: Duration = Duration::from_micros(250);

/// Pages on which no miss may start.
///
/// A miss enters its frame in the table and then looks at the fence. Whoever raises the fence then
/// looks for frames. So at least one sees the other, even if the miss reads the two ends apart.
#[derive(Default)]
pub(super) struct Fence {
    start: AtomicU64,
    end: AtomicU64,
    /// Held to change the size, discard or close.
    turn: Mutex<()>,
    /// No append may start either, whichever pages are covered.
    is_up: AtomicBool,
    /// Held to append a page, and to raise the fence. So the length stands still behind a fence.
    file_end: Mutex<()>,
}

impl Fence {
    pub fn covers(&self, page: u64) -> bool {
        page < self.end.load(SeqCst) && page >= self.start.load(SeqCst)
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(SeqCst)
    }

    pub fn lock_end(&self) -> MutexGuard<'_, ()> {
        self.file_end.lock()
    }

    fn raise(&self) {
        let _end = self.lock_end();
        self.is_up.store(true, SeqCst);
    }

    fn set(&self, pages: &Range<u64>) {
        self.start.store(pages.start, SeqCst);
        self.end.store(pages.end, SeqCst);
    }
}

/// A fenced range whose resident pages are all claimed. Dropping it lets go of what is left.
pub(super) struct Fenced<'a> {
    file: &'a CachedFile,
    claims: Vec<Claim<'a>>,
    _turn: MutexGuard<'a, ()>,
    /// A page that moved after it was listed would escape.
    _no_moves: RwLockReadGuard<'a, ()>,
}

impl CachedFile {
    /// Waits for the guards and transfers on the pages that `choose` names. While it runs, and
    /// while the result lives, nothing else reshapes the file.
    pub(super) fn fence_off(&self, choose: impl Fn() -> Result<Range<u64>>) -> Result<Fenced<'_>> {
        let mut patience = FIRST_PATIENCE;
        loop {
            let _turn = self.fence.turn.lock();
            self.fence.raise();
            let mut fenced = Fenced {
                file: self,
                claims: Vec::new(),
                _turn,
                _no_moves: self.cache.memory.forbid_moves(),
            };
            let pages = choose()?;
            self.fence.set(&pages);
            let mut residents = self.pages.residents(pages).into_iter();
            let Some(held) = residents.find(|&page| !fenced.claim(page, patience)) else {
                return Ok(fenced);
            };
            // The guard's holder may be waiting for one of the other pages, or to grow the file.
            drop(fenced);
            let since = Instant::now();
            self.outwait_guards(held);
            // Longer than guards have been seen to take, so that no procession of them wins again.
            patience = (patience + since.elapsed()) * 2;
        }
    }

    /// Waits as a writer does, holding new guards back.
    fn outwait_guards(&self, page: Resident) {
        let memory = &self.cache.memory;
        let mut contender = Contender::new(memory, true);
        while let Some(state) = memory.state_of(page).filter(|state| state.guards() > 0) {
            contender.may_latch(page.frame, state);
            if let Some(state) = contender.announce(page.frame, state) {
                memory.wait_for_change(page.frame, state);
            }
        }
    }
}

impl Fenced<'_> {
    /// Claims a page if it is still there. Fails if guards keep it for longer than `patience`.
    fn claim(&mut self, page: Resident, patience: Duration) -> bool {
        let (cache, memory) = (&self.file.cache, &*self.file.cache.memory);
        let mut contender = Contender::new(memory, true);
        let mut waited = Duration::ZERO;
        while let Some(state) = memory.state_of(page) {
            if state.guards() > 0 {
                // The model checker has no clock, so there it gives up at once.
                if waited >= patience || cfg!(shuttle) {
                    return false;
                }
                contender.may_latch(page.frame, state);
                contender.announce(page.frame, state);
                if !spin_until(|| memory[page.frame].state().guards() == 0) {
                    thread::sleep(NAP);
                }
                waited += NAP;
            } else if state.has(LATCHED | WRITING) {
                cache.wait_out(Obstacle::Frame(page.frame, state));
            } else if let Some(claim) = memory.try_claim_despite_pins(page.frame, state) {
                self.claims.push(claim);
                break;
            }
        }
        true
    }

    pub fn any_dirty(&self) -> bool {
        self.claims.iter().any(|claim| claim.state().has(DIRTY))
    }

    /// A held page must stay, so the device is given it again as it was before the hold.
    pub fn make_held_pages_dirty(&mut self) {
        let CachedFile { cache, file, .. } = self.file;
        for claim in &mut self.claims {
            if claim.state().has(HELD) {
                cache.writeback.write_again(file, claim);
            }
        }
    }

    /// Zeroes a page from `offset` on, if it is resident.
    pub fn zero_from(&mut self, page: u64, offset: usize) {
        let mut claims = self.claims.iter_mut();
        if let Some(claim) = claims.find(|claim| claim.page().key.page() == page) {
            claim.zero_from(offset);
        }
    }

    /// Frees the frames that `should_go` picks by page number and dirtiness, changes and all.
    pub fn drop_pages(&mut self, should_go: impl Fn(u64, bool) -> bool) {
        let CachedFile { cache, file, .. } = self.file;
        let goes =
            |claim: &mut Claim<'_>| should_go(claim.page().key.page(), claim.state().has(DIRTY));
        for mut claim in self.claims.extract_if(.., goes) {
            cache.writeback.forget_changes(file, &claim);
            cache.untrack(&claim);
            cache.empty(&mut claim);
        }
    }
}

impl Drop for Fenced<'_> {
    fn drop(&mut self) {
        self.claims.clear();
        self.file.fence.set(&(0..0));
        self.file.fence.is_up.store(false, SeqCst);
        self.file.cache.memory.room().notify();
    }
}
