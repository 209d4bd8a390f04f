//! The column formats that are told from the content.

use std::sync::LazyLock;

use super::layout::Role::{Length, Offset, Time, Unused, Volume};
use super::layout::{Column, Filler, Layout, Naming, Ops, Role};
use crate::trace::Op;
use crate::trace::record::{BYTE, MICROSECOND_NS, SECOND_NS, SECTOR, Unit};

pub(super) const CLOUDPHYSICS: &str = "cloudphysics";

pub(super) fn layouts() -> &'static [Layout] {
    static LAYOUTS: LazyLock<Vec<Layout>> = LazyLock::new(describe);
    &LAYOUTS
}

#[rustfmt::skip]
fn describe() -> Vec<Layout> {
    let ops = |read, write| Role::Op(Ops::words(&[(read, Some(Op::Read)), (write, Some(Op::Write))]));
    let systor_ops = Ops::words(&[("R", Some(Op::Read)), ("W", Some(Op::Write)), ("", None)]);
    vec![
        layout("lis", [
            ("block firstblock startblock startingblock start first", Offset(Unit::Block)),
            ("count blocks blockcount numblocks nblocks numberofblocks", Length(Unit::Block)),
            ("ignored ignore unused", Unused(Filler::Number)),
            ("index requestnumber request", Unused(Filler::Counter)),
        ]),
        layout(CLOUDPHYSICS, [
            ("version", Unused(Filler::Version)),
            ("time timestamp", Time { unit_ns: SECOND_NS }),
            ("op", Role::Op(Ops::Scsi)),
            ("size", Length(BYTE)),
            ("lbn", Offset(SECTOR)),
        ]),
        layout("ids", [
            ("block blocknumber blockid page pagenumber pageid id", Offset(Unit::Block)),
        ]),
        layout("msr", [
            ("time timestamp", Time { unit_ns: 100 }),
            ("host hostname", Volume(Naming::Host)),
            ("disk disknumber", Volume(Naming::Number)),
            ("type", ops("Read", "Write")),
            ("offset", Offset(BYTE)),
            ("size", Length(BYTE)),
            ("response responsetime", Unused(Filler::Number)),
        ]),
        Layout { is_open_ended: true, ..layout("spc", [
            ("volume asu", Volume(Naming::Number)),
            ("block lba", Offset(SECTOR)),
            ("size", Length(BYTE)),
            ("op opcode", ops("r", "w")),
            ("time timestamp", Time { unit_ns: SECOND_NS }),
        ])},
        layout("alibaba", [
            ("volume deviceid", Volume(Naming::Number)),
            ("op opcode", ops("R", "W")),
            ("offset", Offset(BYTE)),
            ("length", Length(BYTE)),
            ("time timestamp", Time { unit_ns: MICROSECOND_NS }),
        ]),
        layout("tencent", [
            ("time timestamp", Time { unit_ns: SECOND_NS }),
            ("offset", Offset(SECTOR)),
            ("size", Length(SECTOR)),
            ("op iotype", ops("0", "1")),
            ("volume volumeid", Volume(Naming::Number)),
        ]),
        layout("systor", [
            ("timestamp", Time { unit_ns: SECOND_NS }),
            ("response", Unused(Filler::Number)),
            ("iotype", Role::Op(systor_ops)),
            ("lun", Volume(Naming::Number)),
            ("offset", Offset(BYTE)),
            ("size", Length(BYTE)),
        ]),
        layout("fiu", [
            ("time timestamp ts", Time { unit_ns: 1 }),
            ("pid", Unused(Filler::Number)),
            ("process", Unused(Filler::Text)),
            ("offset lba", Offset(SECTOR)),
            ("size", Length(SECTOR)),
            ("op", ops("R", "W")),
            ("major", Volume(Naming::Number)),
            ("minor", Volume(Naming::Number)),
            ("md5 hash", Unused(Filler::Text)),
        ]),
    ]
}

fn layout<const N: usize>(name: &'static str, columns: [(&str, Role); N]) -> Layout {
    let column = |(position, (names, role)): (usize, (&str, Role))| Column {
        names: names.split(' ').map(String::from).collect(),
        role,
        position: Some(position),
    };
    Layout {
        name,
        columns: columns.into_iter().enumerate().map(column).collect(),
        is_open_ended: false,
    }
}
