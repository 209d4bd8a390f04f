//! A SQLite VFS that keeps database files in a [buffer pool](bufpool): one cache of bounded size for
//! all connections, scans that read ahead and do not flush it, and no second copy in the kernel.
//!
//! ```
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! chameleon_sqlite::register()?;
//! let db = rusqlite::Connection::open("file:app.db?vfs=chameleon&memory=256MiB")?;
//!
//! db.execute_batch("create table t(x); insert into t values (1)")?;
//! let stats: String = db.query_row("pragma chameleon_stats", [], |row| row.get(0))?;
//! assert!(stats.contains("\"hits\":"));
//! # Ok(()) }
//! ```
//!
//! The crate has no SQLite of its own, so it works with any version of `rusqlite` or
//! `libsqlite3-sys`. It also builds the loadable extension `libchameleon_sqlite.so`.
//!
//! | URI parameter | Meaning | Default |
//! |---|---|---|
//! | `memory` | The size of the pool, if this connection is the one that starts it | `64MiB` |
//! | `pool` | A name, for databases that are to have a pool apart from the others | |
//!
//! Files stay ordinary SQLite files, and each `synchronous` level keeps its promise. While a
//! database is open, other processes get `SQLITE_BUSY`.

#![deny(unsafe_code)]

mod connection;
mod database;
mod error;
#[allow(unsafe_code)]
mod ffi;
mod format;
mod locks;
mod log_tail;
mod look_ahead;
mod pooled_file;
mod pragmas;
mod registry;
mod settings;
mod shared_pool;
mod short_journal;
mod spool;
mod wal_index;
mod walk;

/// Adds the VFS `chameleon` to the SQLite that this program links. Calling it again does nothing.
///
/// The default VFS stays as it is: a connection asks for this one by name.
///
/// # Errors
/// If SQLite cannot be initialised, or was built without its `unix` VFS.
#[inline] // So that only callers refer to SQLite's symbols, and the extension does not.
pub fn register() -> std::io::Result<()> {
    ffi::register(ffi::Api::linked()).map_err(std::io::Error::other)
}
