//! Numbers the volumes of a trace in order of first use, and applies the user's filter.

use std::collections::HashMap;

use super::Error;
use super::error::quote;

/// The largest public traces have some thousands. More means that the wrong column was named.
const MAX_VOLUMES: usize = 1 << 20;
/// Four times what fio allows a file name.
const MAX_NAME_BYTES: usize = 1024;
/// Enough names in a message to show how this trace spells them.
const EXAMPLES: usize = 8;

pub(super) struct Volumes<'a> {
    wanted: &'a [String],
    names: Vec<Box<[u8]>>,
    numbers: HashMap<Box<[u8]>, u32>,
    /// Most requests go to the same volume as the one before.
    latest: u32,
    unwanted_examples: Vec<Box<[u8]>>,
}

impl<'a> Volumes<'a> {
    pub fn new(wanted: &'a [String]) -> Self {
        Volumes {
            wanted,
            names: Vec::new(),
            numbers: HashMap::new(),
            latest: 0,
            unwanted_examples: Vec::new(),
        }
    }

    /// The volume's number, or `None` if the filter leaves it out.
    #[inline]
    pub fn number(&mut self, name: &[u8]) -> Result<Option<u32>, String> {
        if self
            .names
            .get(self.latest as usize)
            .is_some_and(|latest| **latest == *name)
        {
            return Ok(Some(self.latest));
        }
        self.look_up(name)
    }

    fn look_up(&mut self, name: &[u8]) -> Result<Option<u32>, String> {
        if let Some(&number) = self.numbers.get(name) {
            self.latest = number;
        } else if !self.wanted.is_empty() && !self.wanted.iter().any(|wanted| selects(wanted, name))
        {
            let examples = &mut self.unwanted_examples;
            if examples.len() < EXAMPLES && !examples.iter().any(|example| **example == *name) {
                examples.push(name.into());
            }
            return Ok(None);
        } else if name.len() > MAX_NAME_BYTES {
            return Err(format!(
                "expected a volume name of at most {MAX_NAME_BYTES} bytes, found {}",
                quote(name)
            ));
        } else if self.names.len() == MAX_VOLUMES {
            return Err(format!(
                "expected at most {MAX_VOLUMES} volumes; {} is one more",
                quote(name)
            ));
        } else {
            self.latest = self.names.len() as u32;
            self.names.push(name.into());
            self.numbers.insert(name.into(), self.latest);
        }
        Ok(Some(self.latest))
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.numbers.contains_key(name)
    }

    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn truncate(&mut self, len: usize) {
        for name in self.names.drain(len..) {
            self.numbers.remove(&name);
        }
    }

    /// A name in the filter that matches nothing is most likely mistyped.
    pub fn check_filter(&self) -> Result<(), Error> {
        let is_absent = |wanted: &&String| !self.names.iter().any(|name| selects(wanted, name));
        let Some(absent) = self.wanted.iter().find(is_absent) else {
            return Ok(());
        };
        let examples = self
            .names
            .iter()
            .chain(&self.unwanted_examples)
            .take(EXAMPLES);
        let examples: Vec<_> = examples.map(|name| quote(name)).collect();
        Err(Error::Options(format!(
            "the trace has no request for volume `{absent}`; its volumes include {}",
            examples.join(", ")
        )))
    }

    pub fn into_names(self) -> Vec<String> {
        self.names
            .iter()
            .map(|name| String::from_utf8_lossy(name).into_owned())
            .collect()
    }
}

/// blkparse writes the device `8:16` as `8,16`, and a user may copy either.
fn selects(wanted: &str, name: &[u8]) -> bool {
    let same = |(a, b): (u8, &u8)| a.eq_ignore_ascii_case(b) || (a, *b) == (b',', b':');
    wanted.len() == name.len() && wanted.bytes().zip(name).all(same)
}
