//! Sizes as users write them: counts, shares and amounts of memory.

use std::str::FromStr;

/// A count, or a percentage of some whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Share {
    Count(u64),
    /// Kept as an integer, since 29% of 100 rounds down to 28 in floating point.
    Billionths(u64),
}

impl Share {
    /// Rounds down.
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Share::Count(count) => count,
            Share::Billionths(parts) => {
                let count = u128::from(whole) * u128::from(parts) / 1_000_000_000;
                count.try_into().unwrap_or(u64::MAX)
            }
        }
    }
}

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Share, Self::Err> {
        let share = match text.trim().strip_suffix('%') {
            Some(percent) => scaled(percent, 10_000_000).map(Share::Billionths),
            None => text.trim().parse().ok().map(Share::Count),
        };
        share.ok_or("expected a whole number, or a share such as 10%")
    }
}

/// One entry of `--cache`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheSize {
    Frames(Share),
    Bytes(u64),
}

impl CacheSize {
    pub fn frames(self, distinct_pages: u64, page_bytes: u64) -> u64 {
        match self {
            CacheSize::Frames(share) => share.of(distinct_pages),
            CacheSize::Bytes(bytes) => bytes / page_bytes,
        }
    }
}

impl FromStr for CacheSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<CacheSize, Self::Err> {
        match (text.parse(), parse_bytes(text)) {
            (Ok(Share::Count(0) | Share::Billionths(0)), _) | (_, Ok(0)) => {
                Err("a cache needs at least one frame")
            }
            (Ok(share), _) => Ok(CacheSize::Frames(share)),
            (_, Ok(bytes)) => Ok(CacheSize::Bytes(bytes)),
            _ => Err("expected frames (30994), memory (256MiB) or a share of the pages (10%)"),
        }
    }
}

/// The value of one `--cache`.
#[derive(Clone, Debug)]
pub struct CacheSizes {
    pub sizes: Vec<CacheSize>,
    /// How it was read, where something else may have been meant.
    pub remarks: Vec<String>,
}

impl FromStr for CacheSizes {
    type Err = String;

    fn from_str(text: &str) -> Result<CacheSizes, String> {
        let items: Vec<_> = text.split(',').collect();
        let groups = items.chunk_by(|left, right| could_be_one_number(left, right));
        let joined = groups
            .clone()
            .map(<[_]>::concat)
            .collect::<Vec<_>>()
            .join(",");
        let advice = (groups.count() < items.len()).then(|| {
            format!("a comma separates sizes, so if it marks thousands, write --cache {joined}")
        });
        let sizes: Result<Vec<CacheSize>, _> = items.iter().map(|item| item.parse()).collect();
        let sizes = sizes.map_err(|error| match &advice {
            Some(advice) => format!("{error}; {advice}"),
            None => error.into(),
        })?;
        let several = advice.map(|advice| {
            let (count, items) = (items.len(), items.join(" and "));
            format!("--cache {text} is read as {count} sizes, {items}: {advice}")
        });
        let in_memory = items
            .iter()
            .filter_map(|item| memory_like_a_count(item.trim()));
        let remarks = several.into_iter().chain(in_memory).collect();
        Ok(CacheSizes { sizes, remarks })
    }
}

/// As in `30,994` and `1,024MiB`.
fn could_be_one_number(left: &str, right: &str) -> bool {
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    (1..=3).contains(&left.len())
        && digits(left) == left.len()
        && digits(right) == 3
        && !right.ends_with('%')
}

/// A remark on `10k` or `2M`, which as memory make tiny caches.
fn memory_like_a_count(item: &str) -> Option<String> {
    /// From here on, megabytes are likelier than millions of frames.
    const USUAL_BYTES: u64 = 16 << 20;
    let bytes = parse_bytes(item).ok()?;
    let frames = match (item.strip_suffix(['k', 'K']), item.strip_suffix(['m', 'M'])) {
        (Some(number), _) => scaled(number, 1_000)?,
        (_, Some(number)) if bytes < USUAL_BYTES => scaled(number, 1_000_000)?,
        _ => return None,
    };
    Some(format!(
        "--cache {item} is read as {} of memory; for that many frames, write --cache {frames}",
        crate::report::bytes(bytes)
    ))
}

/// `K` and `KiB` are 1024 bytes and `KB` is 1000, as in coreutils; likewise up to `T`.
pub fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a number of bytes, such as 4096 or 4KiB";
    let text = text.trim().to_ascii_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit_bytes = match &text.as_bytes()[number.len()..] {
        [] | b"b" => return number.trim().parse().map_err(|_| EXPECTED),
        [prefix, rest @ ..] => {
            let power = b"kmgt".iter().position(|p| p == prefix).ok_or(EXPECTED)? as u32 + 1;
            match rest {
                b"" | b"ib" => 1024_u64.pow(power),
                b"b" => 1000_u64.pow(power),
                _ => return Err(EXPECTED),
            }
        }
    };
    scaled(number, unit_bytes).ok_or(EXPECTED)
}

fn scaled(number: &str, factor: u64) -> Option<u64> {
    let value = number.trim().parse::<f64>().ok()? * factor as f64;
    (0.0..u64::MAX as f64)
        .contains(&value)
        .then(|| value.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_become_frames_rounded_down() {
        let frames = |text: &str, pages| text.parse::<CacheSize>().unwrap().frames(pages, 4096);
        assert_eq!(frames("10%", 309_942), 30_994);
        assert_eq!(frames("29%", 100), 29);
        assert_eq!(frames("0.5%", 1_999), 9);
        assert_eq!(frames("77", 1), 77);
        assert_eq!(frames("256MiB", 1), 65_536);
        assert_eq!(frames("1.5g", 1), 393_216);
        assert_eq!(frames("1MB", 1), 244);
    }

    #[test]
    fn nonsense_is_refused() {
        for text in [
            "",
            "0",
            "0%",
            "-1",
            "-5%",
            "1.5",
            "nan%",
            "1e30G",
            "5 parsecs",
            "1é",
        ] {
            assert!(text.parse::<CacheSize>().is_err(), "{text}");
        }
    }
}
