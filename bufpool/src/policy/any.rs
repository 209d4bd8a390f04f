//! The running form of whichever policy was asked for.

use super::advisor::{Advisor, Event};
use super::baselines::Locked;
use super::chameleon::{Chameleon, Ticker};
use super::description::Kind;
use super::{Access, Claim, Hint, Policy, PolicyError, PolicyStats, Replacer, Victim};
use crate::ids::{FrameId, PageKey};
use crate::lane::Lane;

/// Leaves the policies room to number their ghosts beside the frames in 32 bits.
const MAX_FRAMES: usize = 1 << 30;
const TABLE_BYTES_PER_FRAME: usize = 36;

pub(crate) struct AnyReplacer {
    running: Running,
    advisor: Option<Box<Advisor>>,
}

/// An enum, not a trait object, so that Chameleon's calls inline into the pool.
#[expect(
    clippy::large_enum_variant,
    reason = "a box would put a load on the hit path"
)]
enum Running {
    Chameleon(Chameleon),
    Locked(Locked),
}

macro_rules! dispatch {
    ($any:ident.$($call:tt)+) => {
        match &$any.running {
            Running::Chameleon(policy) => policy.$($call)+,
            Running::Locked(policy) => policy.$($call)+,
        }
    };
}

impl AnyReplacer {
    pub fn new(policy: &Policy, frames: usize, max_frames: usize) -> Result<Self, PolicyError> {
        policy.check()?;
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
        // A smaller pool may miss where this one does not, and its clock then stands still.
        let may_skip_hits = hint == Hint::Normal && self.advisor.is_none();
        match &self.running {
            Running::Chameleon(policy) if may_skip_hits => policy.ticker(),
            _ => Ticker::stopped(),
        }
    }

    /// Has the processor fetch what inserting or evicting this page will touch.
    #[inline]
    pub fn prefetch(&self, key: PageKey) {
        if let Running::Chameleon(policy) = &self.running {
            policy.prefetch(key);
        }
    }

    /// Every few evictions, names the frames that the lane's next ones will mostly take.
    #[inline]
    pub fn foresee_victims(&self, lane: Lane, visit: impl FnMut(FrameId)) {
        if let Running::Chameleon(policy) = &self.running {
            policy.foresee_victims(lane, visit);
        }
    }

    pub(super) fn build(policy: &Policy, frames: usize, max_frames: usize) -> Self {
        let running = match &policy.kind {
            Kind::Chameleon(options) => Running::Chameleon(Chameleon::new(
                *options,
                policy.seed,
                policy.write_weight,
                frames,
                max_frames,
            )),
            Kind::Baseline(baseline) => {
                Running::Locked(Locked::new((baseline.build)(frames, policy)))
            }
            #[cfg(feature = "baselines")]
            Kind::Auto(selector) => {
                Running::Locked(Locked::new(selector.build(policy, frames, max_frames)))
            }
        };
        let advisor = policy
            .size_advice
            .then(|| Box::new(Advisor::new(policy, frames)));
        Self { running, advisor }
    }

    #[inline]
    fn advise(&self, event: Event, access: Access) {
        if let Some(advisor) = &self.advisor {
            advisor.observe(event, access);
        }
    }
}

impl Replacer for AnyReplacer {
    #[inline]
    fn hit(&self, frame: FrameId, access: Access) {
        dispatch!(self.hit(frame, access));
        self.advise(Event::Hit, access);
    }

    #[inline]
    fn insert(&self, frame: FrameId, access: Access, run_length: u32) {
        dispatch!(self.insert(frame, access, run_length));
        self.advise(Event::Miss, access);
    }

    #[inline]
    fn written(&self, frame: FrameId, access: Access) {
        dispatch!(self.written(frame, access));
        self.advise(Event::Written, access);
    }

    fn cleaned(&self, frame: FrameId, access: Access) {
        dispatch!(self.cleaned(frame, access));
        self.advise(Event::Cleaned, access);
    }

    fn flushing(&self, lane: Lane) {
        dispatch!(self.flushing(lane));
    }

    fn is_cold(&self, frame: FrameId) -> bool {
        dispatch!(self.is_cold(frame))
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
        if let Some(advisor) = &self.advisor {
            advisor.resize(frames);
        }
    }

    fn stats(&self) -> PolicyStats {
        PolicyStats {
            size_advice: self
                .advisor
                .iter()
                .flat_map(|advisor| advisor.estimates())
                .collect(),
            ..dispatch!(self.stats())
        }
    }
}
