//! Names a policy and its options, as a value and as text.

use std::fmt;
use std::str::FromStr;

#[cfg(feature = "baselines")]
use super::Selector;
use super::baselines::{self, Baseline};
use super::chameleon::Options;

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
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub(super) kind: Kind,
    pub(super) seed: u64,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    Chameleon(Options),
    Baseline(Baseline),
    #[cfg(feature = "baselines")]
    Auto(Selector),
}

impl Default for Kind {
    fn default() -> Self {
        Self::Chameleon(Options::default())
    }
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

    fn named(name: &str) -> Result<Self, PolicyError> {
        let kind = match baselines::all().find(|baseline| baseline.name == name) {
            Some(baseline) => Kind::Baseline(baseline),
            None if name == "chameleon" => Kind::default(),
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
        Ok(Self { kind, seed: 0 })
    }

    fn set_option(&mut self, option: &str) -> Result<(), PolicyError> {
        if let Some(seed) = option.strip_prefix("seed=") {
            self.seed = parse_number("seed", seed)?;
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
        let known = [known, &["seed=N"]].concat().join(", ");
        Self(format!(
            "policy `{policy}` has no option `{option}`; it takes: {known}"
        ))
    }
}
