//! Tables whose header states its own units, as `page,op` or `offset_bytes,length_bytes` do.

use std::mem::discriminant;

use super::columns::usual_ops;
use super::fields::{self, Separator};
use super::header;
use super::layout::{Column, Layout, Naming, Ops, Role};
use super::meaning::Meaning;
use super::sample::Sample;
use super::table::Table;
use crate::trace::Op;
use crate::trace::record::Unit;

pub(super) const NAME: &str = "header";

/// The table, and the number of lines above its records.
pub(super) fn fit(sample: &Sample, separator: Separator) -> Option<(Table, usize)> {
    let above = sample.lines[..sample.preamble_len()].iter().enumerate();
    let above = above.map(|(index, line)| (&line.text[..], index + 1));
    let comment = sample.comment().map(|text| (text, 0));
    above.chain(comment).find_map(|(text, next)| {
        let last = fields::split(&sample.lines[next..].last()?.text, separator);
        let layout = layout(&fields::split(text, separator), &last)?;
        let positions: Vec<_> = layout.columns.iter().map(|c| c.position).collect();
        let width = fields::split(text, separator).len();
        let mut table = Table::new(&layout, &positions, Some(width), separator);
        table.header = Some(text.into());
        // A row of units may stand under the header.
        let mut below = sample.lines[next..sample.preamble_len().max(next)].iter();
        let first = below.position(|line| table.has_any_value(&line.text));
        let preamble_len = first.map_or(sample.preamble_len().max(next), |first| next + first);
        let records = &sample.lines[preamble_len..];
        (!records.is_empty() && 2 * table.support(records) >= records.len())
            .then_some((table, preamble_len))
    })
}

/// `None` unless the names leave no doubt about the offset, the length and the operation.
/// `values` are those of one record.
fn layout(names: &[&[u8]], values: &[&[u8]]) -> Option<Layout> {
    let mut columns: Vec<Column> = Vec::new();
    for (position, name) in names.iter().enumerate() {
        let name = header::normalise(name);
        let value = values.get(position).copied().unwrap_or_default();
        let role = match Meaning::of(&name) {
            Some(Meaning::Offset(unit)) => Role::Offset(unit?),
            Some(Meaning::Length(unit)) => Role::Length(unit?),
            Some(Meaning::Time(Some(unit_ns))) => Role::Time { unit_ns },
            Some(Meaning::Volume) => Role::Volume(Naming::Either),
            Some(Meaning::Op) => Role::Op(flag(&name).unwrap_or_else(usual_ops)),
            None if usual_ops().parse(value).is_some() => Role::Op(usual_ops()),
            Some(Meaning::Time(None)) | None => continue,
        };
        let is_second = |earlier: &Column| discriminant(&earlier.role) == discriminant(&role);
        if !matches!(role, Role::Volume(_)) && columns.iter().any(is_second) {
            return None;
        }
        columns.push(Column {
            names: vec![name],
            role,
            position: Some(position),
        });
    }
    let layout = Layout {
        name: NAME,
        columns,
        is_open_ended: false,
    };
    // Beside a length in bytes, "block" usually means a sector.
    let is_vague = layout.offset_unit()? == Unit::Block
        && matches!(layout.length_unit(), Some(Unit::Bytes(_)));
    (!is_vague).then_some(layout)
}

/// The operations of a column whose name asks a question.
fn flag(name: &str) -> Option<Ops> {
    let (yes, no) = match name {
        "iswrite" | "write" => (Some(Op::Write), Some(Op::Read)),
        "isread" => (Some(Op::Read), Some(Op::Write)),
        _ => return None,
    };
    let words = [("1", yes), ("true", yes), ("0", no), ("false", no)];
    Some(Ops::words(&words))
}

/// Whether a known format reads all that the header states, and in the same units.
pub(super) fn agrees(stated: &Table, known: &Table, block_bytes: Option<u64>) -> bool {
    let is_same_unit = |stated: Unit, known: Unit| match known {
        Unit::Block => !matches!(stated, Unit::Bytes(bytes) if Some(bytes) != block_bytes),
        // Some formats call a sector a block.
        _ => stated == known || stated == Unit::Block,
    };
    stated.roles().all(|(position, stated)| {
        let known = known.roles().find(|&(other, _)| other == position);
        known.is_some_and(|(_, known)| match (stated, known) {
            (Role::Offset(stated), Role::Offset(known))
            | (Role::Length(stated), Role::Length(known)) => is_same_unit(*stated, *known),
            (Role::Time { unit_ns: stated }, Role::Time { unit_ns: known }) => stated == known,
            _ => discriminant(stated) == discriminant(known),
        })
    })
}
