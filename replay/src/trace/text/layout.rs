//! The description of a column format. The known formats and `--columns` both come to this.

use super::{fields, number};
use crate::trace::record::Unit;
use crate::trace::{Op, scsi};

#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub name: &'static str,
    pub columns: Vec<Column>,
    /// Whether a line may go on past the last column.
    pub is_open_ended: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Column {
    /// What a header may call it, in lower case and without punctuation. Messages use the first.
    pub names: Vec<String>,
    pub role: Role,
    /// Its place in a line, from 0. `None` if only a header can tell.
    pub position: Option<usize>,
}

#[derive(Clone, Debug)]
pub(super) enum Role {
    Offset(Unit),
    Length(Unit),
    Op(Ops),
    Time {
        unit_ns: u64,
    },
    /// Several such columns name a volume together.
    Volume(Naming),
    Unused(Filler),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Naming {
    Number,
    Host,
    /// A number or a name, but not a spoilt number.
    Either,
    Any,
}

/// What stands in a column that is not replayed. It helps to tell formats apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Filler {
    Text,
    /// A number, or nothing.
    Number,
    /// A number that is 1 or 2 in every known file.
    Version,
    /// A number that rises from line to line, or is left at 0.
    Counter,
}

/// How a format spells its operations.
#[derive(Clone, Debug)]
pub(super) enum Ops {
    /// Words in any letter case. One with no operation marks a record to skip.
    Words(Vec<(String, Option<Op>)>),
    /// SCSI operation codes, in hexadecimal.
    Scsi,
}

impl Layout {
    pub fn offset_unit(&self) -> Option<Unit> {
        self.columns.iter().find_map(|column| match column.role {
            Role::Offset(unit) => Some(unit),
            _ => None,
        })
    }

    pub fn length_unit(&self) -> Option<Unit> {
        self.columns.iter().find_map(|column| match column.role {
            Role::Length(unit) => Some(unit),
            _ => None,
        })
    }

    pub fn time_unit_ns(&self) -> Option<u64> {
        self.columns.iter().find_map(|column| match column.role {
            Role::Time { unit_ns } => Some(unit_ns),
            _ => None,
        })
    }
}

impl Ops {
    pub fn words(words: &[(&str, Option<Op>)]) -> Ops {
        Ops::Words(words.iter().map(|&(word, op)| (word.into(), op)).collect())
    }

    /// The operation or the reason to skip the record; `None` if the field is malformed.
    #[inline]
    pub fn parse(&self, field: &[u8]) -> Option<Result<Op, &'static str>> {
        match self {
            Ops::Words(words) => {
                let (_, op) = words
                    .iter()
                    .find(|(word, _)| field.eq_ignore_ascii_case(word.as_bytes()))?;
                Some(op.ok_or("no read or write"))
            }
            Ops::Scsi => {
                let ([b'0', b'x' | b'X', digits @ ..] | digits) = field;
                let code = u8::try_from(number::hexadecimal(digits)?).ok()?;
                Some(scsi::op(code.into()).ok_or(scsi::OTHER_COMMAND))
            }
        }
    }
}

impl Role {
    /// What a field in this role should be, to follow "expected".
    pub fn expectation(&self) -> String {
        match self {
            Role::Offset(_) | Role::Length(_) | Role::Volume(Naming::Number) => {
                "a whole number".into()
            }
            Role::Time { .. } | Role::Unused(_) => "a number".into(),
            Role::Volume(Naming::Host) => {
                "a host name (ASCII letters and digits, and `-`, `_` or `.` between them)".into()
            }
            Role::Volume(Naming::Either | Naming::Any) => "a name".into(),
            Role::Op(Ops::Scsi) => "a SCSI code in hexadecimal, such as `28` or `2a`,".into(),
            Role::Op(Ops::Words(words)) => {
                let words = words.iter().filter(|(word, _)| !word.is_empty());
                words
                    .map(|(word, _)| format!("`{word}`"))
                    .collect::<Vec<_>>()
                    .join(" or ")
            }
        }
    }

    /// A loose test for telling formats apart. Parsing then names any finer flaw.
    pub fn admits(&self, field: &[u8]) -> bool {
        match self {
            Role::Op(ops) => ops.parse(field).is_some(),
            Role::Volume(Naming::Host | Naming::Either | Naming::Any)
            | Role::Unused(Filler::Text) => true,
            Role::Unused(Filler::Version) => matches!(number::whole(field), Ok(1 | 2)),
            Role::Unused(Filler::Number) if field.is_empty() => true,
            _ => number::resembles_number(field) && fields::words(field).count() == 1,
        }
    }
}
