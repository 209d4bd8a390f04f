//! Reads the text formats: tables of columns, and what recording tools print.

mod choose;
mod columns;
mod described;
mod detect;
mod fields;
mod header;
mod known;
mod layout;
mod lines;
mod meaning;
mod number;
mod plausible;
mod sample;
mod stated;
mod suggest;
mod table;
mod tools;

use std::io::Read;

pub use columns::Columns;
pub use fields::Delimiter;
pub(super) use lines::is_text;

use super::Error;
use super::record::Fault;
use super::recorder::Recorder;
use lines::Lines;
use sample::Sample;
use tools::TOOLS;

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
        .chain(TOOLS.iter().map(|tool| tool.name))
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
    let tool = TOOLS.iter().find(|tool| match options.format {
        Some(format) => tool.name == format.name(),
        None => options.columns.is_none() && (tool.recognise)(&sample),
    });
    if let Some(tool) = tool {
        recorder.start_file(tool.name);
        let mut parser = (tool.start)(name, &mut sample, recorder)?;
        return parse_all(&mut *parser, &sample, lines, recorder);
    }
    let mut table = choose::table(&mut sample, &mut lines, recorder)?;
    recorder.start_file(table.layout.name);
    parse_all(&mut table, &sample, lines, recorder)
}

fn parse_all(
    parser: &mut (impl Parser + ?Sized),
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
