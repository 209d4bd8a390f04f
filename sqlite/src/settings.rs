//! What a URI asks for.

use crate::error::{Error, Result};
use crate::ffi::{FileName, code};

/// Room for one page of SQLite's largest size.
const LEAST_MEMORY_BYTES: usize = 64 << 10;

pub(crate) struct Settings {
    /// Empty for the pool that databases share unless told otherwise.
    pub pool_name: String,
    pub memory_bytes: Option<usize>,
    /// SQLite's own parameter: the caller vouches that nobody changes the file.
    pub immutable: bool,
}

impl Settings {
    pub fn of(name: FileName<'_>) -> Result<Self> {
        let memory = |text: String| {
            parse_memory(&text).map_err(|problem| {
                let cause = format_args!("memory={text}: {problem}");
                Error::in_file(code::CANTOPEN, name.path(), cause)
            })
        };
        Ok(Self {
            pool_name: name.parameter(c"pool").unwrap_or_default(),
            memory_bytes: name.parameter(c"memory").map(memory).transpose()?,
            immutable: name.flag(c"immutable"),
        })
    }
}

/// `K` and `KiB` are 1024 bytes and `KB` is 1000, as in coreutils; likewise up to `T`.
fn parse_memory(text: &str) -> Result<usize, &'static str> {
    const EXPECTED: &str = "expected a size, such as 256MiB or 1.5GB";
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit_bytes = match &text.as_bytes()[number.len()..] {
        [] | b"b" => 1.0,
        [prefix, rest @ ..] => {
            let power = b"kmgt".iter().position(|known| known == prefix);
            let base: f64 = match rest {
                [] | b"ib" => 1024.0,
                b"b" => 1000.0,
                _ => return Err(EXPECTED),
            };
            base.powi(power.ok_or(EXPECTED)? as i32 + 1)
        }
    };
    match number.trim().parse::<f64>().map(|count| count * unit_bytes) {
        Ok(bytes) if bytes >= LEAST_MEMORY_BYTES as f64 => Ok(bytes as usize),
        Ok(_) => Err("a pool needs at least 64KiB"),
        Err(_) => Err(EXPECTED),
    }
}

#[cfg(test)]
mod tests {
    use super::parse_memory;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in [
            ("65536", 65_536),
            ("256MiB", 256 << 20),
            ("256 mib", 256 << 20),
            ("1.5G", 3 << 29),
            ("100kB", 100_000),
            ("2TB", 2_000_000_000_000),
        ] {
            assert_eq!(parse_memory(text), Ok(bytes), "{text}");
        }
        for text in [
            "", "MiB", "256", "-1GiB", "1PiB", "1Mb/s", "inf", "nan", "1é",
        ] {
            assert!(parse_memory(text).is_err(), "{text}");
        }
    }
}
