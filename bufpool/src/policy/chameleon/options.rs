//! Which parts of Chameleon run. The options exist to measure what each part contributes.

use crate::policy::PolicyError;

#[derive(Clone, Copy, Debug)]
pub(in crate::policy) enum Part {
    Doorkeeper,
    Shadows,
    Forecast,
    Blend,
    Groups,
    Warmth,
    Watchdog,
    Basin,
    SkipDecay,
    Climb,
    Sketch,
}

/// The option that takes each [`Part`] from its default.
const OPTIONS: [&str; 11] = [
    "no-doorkeeper",
    "no-shadows",
    "no-forecast",
    "no-blend",
    "no-groups",
    "no-warmth",
    "no-watchdog",
    "no-basin",
    "no-skip-decay",
    "climb",
    "sketch",
];

/// Whether each option was given.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::policy) struct Options([bool; OPTIONS.len()]);

impl Options {
    #[inline]
    pub fn has(self, part: Part) -> bool {
        self.0[part as usize] == matches!(part, Part::Climb | Part::Sketch)
    }

    pub fn set_option(&mut self, option: &str) -> Result<(), PolicyError> {
        let index = OPTIONS.iter().position(|&known| known == option);
        self.0[index.ok_or_else(|| PolicyError::option("chameleon", option, &OPTIONS))?] = true;
        Ok(())
    }

    pub fn fields(self) -> Vec<String> {
        let given = OPTIONS
            .into_iter()
            .zip(self.0)
            .filter_map(|(option, given)| given.then_some(option));
        std::iter::once("chameleon")
            .chain(given)
            .map(String::from)
            .collect()
    }
}
