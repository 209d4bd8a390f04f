//! Names a policy and its options, as a value and as text.

use std::fmt;
use std::str::FromStr;

#[cfg(feature = "baselines")]
use super::Selector;
use super::baselines::{self, Baseline};
use super::chameleon::Options;

/// A write takes the device about as long as a read.
const DEFAULT_WRITE_WEIGHT: f32 = 1.0;
/// Beyond this, clean pages already go first nearly always.
const MAX_WRITE_WEIGHT: f32 = 100.0;

/// Which eviction policy to run. The default is Chameleon; parse a name to get another.
///
/// Options follow the name, each after a colon. `docs/policy.md` lists them.
///
/// ```
/// use bufpool::policy::Policy;
///
/// let policy: Policy = "chameleon:no-shadows:seed=7".parse()?;
/// assert_eq!(policy.to_string(), "chameleon:no-shadows:seed=7");
/// # Ok::<(), bufpool::policy::PolicyError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Policy {
    pub(super) kind: Kind,
    pub(super) seed: u64,
    pub(super) write_weight: f32,
    pub(super) size_advice: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self::of(Kind::Chameleon(Options::default()))
    }
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Chameleon(Options),
    Baseline(Baseline),
    #[cfg(feature = "baselines")]
    Auto(Selector),
}

impl Policy {
    /// The names of the policies in this build. The `baselines` feature adds most of them.
    pub fn names() -> Vec<&'static str> {
        let baselines = baselines::all().map(|baseline| baseline.name);
        std::iter::once("chameleon").chain(baselines).collect()
    }

    /// Sets the seed of the policy's random choices. On one thread, one seed gives one result.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets what writing a page costs, in reads, from 0 to 100. The default is 1. A higher weight
    /// keeps dirty pages longer, for fewer writes and more misses, and 0 means hits alone count.
    ///
    /// Only `chameleon`, `watt` and `auto` weigh writes. A weight out of range is an error when the
    /// pool or simulator is made.
    #[must_use]
    pub fn write_weight(self, write_weight: f32) -> Self {
        Self {
            write_weight,
            ..self
        }
    }

    /// Whether to estimate the miss ratio at half, twice and four times the size, for
    /// [`PolicyStats::size_advice`](super::PolicyStats::size_advice). Off by default, since every
    /// hit must then be reported to the policy, and takes longer.
    #[must_use]
    pub fn size_advice(self, size_advice: bool) -> Self {
        Self {
            size_advice,
            ..self
        }
    }

    pub(super) fn of(kind: Kind) -> Self {
        Self {
            kind,
            seed: 0,
            write_weight: DEFAULT_WRITE_WEIGHT,
            size_advice: false,
        }
    }

    pub(super) fn check(&self) -> Result<(), PolicyError> {
        match (0.0..=MAX_WRITE_WEIGHT).contains(&self.write_weight) {
            true => Ok(()),
            false => Err(bad_write_weight(self.write_weight)),
        }
    }

    fn named(name: &str) -> Result<Self, PolicyError> {
        let kind = match baselines::all().find(|baseline| baseline.name == name) {
            Some(baseline) => Kind::Baseline(baseline),
            None if name == "chameleon" => Kind::Chameleon(Options::default()),
            None => {
                let known = Self::names().join(", ");
                let more = if cfg!(feature = "baselines") {
                    "auto:NAME+NAME"
                } else {
                    "and more with the `baselines` feature"
                };
                return Err(PolicyError(format!(
                    "unknown policy `{name}`; known: {known}, {more}"
                )));
            }
        };
        Ok(Self::of(kind))
    }

    fn set_option(&mut self, option: &str) -> Result<(), PolicyError> {
        if let Some(seed) = option.strip_prefix("seed=") {
            self.seed = parse_number("seed", seed)?;
            return Ok(());
        } else if let Some(weight) = option.strip_prefix("write-weight=") {
            self.write_weight = weight.parse().map_err(|_| bad_write_weight(weight))?;
            return self.check();
        } else if option == "size-advice" {
            self.size_advice = true;
            return Ok(());
        }
        match &mut self.kind {
            Kind::Chameleon(options) => options.set_option(option),
            Kind::Baseline(baseline) => Err(PolicyError::option(baseline.name, option, &[])),
            #[cfg(feature = "baselines")]
            Kind::Auto(selector) => selector.set_option(option),
        }
    }
}

fn bad_write_weight(weight: impl fmt::Display) -> PolicyError {
    PolicyError(format!(
        "the write weight is a number from 0 to {MAX_WRITE_WEIGHT}, not `{weight}`"
    ))
}

pub(super) fn parse_number(option: &str, text: &str) -> Result<u64, PolicyError> {
    text.parse()
        .map_err(|_| PolicyError(format!("`{option}` takes a whole number, not `{text}`")))
}

impl FromStr for Policy {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let mut fields = text.split(':');
        let mut policy = match fields.next().unwrap_or_default() {
            #[cfg(feature = "baselines")]
            "auto" => {
                let names = fields.next().into_iter().flat_map(|names| names.split('+'));
                Selector::new(names.map(Self::named).collect::<Result<Vec<_>, _>>()?)?.into()
            }
            name => Self::named(name)?,
        };
        fields.try_for_each(|option| policy.set_option(option))?;
        Ok(policy)
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = match &self.kind {
            Kind::Chameleon(options) => options.fields(),
            Kind::Baseline(baseline) => vec![baseline.name.to_owned()],
            #[cfg(feature = "baselines")]
            Kind::Auto(selector) => selector.fields(),
        };
        if self.write_weight != DEFAULT_WRITE_WEIGHT {
            fields.push(format!("write-weight={}", self.write_weight));
        }
        fields.extend(self.size_advice.then(|| "size-advice".to_owned()));
        if self.seed != 0 {
            fields.push(format!("seed={}", self.seed));
        }
        f.pad(&fields.join(":"))
    }
}

/// A policy's name, option or capacity is not valid. The message says which, and what is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(pub(super) String);

impl PolicyError {
    pub(super) fn option(policy: &str, option: &str, known: &[&str]) -> Self {
        let known = [known, &["write-weight=W", "size-advice", "seed=N"]]
            .concat()
            .join(", ");
        Self(format!(
            "policy `{policy}` has no option `{option}`; it takes: {known}"
        ))
    }
}
