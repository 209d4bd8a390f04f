//! How a caller describes an `auto` policy.

use std::fmt;
use std::sync::Arc;

use crate::policy::bandit::{Bandit, Scoreboard, Thompson};
use crate::policy::description::{Kind, parse_number};
use crate::policy::{Policy, PolicyError};

/// How a newly chosen policy comes to know the resident pages. No page's bytes move in any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Handover {
    /// It starts with no history, and the pages that it has not seen are evicted first.
    Cold,
    /// It adopts every resident page at once, which is a pass over the pool in one access.
    Warm,
    /// It adopts a page when that is touched, and one more on each miss.
    #[default]
    Gradual,
}

const HANDOVERS: [(&str, Handover); 3] = [
    ("cold", Handover::Cold),
    ("warm", Handover::Warm),
    ("gradual", Handover::Gradual),
];

type MakeBandit = dyn Fn(u64) -> Box<dyn Bandit> + Send + Sync;

/// Describes a policy that follows whichever of several others does best on a sample of the pages.
///
/// ```
/// use bufpool::policy::{Handover, Policy, Selector};
///
/// let selector = Selector::new(["lru".parse()?, "arc".parse()?])?.handover(Handover::Warm);
/// assert_eq!(Policy::from(selector).to_string(), "auto:lru+arc:warm");
/// # Ok::<(), bufpool::policy::PolicyError>(())
/// ```
#[derive(Clone)]
pub struct Selector {
    pub(super) policies: Vec<Policy>,
    pub(super) handover: Handover,
    pub(super) epoch_accesses: Option<u64>,
    pub(super) switch_before_full: bool,
    bandit: Option<Arc<MakeBandit>>,
}

impl Selector {
    /// Chooses among `policies`, starting with the first.
    ///
    /// # Errors
    /// Unless there are from 2 to 32, each a plain name with no options.
    pub fn new(policies: impl IntoIterator<Item = Policy>) -> Result<Self, PolicyError> {
        let policies: Vec<_> = policies.into_iter().collect();
        let (count, most) = (policies.len(), Scoreboard::MAX_ARMS);
        if !(2..=most).contains(&count) {
            return Err(PolicyError(format!(
                "`auto` takes from 2 to {most} policies, as in auto:lru+arc, not {count}"
            )));
        }
        if let Some(policy) = policies
            .iter()
            .find(|policy| policy.to_string().contains(':'))
        {
            return Err(PolicyError(format!(
                "`auto` takes plain policy names, not `{policy}`"
            )));
        }
        let handover = Handover::default();
        Ok(Self {
            policies,
            handover,
            epoch_accesses: None,
            switch_before_full: false,
            bandit: None,
        })
    }

    /// Sets how a switch is made. The default is [`Handover::Gradual`].
    #[must_use]
    pub fn handover(self, handover: Handover) -> Self {
        Self { handover, ..self }
    }

    /// Sets the accesses between choices, at least 1. The default is half the frames, at least 100.
    #[must_use]
    pub fn epoch_accesses(self, accesses: u64) -> Self {
        Self {
            epoch_accesses: Some(accesses.max(1)),
            ..self
        }
    }

    /// Allows a switch before the pool has first filled. Off by default.
    #[must_use]
    pub fn switch_before_full(self, switch_before_full: bool) -> Self {
        Self {
            switch_before_full,
            ..self
        }
    }

    /// Replaces Thompson sampling. `make` is called once for each pool, with the policy's seed.
    /// The policy's text form does not show it.
    #[must_use]
    pub fn bandit<B: Bandit + 'static>(
        self,
        make: impl Fn(u64) -> B + Send + Sync + 'static,
    ) -> Self {
        Self {
            bandit: Some(Arc::new(move |seed| Box::new(make(seed)))),
            ..self
        }
    }

    pub(super) fn make_bandit(&self, seed: u64) -> Box<dyn Bandit> {
        match &self.bandit {
            Some(make) => make(seed),
            None => Box::new(Thompson::new(seed)),
        }
    }

    pub(in crate::policy) fn set_option(&mut self, option: &str) -> Result<(), PolicyError> {
        if let Some(&(_, handover)) = HANDOVERS.iter().find(|(name, _)| *name == option) {
            self.handover = handover;
        } else if let Some(accesses) = option.strip_prefix("epoch=") {
            self.epoch_accesses = Some(parse_number("epoch", accesses)?.max(1));
        } else if option == "early" {
            self.switch_before_full = true;
        } else {
            let known = ["cold", "warm", "gradual", "epoch=N", "early"];
            return Err(PolicyError::option("auto", option, &known));
        }
        Ok(())
    }

    pub(in crate::policy) fn fields(&self) -> Vec<String> {
        let names: Vec<_> = self.policies.iter().map(Policy::to_string).collect();
        let mut fields = vec!["auto".to_owned(), names.join("+")];
        let handover = HANDOVERS
            .iter()
            .find(|(_, h)| *h == self.handover && *h != Handover::default());
        fields.extend(handover.map(|(name, _)| (*name).to_owned()));
        fields.extend(
            self.epoch_accesses
                .map(|accesses| format!("epoch={accesses}")),
        );
        fields.extend(self.switch_before_full.then(|| "early".to_owned()));
        fields
    }
}

impl From<Selector> for Policy {
    fn from(selector: Selector) -> Self {
        Self::of(Kind::Auto(selector))
    }
}

impl fmt::Debug for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Selector")
            .field(&self.fields().join(":"))
            .finish()
    }
}
