//! Names a policy and its options.

use std::fmt;
use std::str::FromStr;

use super::any::MAX_FRAMES;
use super::baselines::{BASELINES, Baseline};

/// Which eviction policy to run. The default is Chameleon; parse a name to get another.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub(super) kind: Kind,
}

#[derive(Clone, Debug, Default)]
pub(super) enum Kind {
    #[default]
    Chameleon,
    Baseline(&'static Baseline),
}

impl Policy {
    /// The names of the policies in this build.
    pub fn names() -> Vec<&'static str> {
        let baselines = BASELINES.iter().map(|baseline| baseline.name);
        std::iter::once("chameleon").chain(baselines).collect()
    }
}

impl FromStr for Policy {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let kind = match BASELINES.iter().find(|baseline| baseline.name == text) {
            Some(baseline) => Kind::Baseline(baseline),
            None if text == "chameleon" => Kind::Chameleon,
            None => {
                let known = Self::names().join(", ");
                return Err(PolicyError(format!(
                    "unknown policy `{text}`; known: {known}"
                )));
            }
        };
        Ok(Self { kind })
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match &self.kind {
            Kind::Chameleon => "chameleon",
            Kind::Baseline(baseline) => baseline.name,
        })
    }
}

/// A policy's name, option or capacity is not valid. The message says which, and what is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PolicyError(String);

impl PolicyError {
    pub(super) fn capacity(frames: usize) -> Self {
        Self(format!(
            "a cache needs from 1 to {MAX_FRAMES} frames, not {frames}"
        ))
    }
}
