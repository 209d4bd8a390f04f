//! The word that holds a frame's latch, standing and version.

/// Who speaks for a frame, which decides how it is next reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The policy knows the page. Only these frames take the fast path.
    Tracked,
    /// Read for a thread that is waiting to use it.
    Awaited,
    /// Read for a future or a stream, which may be slow to come for it.
    Requested,
    /// Read in case someone wants it.
    Prefetched,
    /// Given up by the policy, and reusable once clean. Until it is reused, a use takes it back.
    Victim,
    /// No page, and up for taking.
    Free,
    /// Beyond the pool's current size.
    Retired,
}

impl Standing {
    /// Whether neither the policy nor a caller speaks for the page.
    pub fn is_unwanted(self) -> bool {
        matches!(self, Self::Prefetched | Self::Victim)
    }
}

/// A value of the state word: 16 bits of readers, 13 flags, the standing and a 32-bit version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct State(pub(super) u64);

const READERS: u64 = 0xffff;
/// The top bit of the reader count, so that one mask also checks for overflow.
pub(crate) const CROWDED: u64 = 1 << 15;
/// One holder may change the bytes and the key. Releasing it raises the version.
pub(crate) const EXCLUSIVE: u64 = 1 << 16;
/// The exclusive holder is the pool and not a guard, so it will let go unasked.
pub(crate) const INTERNAL: u64 = 1 << 17;
/// The exclusive holder is a device read.
pub(crate) const LOADING: u64 = 1 << 18;
/// Write-back's own shared latch, held while it copies the page out.
pub(crate) const COPYING: u64 = 1 << 19;
/// A copy is on its way to the device. Guards may come and go, but the page must stay.
pub(crate) const WRITING: u64 = 1 << 20;
/// Changed since it was last copied out.
pub(crate) const DIRTY: u64 = 1 << 21;
/// Someone sleeps until this word changes.
pub(crate) const PARKED: u64 = 1 << 22;
/// A writer is waiting, so new readers hold back.
pub(crate) const WRITER_WAITING: u64 = 1 << 23;
/// A waiter has been overtaken several times, so new writers hold back.
pub(crate) const OVERDUE: u64 = 1 << 24;
/// The exclusive holder has changed a clean page, which will be dirty from its release.
pub(crate) const MODIFIED: u64 = 1 << 25;
/// The last attempt to write the page failed.
pub(crate) const WRITE_FAILED: u64 = 1 << 26;
/// The page has pins, so it must stay. They are counted in `pin.rs`.
pub(crate) const PINNED: u64 = 1 << 27;
/// One of them is a hold: changes do not make the page dirty, and are not what write-back sees.
pub(crate) const HELD: u64 = 1 << 28;

const STANDING_SHIFT: u32 = 29;
const STANDING: u64 = 0b111 << STANDING_SHIFT;
const VERSION_SHIFT: u32 = 32;

/// Set unless the standing is `Tracked`.
pub(crate) const UNTRACKED: u64 = STANDING;
/// Set if anyone at all holds the latch.
pub(crate) const LATCHED: u64 = READERS | EXCLUSIVE | COPYING;

impl State {
    /// A frame with no page stays latched, so that no stale lookup can pin it.
    pub(super) fn empty(standing: Standing) -> Self {
        Self(EXCLUSIVE | INTERNAL).with_standing(standing)
    }

    /// The same frame after its page has gone.
    pub(super) fn emptied(self, standing: Standing) -> Self {
        Self(Self::empty(standing).0 | u64::from(self.version().wrapping_add(1)) << VERSION_SHIFT)
    }

    #[inline]
    pub fn has(self, any_of: u64) -> bool {
        self.0 & any_of != 0
    }

    #[inline]
    pub(super) fn with(self, flags: u64) -> Self {
        Self(self.0 | flags)
    }

    #[inline]
    pub(super) fn without(self, flags: u64) -> Self {
        Self(self.0 & !flags)
    }

    #[inline]
    pub fn readers(self) -> usize {
        (self.0 & READERS) as usize
    }

    #[inline]
    pub(super) fn with_reader(self) -> Self {
        Self(self.0 + 1)
    }

    #[inline]
    pub(super) fn without_readers(self) -> Self {
        self.without(READERS)
    }

    /// How many guards hold the frame.
    pub fn guards(self) -> usize {
        self.readers() + usize::from(self.has(EXCLUSIVE) && !self.has(INTERNAL))
    }

    /// How many guards keep the page from being evicted, or one if only pins do.
    pub fn keepers(self) -> usize {
        self.guards().max(self.has(PINNED).into())
    }

    /// Whether releasing the exclusive latch takes the version half way round.
    #[inline]
    pub(super) fn ends_an_era(self) -> bool {
        self.version() << 1 == u32::MAX << 1 && self.has(EXCLUSIVE)
    }

    #[inline]
    pub fn version(self) -> u32 {
        (self.0 >> VERSION_SHIFT) as u32
    }

    /// Whether the exclusive latch has been taken since `earlier`, when it was not held.
    #[inline]
    pub(super) fn has_been_written_since(self, earlier: Self) -> bool {
        (self.0 ^ earlier.0) & (EXCLUSIVE | u64::MAX << VERSION_SHIFT) != 0
    }

    /// The state after the exclusive latch is released.
    #[inline]
    pub(super) fn unlatched(self) -> Self {
        Self(self.0.wrapping_add(1 << VERSION_SHIFT))
            .with(if self.has(MODIFIED) { DIRTY } else { 0 })
            .without(EXCLUSIVE | INTERNAL | LOADING | MODIFIED)
    }

    pub fn standing(self) -> Standing {
        use Standing::*;
        [
            Tracked, Awaited, Requested, Prefetched, Victim, Free, Retired,
        ][((self.0 & STANDING) >> STANDING_SHIFT) as usize]
    }

    /// Refuses the standings that would let a frame be claimed whatever its latch says.
    pub(super) fn with_page_standing(self, standing: Standing) -> Self {
        assert!(!matches!(standing, Standing::Free | Standing::Retired));
        self.with_standing(standing)
    }

    #[inline]
    pub(super) fn with_standing(self, standing: Standing) -> Self {
        self.without(STANDING)
            .with((standing as u64) << STANDING_SHIFT)
    }
}
