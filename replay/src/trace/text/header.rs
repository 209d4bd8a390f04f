//! Compares a header row with a layout.

use super::fields::{self, Separator};
use super::layout::{Layout, Role};
use crate::trace::record::{BYTE, SECTOR, Unit};

/// What a column's name says that it holds, in any format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Topic {
    Offset,
    Length,
    Op,
    Time,
    Volume,
}

const TOPICS: [(Topic, &str); 5] = [
    (
        Topic::Offset,
        "offset lba lbn sector block page address addr start first firstblock startblock",
    ),
    (
        Topic::Length,
        "size length len count bytes sectors blocks pages iosize",
    ),
    (
        Topic::Op,
        "op opcode operation type iotype rw rwbs direction iswrite write",
    ),
    (Topic::Time, "time timestamp ts"),
    (
        Topic::Volume,
        "volume volumeid vol device deviceid dev disk disknumber lun asu host hostname file",
    ),
];

impl Topic {
    pub fn of_name(name: &str) -> Option<Topic> {
        let unitless = ["bytes", "sectors", "blocks"]
            .iter()
            .find_map(|unit| name.strip_suffix(unit));
        let is_it = |word| word == name || Some(word) == unitless;
        TOPICS
            .iter()
            .find(|(_, words)| words.split(' ').any(is_it))
            .map(|&(topic, _)| topic)
    }

    fn of_role(role: &Role) -> Option<Topic> {
        match role {
            Role::Offset(_) => Some(Topic::Offset),
            Role::Length(_) => Some(Topic::Length),
            Role::Op(_) => Some(Topic::Op),
            Role::Time { .. } => Some(Topic::Time),
            Role::Volume(_) => Some(Topic::Volume),
            Role::Unused(_) => None,
        }
    }
}

/// Makes `Disk Number`, `disk_number` and `DiskNumber` the same name.
pub(super) fn normalise(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name).to_lowercase();
    name.chars()
        .filter(|character| character.is_alphanumeric())
        .collect()
}

/// A line above the records, read as the names of their columns.
pub(super) struct Header(Vec<String>);

impl Header {
    pub fn new(line: &[u8], separator: Separator) -> Header {
        Header::from_names(fields::split(line, separator))
    }

    pub fn from_names<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> Header {
        Header(names.into_iter().map(normalise).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// How many of its names say what their column holds.
    pub fn familiar_names(&self) -> usize {
        self.0
            .iter()
            .filter_map(|name| Topic::of_name(name))
            .count()
    }

    /// Whether anybody's trace could have this header, as with `time,op,offset,size`.
    pub fn is_generic(&self) -> bool {
        self.familiar_names() == self.len()
    }

    /// The one place where any of these names stands.
    pub fn position(&self, names: &[String]) -> Option<usize> {
        let mut positions = (0..self.len()).filter(|&position| names.contains(&self.0[position]));
        positions.next().filter(|_| positions.next().is_none())
    }

    /// Where each of the layout's columns is, if the header names all that are replayed.
    pub fn locate(&self, layout: &Layout) -> Option<Vec<Option<usize>>> {
        let positions = layout
            .columns
            .iter()
            .map(|column| match self.position(&column.names) {
                None if !matches!(column.role, Role::Unused(_)) => None,
                position => Some(position),
            });
        positions.collect()
    }

    /// Whether it names a length, an operation or a volume that the layout would lose.
    pub fn says_more_than(&self, layout: &Layout) -> bool {
        let has = |topic| {
            layout
                .columns
                .iter()
                .any(|column| Topic::of_role(&column.role) == Some(topic))
        };
        let mut topics = self.0.iter().filter_map(|name| Topic::of_name(name));
        topics.any(|topic| topic != Topic::Time && !has(topic))
    }

    /// Whether it puts a column somewhere other than its usual place.
    pub fn misnames(&self, layout: &Layout) -> bool {
        let topics = || {
            let columns = layout.columns.iter().zip(&self.0);
            columns.map(|(column, name)| (Topic::of_role(&column.role), Topic::of_name(name)))
        };
        let is_unclaimed = |topic| topics().any(|pair| pair == (Some(topic), None));
        topics().any(|pair| match pair {
            (Some(actual), Some(named)) => actual != named,
            (None, Some(named)) => is_unclaimed(named),
            (_, None) => false,
        })
    }

    /// Whether an offset or a length in its usual place is said to be in another unit.
    pub fn states_other_units_than(&self, layout: &Layout, block_bytes: Option<u64>) -> bool {
        layout.columns.iter().zip(&self.0).any(|(column, name)| {
            let (Role::Offset(mut unit) | Role::Length(mut unit)) = column.role else {
                return false;
            };
            if let (Unit::Block, Some(bytes)) = (unit, block_bytes) {
                unit = Unit::Bytes(bytes);
            }
            let is_in_pages = matches!(
                column.role,
                Role::Offset(Unit::Block) | Role::Length(Unit::Block)
            );
            (name.contains("byte") && unit != BYTE)
                || (name.contains("sector") && unit != SECTOR)
                || (name.contains("page") && !is_in_pages)
        })
    }

    /// The one column that keeps this from being the layout's header.
    pub fn lacks_only<'a>(&self, layout: &'a Layout) -> Option<&'a str> {
        let mut missing = layout
            .columns
            .iter()
            .filter(|column| self.position(&column.names).is_none());
        let column = missing
            .next()
            .filter(|_| missing.next().is_none() && layout.columns.len() > 1)?;
        Some(&column.names[0])
    }
}
