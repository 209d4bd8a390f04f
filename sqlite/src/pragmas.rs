//! The pragmas that report on a database's pool.

use bufpool::{Pool, Stats};

use crate::error::{Error, Result};
use crate::ffi::code;

const PREFIX: &str = "chameleon_";

/// `None` leaves the pragma to SQLite.
pub(crate) fn answer(pool: &Pool, name: &str, has_argument: bool) -> Option<Result<String>> {
    let name = name.to_ascii_lowercase();
    let refuse = |problem| Err(Error::new(code::ERROR, format_args!("{name} {problem}")));
    Some(match name.strip_prefix(PREFIX)? {
        "stats" | "memory" if has_argument => refuse("cannot be set"),
        "stats" => Ok(json(&pool.stats())),
        "memory" => Ok((pool.frames() * pool.page_size()).to_string()),
        _ => refuse("is not a pragma; there are chameleon_stats and chameleon_memory"),
    })
}

fn json(stats: &Stats) -> String {
    macro_rules! members {
        ($($field:ident),* $(,)?) => {
            [$(format!("\"{}\":{}", stringify!($field), stats.$field)),*]
        };
    }
    let members = members![
        hits,
        prefetch_hits,
        misses,
        evictions,
        prefetched_pages,
        wasted_prefetches,
        device_reads,
        device_writes,
        device_syncs,
        bytes_read,
        bytes_written,
        pages_repaired,
    ];
    format!("{{{}}}", members.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_json_has_every_field_of_stats() {
        let stats = Stats::default();
        let ours = json(&stats);
        let listing = format!("{stats:#?}");
        let fields = listing.lines().filter_map(|line| line.split_once(':'));
        let fields: Vec<_> = fields.map(|(field, _)| field.trim()).collect();
        let parsed: serde_json::Map<_, _> = serde_json::from_str(&ours).unwrap();
        for field in &fields {
            assert!(parsed.contains_key(*field), "add {field} to {ours}");
        }
        assert_eq!(parsed.len(), fields.len());
    }
}
