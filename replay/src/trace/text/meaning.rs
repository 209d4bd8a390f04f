//! What a column's name says of its role and its unit.

use super::header::Topic;
use crate::trace::record::{BYTE, MICROSECOND_NS, MILLISECOND_NS, SECOND_NS, SECTOR, Unit};

/// A unit is `None` where the name does not state it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Meaning {
    Offset(Option<Unit>),
    Length(Option<Unit>),
    Time(Option<u64>),
    Op,
    Volume,
}

/// A unit's name for one, and its names for several.
const SIZE_UNITS: [(&str, &str, Unit); 5] = [
    ("byte", "bytes b", BYTE),
    ("sector", "sectors", SECTOR),
    ("page pg", "pages", Unit::Page),
    ("block blk", "blocks", Unit::Block),
    ("", "kib kb", Unit::Bytes(1024)),
];
const TIME_UNITS: [(&str, u64); 4] = [
    ("s sec secs seconds", SECOND_NS),
    ("ms msec millis milliseconds", MILLISECOND_NS),
    ("us µs μs usec micros microseconds", MICROSECOND_NS),
    ("ns nsec nanos nanoseconds", 1),
];

const OFFSETS: &str = "offset off position pos address addr start first lba lbn";
const LENGTHS: &str = "length len size iosize count";
const TIMES: &str = "time timestamp ts t";
const OPS: &str = "isread readwrite optype";
const VOLUMES: &str = "fileid fileno filename path fd diskid devid volid";

/// Whether the name is one word from each list in turn. `_` stands for no word.
fn is_made_of(name: &str, lists: &[&str]) -> bool {
    let [list, others @ ..] = lists else {
        return name.is_empty();
    };
    list.split_whitespace().any(|word| {
        let rest = name.strip_prefix(word.trim_matches('_'));
        rest.is_some_and(|rest| is_made_of(rest, others))
    })
}

impl Meaning {
    /// Of a name in lower case and without punctuation.
    pub fn of(name: &str) -> Option<Meaning> {
        let is = |lists: &[&str]| is_made_of(name, lists);
        for (one, several, unit) in SIZE_UNITS {
            // Not `page_offset` or `page_size`, which are bytes within a page.
            let is_offset = is(&[OFFSETS, "_ in", several])
                || is(&[OFFSETS, one])
                || is(&[one, "_ id no nr num number index idx"])
                || (unit == BYTE || unit == SECTOR) && is(&[one, "offset address addr"]);
            if is_offset && !is(&["byte"]) {
                return Some(Meaning::Offset(Some(unit)));
            }
            let is_length = is(&[LENGTHS, "_ in", several])
                || (is(&["_ n nr num", several]) && name != "b")
                || is(&["n nr num", one])
                || is(&[one, "count"]);
            if is_length {
                return Some(Meaning::Length(Some(unit)));
            }
        }
        if let Some((_, unit_ns)) = TIME_UNITS
            .iter()
            .find(|(units, _)| is(&[TIMES, "_ in", units]))
            && name != "ts"
        {
            return Some(Meaning::Time(Some(*unit_ns)));
        }
        Some(match Topic::of_name(name) {
            Some(Topic::Offset) => Meaning::Offset(None),
            Some(Topic::Length) => Meaning::Length(None),
            Some(Topic::Time) => Meaning::Time(None),
            Some(Topic::Op) => Meaning::Op,
            Some(Topic::Volume) => Meaning::Volume,
            None if is(&[OFFSETS]) => Meaning::Offset(None),
            None if is(&[OPS]) => Meaning::Op,
            None if is(&[VOLUMES]) => Meaning::Volume,
            None => return None,
        })
    }
}
