//! The running form of whichever policy was asked for.

use super::baselines::Locked;
use super::chameleon::{Chameleon, Ticker};
use super::description::Kind;
use super::{Access, Claim, Hint, Policy, PolicyError, PolicyStats, Replacer, Victim};
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;

/// Leaves the policies room to number their ghosts beside the frames in 32 bits.
const MAX_FRAMES: usize = 1 << 30;
const TABLE_BYTES_PER_FRAME: usize = 32;

/// An enum, not a trait object, so that Chameleon's calls inline into the pool.
#[expect(
    clippy::large_enum_variant,
    reason = "a box would put a load on the hit path"
)]
pub(crate) enum AnyReplacer {
    Chameleon(Chameleon),
    Locked(Locked),
}

macro_rules! dispatch {
    ($any:ident.$($call:tt)+) => {
        match $any {
            Self::Chameleon(policy) => policy.$($call)+,
            Self::Locked(policy) => policy.$($call)+,
        }
    };
}

impl AnyReplacer {
    pub fn new(policy: &Policy, frames: usize, max_frames: usize) -> Result<Self, PolicyError> {
        let max_frames = max_frames.max(frames);
        if let Some(bad) = [frames, max_frames]
            .into_iter()
            .find(|n| !(1..=MAX_FRAMES).contains(n))
        {
            return Err(PolicyError(format!(
                "a cache needs from 1 to {MAX_FRAMES} frames, not {bad}"
            )));
        }
        // The tables are zeroed memory that is not touched until used, so asking costs nothing.
        let bytes = max_frames.saturating_mul(TABLE_BYTES_PER_FRAME);
        if Vec::<u8>::new().try_reserve_exact(bytes).is_err() {
            return Err(PolicyError(format!(
                "tracking {max_frames} frames takes {bytes} bytes, which is more memory than there is"
            )));
        }
        Ok(Self::build(policy, frames, max_frames))
    }

    /// Stopped if the policy must hear of every hit that carries `hint`, or may ignore them all.
    pub fn ticker(&self, hint: Hint) -> Ticker {
        match self {
            Self::Chameleon(policy) if hint == Hint::Normal => policy.ticker(),
            _ => Ticker::stopped(),
        }
    }

    /// Has the processor fetch what inserting or evicting this page will touch.
    #[inline]
    pub fn prefetch(&self, key: PageKey) {
        if let Self::Chameleon(policy) = self {
            policy.prefetch(key);
        }
    }

    /// Every few evictions, names the frames that the lane's next ones will mostly take.
    #[inline]
    pub fn foresee_victims(&self, lane: Lane, visit: impl FnMut(FrameId)) {
        if let Self::Chameleon(policy) = self {
            policy.foresee_victims(lane, visit);
        }
    }

    pub(super) fn build(policy: &Policy, frames: usize, max_frames: usize) -> Self {
        let seed = policy.seed;
        match &policy.kind {
            Kind::Chameleon(options) => {
                Self::Chameleon(Chameleon::new(*options, seed, frames, max_frames))
            }
            Kind::Baseline(baseline) => Self::Locked(Locked::new((baseline.build)(frames, seed))),
            #[cfg(feature = "baselines")]
            Kind::Auto(selector) => {
                Self::Locked(Locked::new(selector.build(seed, frames, max_frames)))
            }
        }
    }
}

impl Replacer for AnyReplacer {
    #[inline]
    fn hit(&self, frame: FrameId, access: Access) {
        dispatch!(self.hit(frame, access));
    }

    #[inline]
    fn insert(&self, frame: FrameId, access: Access, run_length: u32) {
        dispatch!(self.insert(frame, access, run_length));
    }

    #[inline]
    fn evict(&self, incoming: Access, claim: Claim<'_>) -> Option<Victim> {
        dispatch!(self.evict(incoming, claim))
    }

    fn relocate(&self, from: FrameId, to: FrameId) -> bool {
        dispatch!(self.relocate(from, to))
    }

    fn coldest_first(&self) -> Vec<FrameId> {
        dispatch!(self.coldest_first())
    }

    fn transfer(&self, from: FrameId, to: FrameId, access: Access) {
        dispatch!(self.transfer(from, to, access));
    }

    fn remove(&self, frame: FrameId) {
        dispatch!(self.remove(frame));
    }

    fn resize(&self, frames: usize) {
        dispatch!(self.resize(frames));
    }

    fn stats(&self) -> PolicyStats {
        dispatch!(self.stats())
    }
}
