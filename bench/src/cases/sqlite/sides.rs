//! The three ways to run SQLite, each given the same memory.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use rusqlite::Connection;

use crate::context::number;
use crate::disk::PAGE_BYTES;
use crate::peers::direct_sqlite;

/// What each connection keeps for itself above the pool, out of the same memory: 256 KiB, as the
/// manual advises.
const PAGES_ABOVE_POOL: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Cache {
    Pool,
    Direct,
    Stock,
}

impl Cache {
    pub const ALL: [Cache; 3] = [Cache::Pool, Cache::Direct, Cache::Stock];

    pub fn name(self) -> &'static str {
        match self {
            Cache::Pool => "pool",
            Cache::Direct => "SQLite's cache, direct I/O",
            Cache::Stock => "the stock VFS",
        }
    }

    /// Connections that have `pages` of memory between them.
    pub fn connect(self, path: &Path, pages: usize, count: usize) -> Result<Vec<Connection>> {
        chameleon_sqlite::register()?;
        direct_sqlite::register();
        let (vfs, own_pages) = match self {
            Cache::Pool => {
                let bytes = (pages - count * PAGES_ABOVE_POOL) * PAGE_BYTES;
                (format!("chameleon&memory={bytes}"), PAGES_ABOVE_POOL)
            }
            Cache::Direct => (direct_sqlite::NAME.to_str()?.into(), pages / count),
            Cache::Stock => ("unix".into(), pages / count),
        };
        let escaped = |byte: &u8| format!("%{byte:02x}");
        let path: String = path
            .as_os_str()
            .as_encoded_bytes()
            .iter()
            .map(escaped)
            .collect();
        let connect = |_| {
            let db = Connection::open(format!("file:{path}?vfs={vfs}"))?;
            db.busy_timeout(Duration::from_secs(600))?;
            db.execute_batch(&format!(
                "pragma journal_mode = wal; pragma synchronous = normal;
                 pragma cache_size = {own_pages}"
            ))?;
            Ok(db)
        };
        (0..count).map(connect).collect()
    }

    /// Pages of the database asked of the disk so far, read-ahead included. Not known for stock.
    pub fn pages_read(self, db: &Connection) -> Result<f64> {
        Ok(match self {
            Cache::Pool => {
                let json: String = db.query_row("pragma chameleon_stats", [], |row| row.get(0))?;
                number(&serde_json::from_str(&json)?, "/bytes_read")? / PAGE_BYTES as f64
            }
            Cache::Direct => direct_sqlite::pages_read() as f64,
            Cache::Stock => f64::NAN,
        })
    }
}
