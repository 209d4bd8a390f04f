//! Parses the user's description of a column format, and writes such descriptions.

use std::mem::discriminant;
use std::str::FromStr;

use super::header;
use super::layout::{Column, Layout, Naming, Ops, Role};
use crate::trace::record::{BYTE, MICROSECOND_NS, MILLISECOND_NS, SECOND_NS, SECTOR, Unit};
use crate::trace::{Error, Op};

pub(super) const NAME: &str = "columns";

const EXAMPLE: &str = "time:us,-,op,offset:sectors,length:bytes";

const SIZE_UNITS: [(&str, Unit); 5] = [
    ("bytes", BYTE),
    ("sectors", SECTOR),
    ("kib", Unit::Bytes(1024)),
    ("blocks", Unit::Block),
    ("pages", Unit::Page),
];
const TIME_UNITS: [(&str, u64); 5] = [
    ("s", SECOND_NS),
    ("ms", MILLISECOND_NS),
    ("us", MICROSECOND_NS),
    ("100ns", 100),
    ("ns", 1),
];
const MEANINGS: [(&str, Option<Op>); 5] = [
    ("read", Some(Op::Read)),
    ("write", Some(Op::Write)),
    ("sync", Some(Op::Sync)),
    ("trim", Some(Op::Trim)),
    ("skip", None),
];
/// Without `0` and `1`, since formats disagree on which is the read.
const USUAL_OPS: [(&str, Option<Op>); 8] = [
    ("r", Some(Op::Read)),
    ("read", Some(Op::Read)),
    ("w", Some(Op::Write)),
    ("write", Some(Op::Write)),
    ("sync", Some(Op::Sync)),
    ("flush", Some(Op::Sync)),
    ("trim", Some(Op::Trim)),
    ("discard", Some(Op::Trim)),
];

/// The layout of a text trace that is in no known format.
///
/// It is parsed from a list of `role[=column][:unit]`. The roles are `offset`, `page`, `length`,
/// `op`, `time` and `volume`; `-` passes over a column. A column is a number from 1 or a name in
/// the header, and by default the item's place in the list. `docs/traces.md` has the units.
///
/// ```
/// # use replay::trace::Columns;
/// let in_order: Columns = "time:us,-,op,offset:sectors,length:bytes".parse()?;
/// let by_name: Columns = "offset=LBA:sectors,length=Size,op=Dir:read=0:write=1".parse()?;
/// # Ok::<(), replay::trace::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Columns(pub(super) Layout);

impl FromStr for Columns {
    type Err = Error;

    fn from_str(spec: &str) -> Result<Columns, Error> {
        let columns = parse(spec).map_err(|message| {
            Error::Options(format!("{message} (an example of columns: {EXAMPLE})"))
        })?;
        Ok(Columns(Layout {
            name: NAME,
            columns,
            is_open_ended: true,
        }))
    }
}

fn parse(spec: &str) -> Result<Vec<Column>, String> {
    let mut columns: Vec<Column> = Vec::new();
    for (place, item) in spec.split(',').map(str::trim).enumerate() {
        if matches!(item, "-" | "_" | "") {
            continue;
        }
        let column = parse_item(item, place).map_err(|message| format!("`{item}`: {message}"))?;
        for earlier in &columns {
            if discriminant(&earlier.role) == discriminant(&column.role)
                && !matches!(column.role, Role::Volume(_))
            {
                return Err(format!("`{item}`: an earlier column has this role"));
            }
            if earlier.position == column.position
                && (column.position.is_some() || earlier.names == column.names)
            {
                return Err(format!("`{item}`: this column already has a role"));
            }
        }
        columns.push(column);
    }
    if !columns
        .iter()
        .any(|column| matches!(column.role, Role::Offset(_)))
    {
        return Err("one column must be `offset` or `page`".into());
    }
    Ok(columns)
}

fn parse_item(item: &str, place: usize) -> Result<Column, String> {
    let mut parts = item.split(':').map(str::trim);
    let head = parts.next().unwrap_or_default();
    let details: Vec<_> = parts.collect();
    let (role_name, source) = match head.split_once('=') {
        Some((role_name, source)) => (role_name.trim(), Some(source.trim())),
        None => (head, None),
    };
    let size_unit = || match details[..] {
        [] => Ok(BYTE),
        _ => choose("unit", &details.join(":"), &SIZE_UNITS),
    };
    let role = match role_name.to_ascii_lowercase().as_str() {
        "page" | "volume" if !details.is_empty() => return Err("this role has no unit".into()),
        "page" => Role::Offset(Unit::Page),
        "volume" => Role::Volume(Naming::Any),
        "offset" => Role::Offset(size_unit()?),
        "length" => Role::Length(size_unit()?),
        "time" => Role::Time {
            unit_ns: choose("unit", &details.join(":"), &TIME_UNITS)?,
        },
        "op" => Role::Op(parse_ops(&details)?),
        _ => return Err("the role must be offset, page, length, op, time, volume or -".into()),
    };
    let (name, position) = match source.map(|source| (source, source.parse::<u16>())) {
        None => (role_name, Some(place)),
        Some((_, Ok(0))) | Some(("", _)) => {
            return Err("a column is a name, or a number from 1".into());
        }
        Some((_, Ok(number))) => (role_name, Some(usize::from(number) - 1)),
        Some((name, Err(_))) => (name, None),
    };
    Ok(Column {
        names: vec![header::normalise(name.as_bytes())],
        role,
        position,
    })
}

fn parse_ops(details: &[&str]) -> Result<Ops, String> {
    match details {
        [] => return Ok(usual_ops()),
        ["scsi"] => return Ok(Ops::Scsi),
        _ => {}
    }
    let mut words: Vec<(String, Option<Op>)> = Vec::new();
    for detail in details {
        let (meaning, word) = detail
            .split_once('=')
            .ok_or("expected `scsi`, or words as in `op:read=0:write=1`")?;
        if words
            .iter()
            .any(|(earlier, _)| earlier.eq_ignore_ascii_case(word))
        {
            return Err(format!("`{word}` is given twice"));
        }
        words.push((word.into(), choose("operation", meaning, &MEANINGS)?));
    }
    Ok(Ops::Words(words))
}

/// Looks a name up in any letter case, and takes `sector` for `sectors`.
fn choose<T: Copy>(what: &str, given: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let matches = |name: &str| {
        given.eq_ignore_ascii_case(name)
            || (name.len() > 4 && name.strip_suffix('s') == Some(given))
    };
    let found = choices.iter().find(|(name, _)| matches(name));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("the {what} must be one of {}", names.join(", "))
    })
}

pub(super) fn usual_ops() -> Ops {
    Ops::words(&USUAL_OPS)
}

fn name_of<T: PartialEq>(value: T, choices: &[(&'static str, T)]) -> Option<&'static str> {
    let found = choices.iter().find(|(_, choice)| *choice == value);
    found.map(|&(name, _)| name)
}

/// A size that has no name of its own is that of `--block-size`.
pub(super) fn size_unit_name(unit: Unit) -> &'static str {
    name_of(unit, &SIZE_UNITS).unwrap_or("blocks")
}

/// The description that gives each of these places its role.
pub(super) fn describe<'a>(roles: impl Iterator<Item = (usize, &'a Role)>) -> String {
    let mut items = Vec::new();
    for (position, role) in roles {
        if let Some(item) = describe_role(role) {
            items.resize(items.len().max(position + 1), "-".into());
            items[position] = item;
        }
    }
    items.join(",")
}

fn describe_role(role: &Role) -> Option<String> {
    let is_usual = |(word, op): &(String, Option<Op>)| {
        USUAL_OPS.contains(&(word.to_ascii_lowercase().as_str(), *op))
    };
    Some(match role {
        Role::Offset(Unit::Page) => "page".into(),
        Role::Offset(unit) => format!("offset:{}", size_unit_name(*unit)),
        Role::Length(unit) => format!("length:{}", size_unit_name(*unit)),
        Role::Time { unit_ns } => format!("time:{}", name_of(*unit_ns, &TIME_UNITS)?),
        Role::Volume(_) => "volume".into(),
        Role::Op(Ops::Scsi) => "op:scsi".into(),
        Role::Op(Ops::Words(words)) if words.iter().all(is_usual) => "op".into(),
        Role::Op(Ops::Words(words)) => words.iter().try_fold("op".into(), |item, (word, op)| {
            Some(format!("{item}:{}={word}", name_of(*op, &MEANINGS)?))
        })?,
        Role::Unused(_) => return None,
    })
}
