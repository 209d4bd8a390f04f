//! A buffer pool for storage engines.
//!
//! A [`Pool`] keeps the pages of any number of [`File`]s in memory. A guard gives a page's bytes in
//! place, with no copy and no pool-wide lock. Misses go through io_uring, and
//! [`flush`](File::flush) makes what was written durable.
//!
//! ```
//! use bufpool::{FileOptions, Pool};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("data.db");
//! let pool = Pool::builder().memory(16 << 20).build()?;
//! let file = pool.open(path, FileOptions::new().create(true))?;
//! file.set_page_count(1_000)?;
//!
//! file.write(7)?[..5].copy_from_slice(b"hello");
//! assert_eq!(&file.read(7)?[..5], b"hello");
//!
//! file.close()?;
//! # Ok(()) }
//! ```
//!
//! Guards are reader-writer locks on pages, and deadlock as such locks do. Take them in one order,
//! or with the `try_` forms, and drop your own before you flush, truncate, discard, resize or close.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `baselines` | Other eviction policies, and the selector that switches between them |
//! | `metrics` | `publish_metrics`, which gives counts and gauges to the `metrics` crate |
//! | `redb` | `RedbBackend`, which runs redb on a pool |
//! | `sim` | `sim`, a seeded in-memory disk that fails on demand |

#![deny(unsafe_code)]

mod alarm;
mod api;
mod cache;
mod error;
mod event;
mod ids;
mod lane;
#[allow(unsafe_code)]
mod memory;
pub mod policy;
mod recorder;
mod stats;
mod store;
mod sync;
mod waking;
mod writeback;

pub use api::*;
#[cfg(feature = "sim")]
pub use blockdev::sim;
pub use blockdev::{DirectIo, EngineKind};
pub use error::{Error, ErrorKind, Result};
pub use stats::{FileStats, Stats};
