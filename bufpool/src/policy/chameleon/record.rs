//! All that is known of a page, in one word.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::clock::{HalfLife, Tick, age_ticks};
use crate::ids::FrameId;
use crate::memory::prefetch;

/// What one use adds to a count. The fraction below it lets counts decay smoothly.
pub(super) const ONE_USE: u32 = 32;
/// Uses closer together than this are one burst, such as a read and the write that follows it.
const BURST_TICKS: u32 = 4;
/// The shortest class of gaps ends at three times this, and each next class is four times as long.
const GAP_UNIT_TICKS: u32 = 16;

/// Where a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Untracked,
    /// Untracked, but still named in a queue, where its next page takes over the entry.
    Removed,
    Window,
    Main,
}

#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    max: u32,
}

/// The time of the last use.
const STAMP: Field = Field {
    shift: 0,
    max: 0xffff,
};
/// Decayed uses, as of the last. It stops just short of 16 uses.
const COUNT: Field = Field {
    shift: 16,
    max: 0x1ff,
};
/// Before the last use: 0 for no use, 1 for only its own burst, and then longer and longer gaps.
const GAP: Field = Field { shift: 25, max: 7 };
/// Whether the page was read as part of a long run.
const RUN: Field = Field { shift: 28, max: 1 };
const KEEP: Field = Field { shift: 29, max: 1 };
const PLACE: Field = Field { shift: 30, max: 3 };
/// Whether the last burst of uses changed the page.
const WROTE: Field = Field { shift: 32, max: 1 };
/// Its file, or its group within the file. Those beyond the field's range share.
const GROUP: Field = Field { shift: 33, max: 63 };
/// How busy its surroundings were at its last use.
const WARMTH: Field = Field { shift: 39, max: 15 };
/// Whether evicting it would cost a write.
const DIRTY: Field = Field { shift: 43, max: 1 };

/// All zeros is an untracked frame with no history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Record(u64);

impl Record {
    pub const MAX_COUNT: u32 = COUNT.max;
    pub const FAMILIES: usize = 8;
    pub const HISTORIES: usize = 2 * (GAP.max as usize + 1);
    pub const SOURCES: usize = 2 * (GROUP.max as usize + 1);
    pub const WARMTHS: usize = WARMTH.max as usize + 1;

    /// A page that is known only by its count and last use.
    pub fn remembered(count: u32, stamp: Tick) -> Self {
        Self::default().with(COUNT, count).with(STAMP, stamp.into())
    }

    #[inline]
    fn get(self, field: Field) -> u32 {
        (self.0 >> field.shift) as u32 & field.max
    }

    #[inline]
    fn with(self, field: Field, value: u32) -> Self {
        let (mask, value) = (u64::from(field.max), u64::from(value.min(field.max)));
        Self(self.0 & !(mask << field.shift) | value << field.shift)
    }

    #[inline]
    pub fn stamp(self) -> Tick {
        self.get(STAMP) as Tick
    }

    #[inline]
    pub fn age_ticks(self, now: Tick) -> u32 {
        age_ticks(self.stamp(), now)
    }

    #[inline]
    pub fn count(self) -> u32 {
        self.get(COUNT)
    }

    #[inline]
    pub fn is_in_run(self) -> bool {
        self.get(RUN) != 0
    }

    #[inline]
    pub fn in_run(self, in_run: bool) -> Self {
        self.with(RUN, in_run.into())
    }

    /// Whether the page came in a long run, and has had no other use.
    #[inline]
    pub fn is_scanned(self) -> bool {
        self.is_in_run() & (self.count() <= ONE_USE)
    }

    #[inline]
    pub fn is_kept(self) -> bool {
        self.get(KEEP) != 0
    }

    #[inline]
    pub fn kept_if(self, keep: bool) -> Self {
        Self(self.0 | u64::from(keep) << KEEP.shift)
    }

    #[inline]
    pub fn place(self) -> Place {
        match self.get(PLACE) {
            0 => Place::Untracked,
            1 => Place::Removed,
            2 => Place::Window,
            _ => Place::Main,
        }
    }

    #[inline]
    pub fn at(self, place: Place) -> Self {
        self.with(PLACE, place as u32)
    }

    #[inline]
    pub fn is_tracked(self) -> bool {
        matches!(self.place(), Place::Window | Place::Main)
    }

    #[inline]
    pub fn with_count(self, count: u32) -> Self {
        self.with(COUNT, count)
    }

    #[inline]
    pub fn is_dirty(self) -> bool {
        self.get(DIRTY) != 0
    }

    #[inline]
    pub fn dirty_if(self, dirty: bool) -> Self {
        self.with(DIRTY, dirty.into())
    }

    #[inline]
    pub fn written(self) -> Self {
        self.with(WROTE, 1).with(DIRTY, 1)
    }

    #[inline]
    pub fn in_group(self, group: u32) -> Self {
        self.with(GROUP, group & GROUP.max)
    }

    #[inline]
    pub fn with_warmth(self, level: u32) -> Self {
        self.with(WARMTH, level)
    }

    /// What a sample cannot tell from its own history of the page: run, group and warmth.
    #[inline]
    pub fn surroundings(self) -> u16 {
        (self.get(WARMTH) << 7 | self.get(GROUP) << 1 | self.get(RUN)) as u16
    }

    #[inline]
    pub fn with_surroundings(self, bits: u16) -> Self {
        let bits = u32::from(bits);
        self.in_run(bits & 1 != 0)
            .in_group(bits >> 1)
            .with_warmth(bits >> 7)
    }

    /// Pages of about equal count.
    #[inline]
    pub fn family(self) -> usize {
        const FAMILY_BY_HALF_USES: [u8; 32] = [
            0, 0, 0, 1, 1, 2, 2, 3, 3, 3, 4, 4, 4, 4, 4, 5, 5, 5, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 6,
            7, 7, 7,
        ];
        usize::from(FAMILY_BY_HALF_USES[(self.count() * 2 / ONE_USE) as usize]) % Self::FAMILIES
    }

    /// Its last gap, and whether it came in a run.
    #[inline]
    pub fn history(self) -> usize {
        (self.0 >> GAP.shift) as usize % Self::HISTORIES
    }

    /// Its group, and whether its last use wrote.
    #[inline]
    pub fn source(self) -> usize {
        (self.0 >> WROTE.shift) as usize % Self::SOURCES
    }

    #[inline]
    pub fn warmth(self) -> usize {
        self.get(WARMTH) as usize
    }

    /// The record after one more use.
    #[inline]
    pub fn used(self, now: Tick, half_life: HalfLife) -> Self {
        let stamped = self.with(STAMP, now.into());
        if self.count() == 0 {
            return stamped.with(COUNT, ONE_USE);
        }
        let age = self.age_ticks(now);
        // A page that never rests would be in one burst for ever, so the clock cuts bursts too.
        let uncut = u32::from(now) / BURST_TICKS == self.get(STAMP) / BURST_TICKS;
        if uncut || age < BURST_TICKS && self.get(GAP) == 0 {
            return stamped.with(GAP, self.get(GAP).max(1));
        }
        let left = (self.count() as f32 * half_life.left_after(age) + 0.5) as u32;
        stamped
            .with(WROTE, 0)
            .with(COUNT, left + ONE_USE)
            .with(GAP, 2 + (age / GAP_UNIT_TICKS + 1).ilog2() / 2)
    }
}

/// The record of each frame. A hit changes one with no lock, and its place changes only under the
/// lock of the frame's shard.
pub(super) struct Records(Box<[AtomicU64]>);

impl Records {
    pub fn new(max_frames: usize) -> Self {
        Self(bytemuck::zeroed_slice_box(max_frames))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn get(&self, frame: FrameId) -> Record {
        Record(self.0[frame.index()].load(Relaxed))
    }

    #[inline]
    pub fn prefetch(&self, frame: FrameId) {
        prefetch(self.0.as_ptr().wrapping_add(frame.index()));
    }

    #[inline]
    pub fn set(&self, frame: FrameId, record: Record) {
        self.0[frame.index()].store(record.0, Relaxed);
    }

    /// Fails if the record is no longer `old`.
    #[inline]
    pub fn replace(&self, frame: FrameId, old: Record, new: Record) -> bool {
        self.0[frame.index()]
            .compare_exchange(old.0, new.0, Relaxed, Relaxed)
            .is_ok()
    }

    /// False beyond the last frame.
    #[inline]
    pub fn is_in_main(&self, frame: FrameId) -> bool {
        frame.index() < self.0.len() && self.get(frame).place() == Place::Main
    }

    /// Gives the record of a page in main to an untracked frame. Pages elsewhere are named in queues.
    pub fn relocate(&self, from: FrameId, to: FrameId) -> bool {
        let record = self.get(from);
        let is_free_to_go =
            record.place() == Place::Main && self.get(to).place() == Place::Untracked;
        if is_free_to_go {
            self.set(to, record);
            self.set(from, Record::default());
        }
        is_free_to_go
    }

    /// Changes a tracked frame's record, and gives the new one if that made a difference.
    #[inline]
    pub fn change(&self, frame: FrameId, change: impl Fn(Record) -> Record) -> Option<Record> {
        loop {
            let old = self.get(frame);
            let new = change(old);
            if new == old || !old.is_tracked() {
                return None;
            } else if self.replace(frame, old, new) {
                return Some(new);
            }
        }
    }

    /// A racing hit may be lost, but cannot undo the move.
    #[inline]
    pub fn move_to(&self, frame: FrameId, place: Place) {
        self.set(frame, self.get(frame).at(place));
    }
}
