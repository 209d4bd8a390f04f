//! Reads the text formats.

use std::io::{BufRead, BufReader, Read};
use std::str::FromStr;

use super::recorder::Recorder;
use super::{Error, Op};

/// The layout of a text trace that is in no known format.
#[derive(Clone, Debug)]
pub struct Columns(());

impl FromStr for Columns {
    type Err = Error;

    fn from_str(_: &str) -> Result<Columns, Error> {
        Err(Error::Options("--columns is not supported".into()))
    }
}

pub(super) fn read(name: &str, input: &mut dyn Read, recorder: &mut Recorder) -> Result<(), Error> {
    let options = recorder.options;
    let block = u128::from(options.block_bytes.unwrap_or(options.page_bytes));
    recorder.clock.forget_origin();
    for (line, number) in BufReader::new(input).lines().zip(1..) {
        if Some(recorder.summary.requests()) == options.limit {
            break;
        }
        let line = line.map_err(|error| Error::in_file(name, error))?;
        let fields: Vec<_> = line.trim().split([' ', ',']).collect();
        let bad = || Error::at_line(name, number, "expected a lis, cloudphysics or ids record");
        let whole = |field: &str| field.parse::<u64>().map(u128::from).map_err(|_| bad());
        let (format, op, start, bytes, time_ns) = match fields[..] {
            [""] | ["*"] | ["version", ..] => continue,
            [id] => ("ids", Op::Read, whole(id)? * block, block, None),
            [first, count, _, _] => (
                "lis",
                Op::Read,
                whole(first)? * block,
                whole(count)? * block,
                None,
            ),
            [_, time, op @ ("28" | "2a"), size, sector] => {
                let op = if op == "28" { Op::Read } else { Op::Write };
                (
                    "cloudphysics",
                    op,
                    whole(sector)? * 512,
                    whole(size)?,
                    Some(whole(time)? * 1_000_000_000),
                )
            }
            _ => return Err(bad()),
        };
        format.clone_into(&mut recorder.summary.format);
        recorder.record(op, start, bytes, time_ns)?;
    }
    Ok(())
}
