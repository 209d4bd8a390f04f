//! The word that holds a frame's latch, standing and version.

/// Who is responsible for a frame, which decides how it is next reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The policy knows the page. Only these frames take the fast path.
    Tracked,
    /// Read for a thread that is waiting to use it.
    Awaited,
    /// Read for a future, which may be slow to come back for it.
    Promised,
    /// Read for a stream that has yet to reach it.
    Named,
    /// Read in case someone wants it.
    Guessed,
    /// Given up by the policy while dirty. A use before the frame is reused rescues it.
    Doomed,
    /// Doomed, and its write failed. It waits for a flush, a use, or a miss with no other choice.
    Stranded,
    /// No page. A miss has the frame.
    Claimed,
    /// No page, and up for taking.
    Free,
    /// Beyond the pool's current size.
    Retired,
}

impl Standing {
    /// Whether the frame has a page with neither the policy nor a caller to speak for it.
    pub fn is_unwanted(self) -> bool {
        matches!(self, Self::Guessed | Self::Doomed)
    }
}

/// A value of the state word: 16 bits of readers, 9 flags, the standing and a 32-bit version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct State(pub(crate) u64);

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

const STANDING_SHIFT: u32 = 28;
const STANDING: u64 = 0xf << STANDING_SHIFT;
const VERSION_SHIFT: u32 = 32;

/// Set unless the standing is `Tracked`.
pub(crate) const UNTRACKED: u64 = STANDING;
/// Set if anyone at all holds the latch.
pub(crate) const LATCHED: u64 = READERS | EXCLUSIVE | COPYING;

impl State {
    /// A frame with no page stays latched, so that no stale lookup can pin it.
    pub fn empty(standing: Standing) -> Self {
        Self(EXCLUSIVE | INTERNAL).with_standing(standing)
    }

    /// The same frame after its page has gone.
    pub fn emptied(self, standing: Standing) -> Self {
        Self(Self::empty(standing).0 | u64::from(self.version().wrapping_add(1)) << VERSION_SHIFT)
    }

    #[inline]
    pub fn has(self, any_of: u64) -> bool {
        self.0 & any_of != 0
    }

    #[inline]
    pub fn with(self, flags: u64) -> Self {
        Self(self.0 | flags)
    }

    #[inline]
    pub fn without(self, flags: u64) -> Self {
        Self(self.0 & !flags)
    }

    #[inline]
    pub fn readers(self) -> usize {
        (self.0 & READERS) as usize
    }

    #[inline]
    pub fn with_reader(self) -> Self {
        Self(self.0 + 1)
    }

    #[inline]
    pub fn without_readers(self) -> Self {
        self.without(READERS)
    }

    /// How many guards hold the frame.
    pub fn guards(self) -> usize {
        self.readers() + usize::from(self.has(EXCLUSIVE) && !self.has(INTERNAL))
    }

    #[inline]
    pub fn version(self) -> u32 {
        (self.0 >> VERSION_SHIFT) as u32
    }

    /// Whether the exclusive latch has been taken since `earlier`, when it was not held.
    #[inline]
    pub fn has_been_written_since(self, earlier: Self) -> bool {
        (self.0 ^ earlier.0) & (EXCLUSIVE | u64::MAX << VERSION_SHIFT) != 0
    }

    /// The state after the exclusive latch is released.
    #[inline]
    pub fn unlatched(self) -> Self {
        Self(self.0.wrapping_add(1 << VERSION_SHIFT)).without(EXCLUSIVE | INTERNAL | LOADING)
    }

    pub fn standing(self) -> Standing {
        use Standing::*;
        [
            Tracked, Awaited, Promised, Named, Guessed, Doomed, Stranded, Claimed, Free, Retired,
        ][((self.0 & STANDING) >> STANDING_SHIFT) as usize]
    }

    #[inline]
    pub fn with_standing(self, standing: Standing) -> Self {
        self.without(STANDING)
            .with((standing as u64) << STANDING_SHIFT)
    }
}
