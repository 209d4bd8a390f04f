//! Takes one line of strace's output apart.
//!
//! ```text
//! [pid] [time] [(+ relative time)] [[number]] [[address]] name(arguments) = result [<duration>]
//! ```

use memchr::memmem;

use crate::trace::record::SECOND_NS;
use crate::trace::text::{fields, number};

/// `PID_MAX_LIMIT`. A larger number at the start of a line is a time in whole seconds.
const MAX_PID: u64 = 1 << 22;
/// Three years. `-r` counts from the line before, and `-ttt` from 1970.
const MAX_RELATIVE_NS: u128 = 100_000_000 * SECOND_NS as u128;

/// How strace's own remarks begin: messages, signals, stack frames, dumps of data, and the lines
/// of the table of `-C` that do not begin with a number.
const REMARKS: [&str; 9] = [
    "strace: ",
    "Process ",
    "[ Process ",
    "--- ",
    "> ",
    "| ",
    "* ",
    "% time",
    "------",
];

/// A thread. strace names none while it follows only one.
pub(super) type Pid = Option<u64>;

pub(super) struct Line<'a> {
    pub pid: Pid,
    pub time: Option<Time>,
    pub body: Body<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Time {
    Clock(u128),
    SinceLastLine(u128),
}

pub(super) enum Body<'a> {
    Call(Call<'a>),
    /// The name and first arguments of a call, up to where another thread's line cut in.
    Unfinished(&'a [u8]),
    /// The rest of it.
    Resumed(&'a [u8]),
    Exit,
    Remark,
}

pub(super) struct Call<'a> {
    pub name: &'a [u8],
    pub arguments: &'a [u8],
    /// `None` if it failed, or never returned.
    pub result: Option<u64>,
}

impl<'a> Line<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Line<'a>> {
        let (pid, mut rest) = split_pid(line.trim_ascii());
        let mut time = None;
        if let Some((word, after)) = fields::first_word(rest)
            && let Some(ns) = number::seconds_or_time_of_day(word)
        {
            time = Some(match word.contains(&b':') || ns >= MAX_RELATIVE_NS {
                true => Time::Clock(ns),
                false => Time::SinceLastLine(ns),
            });
            rest = after.trim_ascii_start();
        }
        while matches!(rest, [b'[', ..] | [b'(', b'+', ..]) && !rest.starts_with(b"[ P") {
            rest = rest[memchr::memchr2(b']', b')', rest)? + 1..].trim_ascii_start();
        }
        let unfinished = [&b" <unfinished ...>"[..], b" <detached ...>"]
            .into_iter()
            .find_map(|mark| rest.strip_suffix(mark));
        let body = if let Some(resumed) = rest.strip_prefix(b"<... ") {
            Body::Resumed(&resumed[memchr::memchr(b'>', resumed)? + 1..])
        } else if rest.starts_with(b"+++ ") {
            Body::Exit
        } else if REMARKS.iter().any(|mark| rest.starts_with(mark.as_bytes())) {
            Body::Remark
        } else if let Some(start) = unfinished {
            split_name(start)?;
            Body::Unfinished(start)
        } else {
            Body::Call(Call::parse(rest)?)
        };
        Some(Line { pid, time, body })
    }
}

/// Takes off `[pid 7] ` or `7 `. With `-Y`, the process's name follows the number in `<>`.
fn split_pid(line: &[u8]) -> (Pid, &[u8]) {
    let split = || {
        let start = line.strip_prefix(b"[pid ").unwrap_or(line);
        let (digits, mut rest) = split_digits(start.trim_ascii_start());
        let pid = number::digits(digits).filter(|&pid| pid <= MAX_PID)?;
        if rest.starts_with(b"<") {
            rest = &rest[memchr::memchr(b'>', rest)? + 1..];
        }
        let (&(b']' | b' ' | b'\t'), rest) = rest.split_first()? else {
            return None;
        };
        Some((Some(pid), rest.trim_ascii_start()))
    };
    split().unwrap_or((None, line))
}

fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

/// A call's name, and what follows its opening parenthesis.
pub(super) fn split_name(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = text.split_at(memchr::memchr(b'(', text)?);
    let is_plain = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'?');
    (!name.is_empty() && name.iter().all(is_plain)).then_some((name, &rest[1..]))
}

impl<'a> Call<'a> {
    /// Reads from both ends, since the data between them may hold anything.
    pub fn parse(text: &'a [u8]) -> Option<Call<'a>> {
        let (name, rest) = split_name(text)?;
        let (arguments, result) = memmem::rfind_iter(rest, b"= ").find_map(|at| {
            let arguments = rest[..at].trim_ascii_end().strip_suffix(b")")?;
            Some((arguments, rest[at + 2..].trim_ascii_start()))
        })?;
        let result = result.split(|byte| b" \t<".contains(byte)).next()?;
        let result = match result {
            [b'-' | b'?', ..] => None,
            _ => Some(number::whole(result).ok()?),
        };
        Some(Call {
            name,
            arguments,
            result,
        })
    }

    /// The argument so many places before the last.
    pub fn argument_from_end(&self, places: usize) -> &'a [u8] {
        let mut arguments = self.arguments.rsplit(|&byte| byte == b',');
        arguments.nth(places).unwrap_or_default().trim_ascii()
    }

    /// The first argument, as a descriptor.
    pub fn descriptor(&self) -> Option<u64> {
        let digits = self.arguments.split(|byte| b",< ".contains(byte)).next()?;
        number::whole(digits).ok()
    }

    /// The path that `-y` puts after the first argument.
    pub fn descriptor_path(&self) -> Option<Vec<u8>> {
        let (_, rest) = split_digits(self.arguments);
        let rest = rest.strip_prefix(b"<")?;
        // In a path both are escaped. `-yy` adds a device's number in a second pair.
        let path = &rest[..memchr::memchr2(b'<', b'>', rest)?];
        Some(unescape(path.strip_suffix(b" (deleted)").unwrap_or(path)))
    }

    /// The first argument that is a string.
    pub fn path(&self) -> Option<Vec<u8>> {
        let rest = &self.arguments[memchr::memchr(b'"', self.arguments)? + 1..];
        Some(unescape(&rest[..memchr::memrchr(b'"', rest)?]))
    }
}

/// Undoes `\303`, `\xc3`, `\"` and `\\`.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some((&byte, rest)) = text.split_first() {
        let (radix, digits, most) = match (byte, rest) {
            (b'\\', [b'x', digits @ ..]) => (16, digits, 2),
            (b'\\', [b'0'..=b'7', ..]) => (8, rest, 3),
            (b'\\', [quoted @ (b'"' | b'\\'), rest @ ..]) => {
                plain.push(*quoted);
                text = rest;
                continue;
            }
            _ => {
                plain.push(byte);
                text = rest;
                continue;
            }
        };
        let digits_here = digits.iter().take(most);
        let values = digits_here.map_while(|&digit| char::from(digit).to_digit(radix));
        let (len, value) = values.fold((0, 0), |(len, sum), digit| (len + 1, sum * radix + digit));
        plain.push(value as u8);
        text = &digits[len..];
    }
    plain
}
