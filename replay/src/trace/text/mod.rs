//! Reads the text formats: tables of columns, blkparse output and fio logs.

mod blkparse;
mod columns;
mod described;
mod detect;
mod fields;
mod fio;
mod header;
mod known;
mod layout;
mod lines;
mod number;
mod sample;
mod table;

use std::io::Read;

pub use columns::Columns;
pub(super) use lines::is_text;

use super::record::Fault;
use super::recorder::Recorder;
use super::{Error, Format};
use blkparse::Blkparse;
use fio::Fio;
use lines::Lines;
use sample::Sample;

/// Understands the lines of one format. It never sees an empty line or a comment.
trait Parser {
    fn parse(&mut self, line: &[u8], recorder: &mut Recorder) -> Result<(), Fault>;

    /// False while a later line could still undo what has been recorded.
    fn is_settled(&self) -> bool {
        true
    }

    fn finish(&self, _file: &str, _recorder: &mut Recorder) {}
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    known::layouts()
        .iter()
        .map(|layout| layout.name)
        .chain([blkparse::NAME, fio::NAME])
}

pub(super) fn read(
    name: &str,
    head: &[u8],
    input: &mut dyn Read,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let mut lines = Lines::new(name, head, input)?;
    let mut sample = Sample::take(&mut lines)?;
    if sample.lines.is_empty() {
        return Err(Error::in_file(
            name,
            "the file is empty, but for blank lines and comments",
        ));
    }
    let options = recorder.options;
    let find =
        |recognise: fn(&[u8]) -> bool| sample.lines.iter().position(|line| recognise(&line.text));
    let format = match options.format.map(Format::name) {
        None if options.columns.is_some() => None,
        None if find(fio::is_header).is_some() => Some(fio::NAME),
        None if find(blkparse::is_event).is_some() => Some(blkparse::NAME),
        format => format,
    };
    match format {
        Some(fio::NAME) => {
            recorder.start_file(fio::NAME);
            parse_all(Fio::default(), &sample, lines, recorder)
        }
        Some(blkparse::NAME) => {
            sample.drop_preamble();
            recorder.start_file(blkparse::NAME);
            parse_all(Blkparse::new(recorder), &sample, lines, recorder)
        }
        _ => {
            let table = detect::table(name, &mut sample, recorder)?;
            recorder.start_file(table.layout.name);
            parse_all(table, &sample, lines, recorder)
        }
    }
}

fn parse_all(
    mut parser: impl Parser,
    sample: &Sample,
    mut lines: Lines,
    recorder: &mut Recorder,
) -> Result<(), Error> {
    let file = lines.file();
    let mut sampled = sample.lines.iter();
    while !(recorder.is_full() && parser.is_settled()) {
        let (number, text) = match sampled.next() {
            Some(line) => (line.number, &line.text[..]),
            None => match lines.next()? {
                Some((_, text)) if lines::is_comment(text) => continue,
                Some(line) => line,
                None => break,
            },
        };
        if let Err(fault) = parser.parse(text, recorder) {
            recorder.tolerate(fault, |message| Error::at_line(file, number, message))?;
        }
    }
    parser.finish(file, recorder);
    Ok(())
}
