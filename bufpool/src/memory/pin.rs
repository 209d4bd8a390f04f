//! Pins, which keep a page resident with no latch, and holds, which also keep its changes back.
//!
//! A held page has a copy of its bytes from before the hold, and write-back is only ever shown that
//! copy. So no route to the device needs to know of holds.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::state::{HELD, INTERNAL, PINNED};
use super::{Claim, Memory, Standing, WriteLatch, try_table};
use crate::error::Result;
use crate::ids::{FileId, FrameId, PageKey, Resident};
use crate::sync::{AtomicU32, AtomicUsize, Mutex, MutexGuard, Ordering::SeqCst};

/// One for each core of a 64-core machine.
const MOST_STRIPES: usize = 64;
const GONE: u32 = u32::MAX;

type Stripe = BTreeMap<PageKey, Entry>;

/// The pinned pages. A frame's `PINNED` and `HELD` flags change only under its page's stripe lock.
pub(super) struct Pins {
    stripes: Box<[CachePadded<Mutex<Stripe>>]>,
    holds: CachePadded<AtomicUsize>,
}

struct Entry {
    pins: usize,
    frame: Arc<AtomicU32>,
    hold: Option<Hold>,
}

struct Hold {
    before: Arc<[u8]>,
    /// The lowest and highest log numbers of the changes since.
    lsns: Option<(u64, u64)>,
}

/// Keeps a page from being evicted. It gives no access to the bytes.
pub(crate) struct Pin {
    memory: Arc<Memory>,
    key: PageKey,
    /// Shared by the page's pins, and `GONE` once it has been truncated, discarded or closed.
    frame: Arc<AtomicU32>,
}

impl Pins {
    pub fn new(frames: usize) -> Result<Self> {
        let stripes = frames.div_ceil(16).min(MOST_STRIPES);
        Ok(Self {
            stripes: try_table(stripes, CachePadded::default)?,
            holds: CachePadded::default(),
        })
    }

    fn lock(&self, key: PageKey) -> MutexGuard<'_, Stripe> {
        self.stripes[key.0 as usize % self.stripes.len()].lock()
    }

    fn with_hold<T>(&self, key: PageKey, work: impl FnOnce(&mut Hold) -> T) -> Option<T> {
        self.lock(key).get_mut(&key)?.hold.as_mut().map(work)
    }

    fn visit(&self, file: Option<FileId>, mut visit: impl FnMut(&Entry)) {
        let keys: RangeInclusive<PageKey> = match file {
            Some(file) => PageKey::new(file, 0)..=PageKey::new(file, PageKey::PAGE_LIMIT - 1),
            None => PageKey(0)..=PageKey::NONE,
        };
        for stripe in &self.stripes {
            let stripe = stripe.lock();
            (stripe.range(keys.clone())).for_each(|(_, entry)| visit(entry));
        }
    }

    fn note_ended(&self, hold: Option<Hold>) {
        if hold.is_some() {
            self.holds.fetch_sub(1, SeqCst);
        }
    }
}

impl Memory {
    /// Pins a tracked page whatever guards it has. Fails if it has gone, or the pool has claimed it.
    pub fn pin(self: &Arc<Self>, page: Resident) -> Option<Pin> {
        let mut stripe = self.pins.lock(page.key);
        loop {
            let state = self.state_of(page)?;
            if state.has(INTERNAL) || state.standing() != Standing::Tracked {
                return None;
            }
            // Even if the flag is set, since only the exchange proves that it was this page's.
            if self[page.frame].replace(state, state.with(PINNED)) {
                break;
            }
        }
        let entry = stripe.entry(page.key).or_insert_with(|| Entry {
            pins: 0,
            frame: Arc::new(AtomicU32::new(page.frame.0)),
            hold: None,
        });
        entry.pins += 1;
        Some(Pin {
            memory: self.clone(),
            key: page.key,
            frame: entry.frame.clone(),
        })
    }

    /// How many pages are pinned, and how many of those are held, in one file or in all.
    pub fn count_pins(&self, file: Option<FileId>) -> (usize, usize) {
        let (mut pinned, mut held) = (0, 0);
        self.pins.visit(file, |entry| {
            pinned += 1;
            held += usize::from(entry.hold.is_some());
        });
        (pinned, held)
    }

    /// The lowest log number of the file's held changes. A number is given to write-back before it
    /// leaves here, so ask here first.
    pub fn oldest_held_lsn(&self, file: FileId) -> Option<u64> {
        let mut oldest = None;
        if self.pins.holds.load(SeqCst) > 0 {
            self.pins.visit(Some(file), |entry| {
                let lsns = entry.hold.as_ref().and_then(|hold| hold.lsns);
                oldest = oldest.into_iter().chain(lsns.map(|lsns| lsns.0)).min();
            });
        }
        oldest
    }

    /// What the device may be given in place of a held page. The caller keeps writers out.
    pub(super) fn bytes_before_hold(&self, frame: FrameId) -> Option<Arc<[u8]>> {
        let before = |hold: &mut Hold| hold.before.clone();
        (self[frame].state().has(HELD)).then(|| self.pins.with_hold(self[frame].key(), before))?
    }
}

impl Pin {
    pub fn page_number(&self) -> u64 {
        self.key.page()
    }

    /// Where the page is, unless it has been taken from under the pin.
    #[inline]
    pub fn frame(&self) -> Option<FrameId> {
        Some(FrameId(self.frame.load(SeqCst))).filter(|frame| frame.0 != GONE)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut stripe = self.memory.pins.lock(self.key);
        let (Some(frame), Some(entry)) = (self.frame(), stripe.get_mut(&self.key)) else {
            return;
        };
        entry.pins -= 1;
        if entry.pins == 0 {
            debug_assert!(entry.hold.is_none(), "a hold ends before its pin");
            stripe.remove(&self.key);
            self.memory[frame].update(|state| state.without(PINNED));
            drop(stripe);
            self.memory.room().notify();
        }
    }
}

impl WriteLatch<'_> {
    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.frame.state().has(HELD)
    }

    /// Holds a pinned page that is not held yet.
    pub fn begin_hold(&mut self) {
        let (pins, key) = (&self.0.memory.pins, self.page().key);
        let hold = Hold {
            before: Arc::from(&*self.whole_frame()),
            lsns: None,
        };
        let mut stripe = pins.lock(key);
        if let Some(entry) = stripe.get_mut(&key) {
            pins.holds.fetch_add(1, SeqCst);
            pins.note_ended(entry.hold.replace(hold));
            self.0.frame.update(|state| state.with(HELD));
        }
    }

    /// Keeps the number of a held change until the hold ends.
    pub fn note_held_lsn(&self, lsn: u64) {
        self.0.memory.pins.with_hold(self.page().key, |hold| {
            let (oldest, newest) = hold.lsns.unwrap_or((lsn, lsn));
            hold.lsns = Some((oldest.min(lsn), newest.max(lsn)));
        });
    }

    /// Undoes the held changes.
    pub fn restore_held(&mut self) {
        let (memory, key) = (self.0.memory, self.page().key);
        if let Some(before) = memory.bytes_before_hold(self.0.id()) {
            self.whole_frame().copy_from_slice(&before);
            memory.pins.with_hold(key, |hold| hold.lsns = None);
        }
    }

    /// Ends the hold. If there are changes, `pass_on` gets their lowest and highest numbers while
    /// [`Memory::oldest_held_lsn`] still counts them.
    pub fn end_hold(&mut self, pass_on: impl FnOnce(&mut Self, Option<(u64, u64)>)) {
        let (pins, key, frame) = (&self.0.memory.pins, self.page().key, self.0.frame);
        let Some((before, lsns)) = pins.with_hold(key, |hold| {
            frame.update(|state| state.without(HELD));
            (hold.before.clone(), hold.lsns)
        }) else {
            return;
        };
        if lsns.is_some() || *before != *self.whole_frame() {
            pass_on(self, lsns);
        }
        let hold = (pins.lock(key).get_mut(&key)).and_then(|entry| entry.hold.take());
        pins.note_ended(hold);
    }
}

impl Claim<'_> {
    /// Zeroes the page from `offset` on, in a way that dropping held changes does not undo.
    pub fn zero_from(&mut self, offset: usize) {
        self[offset..].fill(0);
        if self.state().has(HELD) {
            let zero = |hold: &mut Hold| Arc::make_mut(&mut hold.before)[offset..].fill(0);
            self.memory.pins.with_hold(self.page().key, zero);
        }
    }

    /// `target` has just been given this frame's page.
    pub(super) fn pass_pins_to(&mut self, target: &Claim<'_>) {
        let (memory, key) = (self.memory, target.page().key);
        let stripe = memory.pins.lock(key);
        if let Some(entry) = stripe.get(&key) {
            let flags = PINNED | if entry.hold.is_some() { HELD } else { 0 };
            memory[self.frame].update(|state| state.without(flags));
            memory[target.frame].update(|state| state.with(flags));
            entry.frame.store(target.frame.0, SeqCst);
        }
    }

    /// Ends the pins and the hold of a page that is about to go.
    pub(super) fn revoke_pins(&mut self) {
        let (pins, key) = (&self.memory.pins, self.page().key);
        let mut stripe = pins.lock(key);
        if let Some(entry) = stripe.remove(&key) {
            entry.frame.store(GONE, SeqCst);
            pins.note_ended(entry.hold);
        }
    }
}
